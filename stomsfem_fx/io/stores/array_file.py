"""The format of model.h5 and of checkpoints: named arrays in HDF5, sealed against later damage."""

import hashlib
import io
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stomsfem_fx.arrays import Arrays
from stomsfem_fx.errors import RunError
from stomsfem_fx.io.stores.files import atomic_path, new_hdf5, reason

FORMAT = 1
"""The version of the layout of models and checkpoints. A file of a later one is refused."""

_USER_BLOCK = 512
"""The bytes before the HDF5 data, which hold the checksum. HDF5 allows no fewer."""
_BYTES_PER_WRITE = 1 << 22
"""Small arrays are joined up to this size, which makes few writes and only a small copy."""


class DamagedFileError(RunError):
    """A stored file is cut short, altered or not ours."""


class NewerFormatError(RunError):
    """A stored file comes from a later version of this program."""


def write_arrays(path: Path, arrays: Arrays, attributes: Mapping[str, Any] | None = None) -> None:
    """Write numeric arrays and JSON attributes atomically, as HDF5.

    All arrays of one type lie end to end in ``values/TYPE``, and the JSON text in ``index`` gives each
    one's type, offset and shape. The HDF5 user block holds the SHA-256 of the rest of the file.
    """
    entries: dict[str, tuple[str, int, tuple[int, ...]]] = {}
    packs: dict[np.dtype[Any], list[NDArray[Any]]] = {}
    sizes: dict[np.dtype[Any], int] = {}
    for name, given in arrays.items():
        array = np.asarray(given)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"array {name!r} is not numeric but {array.dtype}")
        offset = sizes.get(array.dtype, 0)
        entries[name] = array.dtype.str, offset, array.shape
        sizes[array.dtype] = offset + array.size
        packs.setdefault(array.dtype, []).append(array)
    index = json.dumps({"attributes": dict(attributes or {}), "arrays": entries})

    with atomic_path(path) as temporary:
        with new_hdf5(temporary, libver=("v110", "v110"), userblock_size=_USER_BLOCK) as store:
            store.attrs["format"] = FORMAT
            store["index"] = np.frombuffer(index.encode(), np.uint8)
            values = store.create_group("values")
            for dtype, pack in packs.items():
                _fill(values.create_dataset(dtype.str, (sizes[dtype],), dtype), pack)
        with open(temporary, "r+b") as file:
            seal = _seal(file)
            file.seek(0)
            file.write(seal)


def read_arrays(path: Path) -> tuple[Arrays, dict[str, Any]]:
    """The arrays and attributes of `write_arrays`. Raises `DamagedFileError` or `NewerFormatError`."""
    index, values = _read(path, with_values=True)
    arrays = {
        name: values[dtype][offset : offset + math.prod(shape)].reshape(shape)
        for name, (dtype, offset, shape) in index["arrays"].items()
    }
    return arrays, index["attributes"]


def read_attributes(path: Path) -> dict[str, Any]:
    """Likewise, without the arrays."""
    return _read(path, with_values=False)[0]["attributes"]


def _read(path: Path, with_values: bool) -> tuple[dict[str, Any], Arrays]:
    import h5py

    try:
        file = io.FileIO(path)
    except OSError as error:
        raise RunError(f"cannot read {path}: {reason(error)}") from error
    try:
        with file, h5py.File(path, "r", locking=False) as store:
            version = int(store.attrs["format"])
            if version > FORMAT:
                raise NewerFormatError(
                    f"{path} has format {version}, newer than {FORMAT}; upgrade stomsfem-fx to read it"
                )
            if file.read(_USER_BLOCK) != _seal(file):
                raise DamagedFileError(f"{path} is damaged: its checksum does not match")
            index = json.loads(store["index"][()].tobytes())
            values = {dtype: dataset[()] for dtype, dataset in store["values"].items() if with_values}
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise DamagedFileError(f"{path} is damaged, or was not written by stomsfem") from error
    return index, values


def _fill(dataset: Any, arrays: Sequence[NDArray[Any]]) -> None:
    """Join small arrays into large writes, without a copy of them all."""
    offset, waiting, size = 0, [], 0
    for number, array in enumerate(arrays, 1):
        waiting.append(array.reshape(-1))
        size += array.nbytes
        if size and (number == len(arrays) or size + arrays[number].nbytes > _BYTES_PER_WRITE):
            joined = np.concatenate(waiting) if len(waiting) > 1 else waiting[0]
            dataset[offset : offset + len(joined)] = joined
            offset, waiting, size = offset + len(joined), [], 0


def _seal(file: io.BufferedIOBase | io.FileIO) -> bytes:
    file.seek(_USER_BLOCK)
    checksum = hashlib.file_digest(file, "sha256").hexdigest()
    return f"stomsfem sha256 {checksum}\n".encode().ljust(_USER_BLOCK, b"\0")
