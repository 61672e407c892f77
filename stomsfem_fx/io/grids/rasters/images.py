"""Images and stacks of them as grids: the top row has the largest y, and the first slice the lowest z."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import listed
from stomsfem_fx.case.text import read_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.numbers import number
from stomsfem_fx.io.grids.rasters.bands import (
    band_index,
    check_axes,
    check_lossless,
    from_colours,
    has_labels,
)
from stomsfem_fx.io.grids.rasters.geometry import Transform, beside, on_map, with_projection, world_file
from stomsfem_fx.io.grids.rasters.picture import Picture
from stomsfem_fx.io.grids.rasters.pillow_files import TIFF_SIGNATURES, pillow_format
from stomsfem_fx.io.grids.rasters.raster_reader import RasterReader
from stomsfem_fx.io.grids.rasters.slices import is_stack_of_files, read_picture, read_slices
from stomsfem_fx.io.grids.reader import CellGrid, Request


class ImageFile(RasterReader):
    """A PNG, TIFF, BMP, GIF, PGM or JPEG file, or a folder or pattern of them with a slice in each."""

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Whether it starts as such a file does, or names several files."""
        return head.startswith(TIFF_SIGNATURES) or bool(pillow_format(head)) or is_stack_of_files(path)

    def grid(self, request: Request) -> CellGrid:
        """The numbers that the pixels store, with NaN where they are wholly transparent."""
        check_axes(request)
        if is_stack_of_files(self.path):
            picture, transform = read_slices(self.path), None
        else:
            picture = read_picture(self.path, pages_are_slices=request.axes == "zyx")
            transform = world_file(self.path) or _noted_transform(self.path)
        check_lossless(request, picture.is_jpeg)
        values, kind = _numbers(picture, request)
        no_data = "transparency" * (picture.is_transparent is not None)
        if transform:
            grid = on_map(values, transform, f"{kind}, placed by the file beside it", no_data)
            return with_projection(grid, self.path, request)
        grid = CellGrid(np.ascontiguousarray(values[:, ::-1]), f"{kind}, top row first", no_data=no_data)
        if picture.voxel is None:
            return grid
        voxel = picture.voxel[: 3 if len(values) > 1 else 2]
        edges = [
            side * np.arange(count + 1.0) for side, count in zip(voxel, values.shape[::-1], strict=False)
        ]
        size = " x ".join(f"{side:g}" for side in voxel)
        return replace(grid, edges=edges, reading=f"{grid.reading}, cells of {size} {picture.unit}".strip())


def _numbers(picture: Picture, request: Request) -> tuple[Floats, str]:
    """One number for each pixel, and what it is."""
    pixels, is_clear, count = picture.pixels, picture.is_transparent, picture.pixels.shape[3]
    if picture.is_rgb:
        # The colour under a transparent pixel is arbitrary, and must not make a grey image a coloured one.
        values, what = from_colours(pixels if is_clear is None else pixels * ~is_clear[..., None], request)
    elif count > 1 and request.column is None:
        hint = '; if they are slices along z, say so with axes = "zyx"' * (len(pixels) == 1)
        raise InputError(f"the image has {count} channels; choose one with column = ...{hint}")
    else:
        index = band_index(request, count)
        values, what = pixels[..., index].astype(float), f"channel {index + 1} of {count}" * (count > 1)
    if is_clear is not None:
        values[is_clear] = np.nan
    if picture.palette and not has_labels(request) and request.key != "mesh.file":
        _check_indices_are_levels(picture)
    return values, f"{picture.kind}, {what}" if what else picture.kind


def _check_indices_are_levels(picture: Picture) -> None:
    """A grey image may be saved with a palette, and then its indices are not the numbers that were meant."""
    colours = np.frombuffer(picture.palette, np.uint8).reshape(-1, 3)
    indices = np.unique(picture.pixels).astype(int)
    indices = indices[indices < len(colours)]
    used = colours[indices]
    if (used == used[:, :1]).all() and (used[:, 0] != indices).any():
        pairs = listed(f"{index} is grey {level}" for index, level in zip(indices, used[:, 0], strict=True))
        raise InputError(
            f"its pixels are indices of a palette ({pairs}); give each a number with values = ..."
        )


def _noted_transform(path: Path) -> Transform | None:
    """GDAL keeps the coordinates of a PNG or JPEG file in an XML file beside it."""
    notes = beside(path, [f"{path.name}.aux.xml"])
    if notes is None or not (found := re.search("<GeoTransform>([^<]*)", read_text(notes, None))):
        return None
    numbers = [value for value in map(number, found[1].split(",")) if value is not None]
    if len(numbers) != 6:
        raise InputError(f"the GeoTransform in {notes.name} must hold six numbers")
    return Transform(*numbers)
