"""Arrays from .npy and .npz files, never unpickled and never larger than they claim to be."""

import os
import zipfile
import zlib
from dataclasses import replace
from math import prod
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import choose
from stomsfem_fx.case.text import read_bytes
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.column_roles import guessed_roles
from stomsfem_fx.io.grids.columns import grid_of_column, value_column
from stomsfem_fx.io.grids.reader import CellGrid, Reader, Request
from stomsfem_fx.io.grids.shaping import check_not_transposed, in_zyx_order, shaped
from stomsfem_fx.limits import MAX_FILE_BYTES

_NPY, _ZIP = b"\x93NUM", b"PK\x03\x04"
_DAMAGE = (
    ValueError,
    EOFError,
    OSError,
    RuntimeError,
    SyntaxError,
    TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


class NumpyReader(Reader):
    """A .npy or .npz file."""

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return is_numpy_file(path, "")

    def read(self, request: Request) -> CellGrid:
        array, column, axes = (
            read_array(self.path, request.key, request.keyword),
            request.column,
            request.axes,
        )
        size = request.cells or request.default or ()
        if array.shape == (1, prod(size)) and column is None and not axes:
            array = array[0]  # a row vector
        if not axes and column is None and (placed := self._by_its_coordinates(array, request)):
            return placed
        is_table = array.ndim == 2 and (len(array) == prod(size) > 1 or _has_positions(array, size))
        if array.ndim <= 1 or (array.ndim == 2 and (column is not None or (is_table and not axes))):
            table = array.reshape(-1, array.shape[1] if array.ndim == 2 else 1)
            return grid_of_column(
                table,
                None,
                value_column(table, None, request._replace(keyword=None)),
                None,
                request,
                "NumPy table",
            )
        if column is not None or array.ndim > 3:
            wanted = "a table with columns" if column else "a grid indexed [z, y, x]"
            raise InputError(f"an array of shape {array.shape} is not {wanted}")
        if not axes and not request.cells:
            check_not_transposed(array.shape, request.default)
        axes = axes or "zyx"[-array.ndim :]
        if len(axes) != array.ndim:
            raise InputError(f'axes = "{axes}" does not suit an array of shape {array.shape}')
        array = in_zyx_order(array, axes)
        size = array.shape[::-1][: 3 if "z" in axes else 2]
        values = shaped(array.ravel(), size, request._replace(axes=None))
        return CellGrid(values, f"NumPy array indexed [{', '.join(axes)}], from the lower corner")

    def _by_its_coordinates(self, array: Floats, request: Request) -> CellGrid | None:
        """Arrays x and y in the same archive give the order and the spacings of the values."""
        if read_bytes(self.path, request.key, first=4) != _ZIP or array.ndim not in (1, 2):
            return None
        with zipfile.ZipFile(self.path) as archive:
            names = [name for name in ("X", "x", "Y", "y") if f"{name}.npy" in archive.namelist()]
        if "".join(names).lower() != "xy" or request.keyword in names:
            return None
        x, y = (read_array(self.path, request.key, name) for name in names)
        if array.ndim == 2 and x.ndim == y.ndim == 1:
            x, y = np.meshgrid(x, y, indexing="xy" if array.shape == (len(y), len(x)) else "ij")
        if not x.shape == y.shape == array.shape:
            return None
        table = np.column_stack([x.ravel(), y.ravel(), array.ravel()])
        if not guessed_roles(table, 2, False).columns:
            return None
        grid = grid_of_column(table, ["x", "y", "value"], 2, None, request, "")
        reading = "NumPy array, ordered by the arrays x and y"
        return replace(grid, reading=reading, is_placed=request.key == "mesh.file")


def _has_positions(array: Floats, size: tuple[int, ...]) -> bool:
    """Whether a narrow array is a table of positions and values, rather than a grid."""
    is_narrow = array.shape[1] in (3, 4) and array.size != prod(size)
    return is_narrow and len(guessed_roles(array, array.shape[1] - 1, False).columns) == array.shape[1] - 1


def is_numpy_file(path: Path, key: str) -> bool:
    """Whether its first bytes or its suffix are those of a .npy or .npz file."""
    return read_bytes(path, key, first=4) in (_NPY, _ZIP) or Path(path).suffix.lower() in (".npy", ".npz")


def read_array(path: Path, key: str, keyword: str | None = None) -> Floats:
    """The array of a .npy file, or the one of a .npz file that ``keyword`` names."""
    signature = read_bytes(path, key, first=4)
    try:
        if signature == _NPY:
            if keyword is not None:
                raise InputError("a .npy file holds one array without a name; leave keyword out")
            with open(path, "rb") as file:
                return _read(file, os.path.getsize(path))
        if signature != _ZIP:
            raise InputError("this is not a NumPy .npy or .npz file")
        with zipfile.ZipFile(path) as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
            if not names:
                raise InputError("this archive holds no NumPy arrays; save a spreadsheet as CSV")
            member = archive.getinfo(choose("array", keyword, names) + ".npy")
            with archive.open(member) as packed:
                return _read(packed, member.file_size)
    except InputError as error:
        raise InputError(error.cause, key, path) from None
    except _DAMAGE as error:
        raise InputError(f"the NumPy file is damaged or cut short ({str(error)[:100]})", key, path) from None


def _read(file: IO[bytes], size: int) -> Floats:
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.kind not in "biuf":
        raise InputError(f"the array holds {dtype}, not real numbers")
    if prod(shape) == 0:
        raise InputError("the array is empty")
    if prod(shape) * 8 > MAX_FILE_BYTES:
        raise InputError(f"an array of shape {shape} is too large; the limit is {MAX_FILE_BYTES:,} bytes")
    if prod(shape) * dtype.itemsize > size:
        raise InputError(f"the file is cut short: it is too small for an array of shape {shape}")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False).astype(float, copy=False)
