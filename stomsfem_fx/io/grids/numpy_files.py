"""Arrays from .npy and .npz files, never unpickled and never larger than they claim to be."""

import os
import zipfile
import zlib
from math import prod
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import choose
from stomsfem_fx.case.text import read_bytes
from stomsfem_fx.errors import InputError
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
