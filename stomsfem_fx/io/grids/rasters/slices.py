"""Stacks that are kept as one image file for each slice."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from stomsfem_fx.case.text import read_bytes
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.rasters.picture import Picture
from stomsfem_fx.io.grids.rasters.pillow_files import TIFF_SIGNATURES, pillow_format, read_with_pillow
from stomsfem_fx.io.grids.rasters.tiff_files import read_tiff
from stomsfem_fx.limits import check_cell_count

_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".gif", ".jpg", ".jpeg", ".pbm", ".pgm", ".ppm")
_HEAD = 1024
"""Bytes enough to know a format by, with the comments of a PGM file."""


def is_stack_of_files(path: Path) -> bool:
    """Whether the path is a folder of images, or a pattern such as scan/*.png that matches some."""
    return not path.is_file() and bool(slice_files(path))


def slice_files(path: Path) -> list[Path]:
    """The images in a folder, or those that a pattern matches, with slice_2 before slice_10."""
    found = path.glob("*") if path.is_dir() else path.parent.glob(path.name or "*")
    images = [file for file in found if file.suffix.lower() in _SUFFIXES and not file.name.startswith(".")]
    return sorted(images, key=lambda file: (_numbers(file), file.name))


def read_picture(path: Path, is_slice: bool = False, pages_are_slices: bool = False) -> Picture:
    """One image file in any format."""
    head = read_bytes(path, None, first=_HEAD)
    if head.startswith(TIFF_SIGNATURES):
        return read_tiff(path, is_slice, pages_are_slices)
    if form := pillow_format(head):
        return read_with_pillow(path, form)
    raise InputError("this is not an image, or its start is damaged")


def read_slices(path: Path) -> Picture:
    """The slices of a folder or a pattern as one stack."""
    files = slice_files(path)
    _check_numbering(files)
    slices: list[Picture] = []
    for file in files:
        try:
            slices.append(own := read_picture(file, is_slice=True))
        except InputError as error:
            raise InputError(f"its slice {file.name}: {error.cause}") from None
        if len(own.pixels) > 1:
            raise InputError(f"{file.name} is a stack itself; name that file alone")
        if _description(own) != _description(slices[0]):
            raise InputError(
                f"its slices differ: {files[0].name} is a {_description(slices[0])}, "
                f"but {file.name} is a {_description(own)}"
            )
        check_cell_count(len(files) * own.pixels[..., 0].size)
    if any(own.palette != slices[0].palette for own in slices):
        _check_palettes(slices, files)
    masks = [
        np.zeros(s.pixels.shape[:3], bool) if s.is_transparent is None else s.is_transparent for s in slices
    ]
    is_clear = np.concatenate(masks)
    return replace(
        slices[0],
        pixels=np.concatenate([own.pixels for own in slices]),
        kind=f"{len(files)} slices from {files[0].name} to {files[-1].name}, each a {slices[0].kind}",
        is_transparent=is_clear if is_clear.any() else None,
        is_jpeg=any(own.is_jpeg for own in slices),
    )


def _numbers(file: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"[0-9]+", file.stem)]


def _description(picture: Picture) -> str:
    _, rows, columns, channels = picture.pixels.shape
    return f"{picture.kind} of {columns} x {rows} pixels, {channels} x {picture.pixels.dtype.name}"


def _check_numbering(files: list[Path]) -> None:
    """A stray preview or a lost slice would change the medium unseen."""
    steps = []
    for before, after in pairwise(files):
        names = {re.sub(r"[0-9]+", "0", file.stem.casefold()) for file in (before, after)}
        if len(names) > 1 or _numbers(before) == _numbers(after):
            raise InputError(
                f"{before.name} and {after.name} are not numbered slices of one stack; "
                'choose the slices with a pattern, such as "scan/slice_*.png"'
            )
        steps.append(np.subtract(_numbers(after), _numbers(before)).tolist())
        if steps[-1] != steps[0]:
            raise InputError(
                f"the slices are not evenly numbered: {files[0].name} is followed by {files[1].name}, "
                f"but {before.name} by {after.name}; one may be missing"
            )


def _check_palettes(slices: list[Picture], files: list[Path]) -> None:
    """Programs that shrink each file's palette give one index to different colours."""
    colours: dict[int, bytes] = {}
    for own, file in zip(slices, files, strict=True):
        for index in np.unique(own.pixels).tolist():
            colour = own.palette[3 * index : 3 * index + 3]
            if colours.setdefault(index, colour) != colour:
                raise InputError(
                    f"the palette index {index} has another colour in {file.name} than in the slices "
                    "before it; save the slices as grey or RGB"
                )
