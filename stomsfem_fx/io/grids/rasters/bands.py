"""Which of a raster's bands a case wants."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import choose, listed
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.reader import Request


def band_index(request: Request, count: int, names: Sequence[str] = ()) -> int:
    """The index from 0 of the band that ``column`` numbers or ``keyword`` names."""
    if request.keyword is not None:
        if not any(names):
            raise InputError("the file names no bands; leave keyword out, or number one with column = ...")
        name = choose("band", request.keyword, [name for name in names if name])
        if names.count(name) > 1:
            raise InputError(f"several bands are called {name!r}; choose one with column = ...")
        return names.index(name)
    if request.column is None and count > 1 and request.key != "mesh.file":
        by_name = f", or with keyword = ... among {listed(filter(None, names))}" if any(names) else ""
        raise InputError(f"the file has {count} bands; choose one with column = ...{by_name}")
    column = 1 if request.column is None else request.column
    if not 1 <= column <= count:
        raise InputError(f"there is no band {column}: the file has {count}, numbered from 1")
    return column - 1


def has_labels(request: Request) -> bool:
    """Whether the case takes the pixels as labels, which are never negative."""
    return any(label >= 0 for label in request.true_values)


def check_axes(request: Request) -> None:
    """Refuse ``axes`` for a format that fixes their order."""
    if request.axes not in (None, "yx", "zyx"):
        raise InputError("this format says itself which way its axes run; leave axes out")


def check_real(dtype: Any) -> None:
    """Refuse complex numbers, text and records."""
    if np.dtype(dtype).kind not in "biuf":
        raise InputError(f"the file holds {np.dtype(dtype)}, not real numbers")


def from_colours(pixels: NDArray[Any], request: Request) -> tuple[Floats, str]:
    """One number for each pixel, and what it is. The last index counts red, green and blue."""
    if request.column is not None or request.keyword is not None:
        index = band_index(request, 3, names := ("red", "green", "blue"))
        return pixels[..., index].astype(float), f"{names[index]} channel"
    if (pixels == pixels[..., :1]).all():
        return pixels[..., 0].astype(float), "grey stored as RGB"
    if pixels.dtype != np.uint8 and request.key != "mesh.file":
        raise InputError("the image has colours of more than 8 bits; choose a channel with column = ...")
    if not has_labels(request) and request.key != "mesh.file":
        raise InputError(
            "the image has colours, which are not numbers; choose a channel with column = ..., or give "
            "each label 65536 red + 256 green + blue a number, as in values = { 16711680 = 1.0, 255 = 40.0 }"
        )
    return pixels @ np.array([65536.0, 256.0, 1.0]), "colours as labels 65536 red + 256 green + blue"


def check_lossless(request: Request, is_jpeg: bool) -> None:
    """Refuse to take labels from pixels that compression has changed."""
    if is_jpeg and (has_labels(request) or request.key == "mesh.active"):
        raise InputError(
            "JPEG compression adds noise to the pixels, so they are no longer labels; "
            "save the segmented image as PNG, or as TIFF without JPEG compression"
        )
