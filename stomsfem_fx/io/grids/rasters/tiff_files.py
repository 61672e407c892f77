"""TIFF images and stacks, with the voxel sizes of ImageJ and OME."""

import html
import re
from dataclasses import replace
from importlib.util import find_spec
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.rasters.bands import check_real
from stomsfem_fx.io.grids.rasters.decoding import damaged, decoding
from stomsfem_fx.io.grids.rasters.geometry import unit_ratio
from stomsfem_fx.io.grids.rasters.picture import Picture, upright
from stomsfem_fx.io.grids.rasters.pillow_files import ORIENTATION, tiff_pages, tiff_tags
from stomsfem_fx.io.grids.reader import library
from stomsfem_fx.limits import MAX_FILE_BYTES, check_cell_count

_NEXT_PAGE, _COMPRESSION, _PHOTOMETRIC, _DESCRIPTION, _EXTRA_SAMPLES = 0, 259, 262, 270, 338
_X_RESOLUTION, _Y_RESOLUTION, _PLANAR, _COLOUR_MAP, _DEPTH = 282, 283, 284, 320, 32997
_MEANINGS = {0: ", stored numbers with 0 for white", 1: "", 2: "", 3: ", palette indices"}
"""What each photometric interpretation adds to a reading. 2 is RGB."""
_JPEG = (6, 7, 34892)


def read_tiff(path: Path, is_slice: bool = False, pages_are_slices: bool = False) -> Picture:
    """All of a TIFF file. With ``is_slice``, what it says of the other files of its stack is ignored."""
    tags = tiff_tags(path)
    description = str(tags.get(_DESCRIPTION, ""))
    # ImageJ writes a large stack with the tags of its first page only.
    is_stack = tags[_NEXT_PAGE] or _DEPTH in tags or re.search(r'images=(?!1\b)|"truncated"', description)
    is_jpeg = tags.get(_COMPRESSION) in _JPEG
    photometric = 2 if is_jpeg and tags.get(_PHOTOMETRIC) == 6 else tags.get(_PHOTOMETRIC, 1)
    if photometric not in _MEANINGS:
        raise InputError("the image's colours are not grey, RGB or a palette; save it as one of those")
    with decoding("TIFF", "tifffile") as complaints:
        pixels = None if is_stack or find_spec("tifffile") else _by_pillow(path, [0])
        if pixels is None:
            with library("tifffile", "images").TiffFile(
                path, is_ome=False if is_slice else None, _multifile=False
            ) as file:
                pixels = _by_tifffile(file, path, pages_are_slices)
        voxel, unit = _voxel(description, tags, is_slice)
    if lost := [text for text in complaints if "TiffTag" not in text and "Metadata Warning" not in text]:
        raise damaged("TIFF", lost[0])
    # Given an array with three or four slices or columns, tifffile saves those as colours.
    is_planar = tags.get(_PLANAR) == 2
    if description.startswith('{"shape"') and len(pixels) == 1 < pixels.shape[3]:
        if pages_are_slices:
            return Picture(
                (np.moveaxis(pixels[0], 2, 0) if is_planar else pixels[0])[..., None], "TIFF stack"
            )
        if is_planar:
            return Picture(pixels, "TIFF image")
    turn = tags.get(ORIENTATION, 1)
    if voxel and turn in (5, 6, 7, 8):
        voxel = voxel[1], voxel[0], voxel[2]
    kind = f"TIFF {'stack' if len(pixels) > 1 else 'image'}{_MEANINGS[photometric]}"
    palette = (np.reshape(tags.get(_COLOUR_MAP, ()), (3, -1)).T // 256).astype(np.uint8).tobytes()
    picture = Picture(upright(pixels, turn), kind, photometric == 2, None, is_jpeg, voxel, unit, palette)
    if pixels.shape[3] == (4 if picture.is_rgb else 2) and tags.get(_EXTRA_SAMPLES) in ((1,), (2,)):
        picture = replace(
            picture, pixels=picture.pixels[..., :-1], is_transparent=picture.pixels[..., -1] == 0
        )
    return replace(picture, is_rgb=picture.is_rgb and picture.pixels.shape[3] == 3)


def _by_pillow(path: Path, pages: list[int]) -> NDArray[Any] | None:
    """None if Pillow cannot give the stored numbers."""
    try:
        return tiff_pages(path, pages)
    except NotImplementedError:
        return None


def _by_tifffile(file: Any, path: Path, pages_are_slices: bool) -> NDArray[Any]:
    """The pixels, indexed [slice, row, column, channel]."""
    parts = [part for part in file.series if not part.keyframe.is_reduced] or file.series
    first = parts[0]
    sizes = dict(zip(first.axes, first.shape, strict=True))
    if len(parts) > 1 and any((part.shape, len(part.pages)) != (first.shape, 1) for part in parts):
        raise InputError("its pages differ in size or kind, so they make no single stack")
    if any(page is None for part in parts for page in part.pages):
        raise InputError("some of its pages are missing or in other files; name the folder of the slices")
    check_real(first.dtype)
    channels = "S" if pages_are_slices else "SC"
    slices = [
        axis for axis, n in zip(first.axes, first.shape, strict=True) if n > 1 and axis not in "YX" + channels
    ]
    has_two_kinds_of_channel = sum(sizes.get(axis, 1) > 1 for axis in channels) > 1
    if len(slices) > 1 or has_two_kinds_of_channel or not {"X", "Y"} <= set(sizes):
        raise InputError(f"it has the axes {first.axes} of sizes {first.shape}; save one stack of slices")
    if slices == ["T"] and not pages_are_slices:
        raise InputError('its pages are times; if they are slices along z, say so with axes = "zyx"')
    count = prod(sizes.get(axis, 1) for axis in channels)
    check_cell_count(len(parts) * first.size // count)
    if len(parts) * first.nbytes > MAX_FILE_BYTES:
        raise InputError(f"its pixels take more than the limit of {MAX_FILE_BYTES:,} bytes")
    pixels = _decoded(parts, path)
    last = [1 + first.axes.index(axis) for axis in "YX" + channels if axis in sizes]
    pixels = np.moveaxis(pixels, last, range(-len(last), 0))
    return pixels.reshape(-1, sizes["Y"], sizes["X"], count)


def _decoded(parts: list[Any], path: Path) -> NDArray[Any]:
    """Without the imagecodecs package, tifffile lacks some usual compressions, which Pillow has."""
    first = parts[0].keyframe
    try:
        return np.stack([part.asarray(maxworkers=1) for part in parts])
    except (ValueError, NotImplementedError, ImportError) as error:
        if "imagecodecs" not in str(error) and not isinstance(error, ImportError):
            raise
    pixels = _by_pillow(path, [page.index for part in parts for page in part.pages])
    if pixels is None:
        raise InputError(
            f"{first.dtype} pixels with {first.compression.name} compression cannot be decoded here; "
            "install imagecodecs, or save the file without compression"
        )
    pixels = np.moveaxis(pixels, 3, 1) if first.axes.startswith("S") else pixels
    return pixels.reshape(len(parts), *parts[0].shape)


def _voxel(
    description: str, tags: dict[int, Any], is_slice: bool
) -> tuple[tuple[float, float, float] | None, str]:
    """The voxel's sides and their unit. A plain TIFF's dots per inch are only for printing."""
    if description.startswith("ImageJ="):
        notes = dict(re.findall(r"^(\w+)=(.*)$", description, re.MULTILINE))
        sides = [1 / float(tags.get(tag, 1)) for tag in (_X_RESOLUTION, _Y_RESOLUTION)]
        # ImageJ leaves out a spacing of 1 in a stack, and any spacing in a single slice.
        sides.append(abs(float(notes.get("spacing", sides[0] if is_slice else 1))))
        units = [notes.get(f"{axis}unit", notes.get("unit", "")) for axis in "xyz"]
    elif "<OME" in description or ":OME" in description:
        notes = dict(re.findall(r"""PhysicalSize(\w+)\s*=\s*["']([^"']*)""", description)[::-1])
        if "X" not in notes:
            return None, ""
        axes = [axis if axis in notes else "X" for axis in "XYZ"]
        sides = [float(notes[axis]) for axis in axes]
        units = [_text(notes.get(f"{axis}Unit", "um")) for axis in axes]
    else:
        return None, ""
    x, y, z = (side * unit_ratio(unit, units[0]) for side, unit in zip(sides, units, strict=True))
    if not all(0 < side < np.inf for side in (x, y, z)):
        raise InputError(f"its voxel size, {x:g} x {y:g} x {z:g}, must be positive")
    return (x, y, z), units[0].replace("\\u00B5", "u")


def _text(unit: str) -> str:
    """A unit in XML. Pillow gives a tag's UTF-8 bytes as Latin-1."""
    return html.unescape(unit.encode("latin-1", errors="replace").decode(errors="replace"))
