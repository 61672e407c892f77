"""The pixels of an image file, before a case has said what it wants of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Picture:
    """One image or a stack of them."""

    pixels: NDArray[Any]
    """The stored numbers, indexed [slice, row from the top, column, channel]."""
    kind: str
    """Such as "PNG image, palette indices"."""
    is_rgb: bool = False
    is_transparent: NDArray[np.bool_] | None = None
    is_jpeg: bool = False
    voxel: tuple[float, float, float] | None = None
    """The sides of a voxel along x, y and z, if the file gives them."""
    unit: str = ""
    palette: bytes = b""
    """Red, green and blue for each index."""


def upright(pixels: NDArray[Any], orientation: int) -> NDArray[Any]:
    """Turn [slice, row, column, ...] as a viewer does for this value of the EXIF or TIFF orientation."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(1, 2)
    return pixels[:, :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
