"""The variables of NetCDF and HDF5 files, in one form whichever library reads them."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.text import read_bytes
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.rasters.decoding import decoding
from stomsfem_fx.io.grids.reader import library
from stomsfem_fx.limits import MAX_FILE_BYTES

_DEFAULT_FILLS = {"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806, "u4": 4294967295}
_DEFAULT_FILL_OF_FLOATS = 9.969209968386869e36
"""What NetCDF leaves in the places that were never written, unless _FillValue says otherwise."""


class Variable(NamedTuple):
    """An array of numbers with named dimensions."""

    name: str
    dimensions: tuple[str, ...]
    attributes: dict[str, Any]
    data: Any
    """It has a shape and a dtype, and is read from the file by indexing."""

    def text(self, attribute: str) -> str:
        """An attribute that holds words, or an empty string."""
        value = self.attributes.get(attribute, "")
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()

    def marks(self) -> list[Any]:
        """The stored numbers that mean no data, as the file declares them."""
        given = (self.attributes.get(name, ()) for name in ("_FillValue", "missing_value", "nodata"))
        return [
            float(mark) if isinstance(mark, str | bytes) else mark for own in given for mark in np.ravel(own)
        ]

    def values(self) -> Floats:
        """The numbers, unpacked as the CF conventions say, with NaN for no data."""
        if 8 * prod(self.data.shape) > MAX_FILE_BYTES:
            raise InputError(f"{self.name} is too large; the limit is {MAX_FILE_BYTES:,} bytes")
        stored, attributes = np.array(self.data[...]), self.attributes
        marks, is_float = self.marks(), stored.dtype.kind == "f"
        if "_FillValue" not in attributes:
            marks.append(
                _DEFAULT_FILL_OF_FLOATS if is_float else _DEFAULT_FILLS.get(stored.dtype.str[1:], np.nan)
            )
        # A mark in double precision must be rounded as the data were.
        is_missing = np.isin(stored, np.array(marks, dtype=stored.dtype if is_float else float))
        low, high = attributes.get("valid_range", (-np.inf, np.inf))
        limits = np.array(
            [
                np.ravel(attributes.get(name, own))[0]
                for name, own in (("valid_min", low), ("valid_max", high))
            ],
            float,
        )
        if self.text("_Unsigned").lower() == "true" and stored.dtype.kind == "i":
            stored = stored.view(stored.dtype.str.replace("i", "u"))
            limits[limits < 0] += 256.0**stored.itemsize
        scale, offset = (
            float(np.ravel(attributes.get(name, default))[0])
            for name, default in (("scale_factor", 1), ("add_offset", 0))
        )
        values = stored.astype(float) * scale + offset
        # The limits of packed integers should be packed too, but some programs give them unpacked.
        given = [attributes[name] for name in ("valid_range", "valid_min", "valid_max") if name in attributes]
        limited = (
            values if not is_float and any(np.asarray(own).dtype.kind == "f" for own in given) else stored
        )
        low, high = limits.astype(limited.dtype if is_float else float)
        return np.where(is_missing | (limited < low) | (limited > high), np.nan, values)


@contextmanager
def variables_of(path: Path) -> Iterator[dict[str, Variable]]:
    """The variables of numbers, by their paths in the file. They can be read while the block lasts."""
    signature = read_bytes(path, None, first=4)
    if signature == b"CDF\x05":
        raise InputError("the 64-bit data form of NetCDF is not read; convert it with nccopy -k netCDF-4")
    with decoding("NetCDF" if signature.startswith(b"CDF") else "NetCDF or HDF5", "h5netcdf"):
        if signature.startswith(b"CDF"):
            from scipy.io import netcdf_file

            # Mapped into memory, a header that claims huge arrays fails without allocating them.
            with open(path, "rb") as stream, netcdf_file(stream, mmap=True) as file:
                found = [
                    Variable(name, own.dimensions, own._attributes, own.data)
                    for name, own in file.variables.items()
                ]
                yield {own.name: own for own in found if own.data.dtype.kind in "biuf"}
        else:
            import h5py

            with h5py.File(path, "r", locking=False) as store:
                _check_self_contained(store)
                with library("h5netcdf", "gis").File(store, "r", phony_dims="sort") as file:
                    yield {own.name: own for own in _walk(file, "")}


def _walk(group: Any, prefix: str) -> Iterator[Variable]:
    for name, own in group.variables.items():
        if getattr(own.dtype, "kind", "O") in "biuf":
            yield Variable(prefix + name, own.dimensions, dict(own.attrs), own)
    for name, inner in group.groups.items():
        yield from _walk(inner, f"{prefix}{name}/")


def _check_self_contained(store: Any) -> None:
    """HDF5 would follow links to any file, and fill in silently for one that is absent."""
    import h5py

    links: dict[str, Any] = {}
    store.visititems_links(links.__setitem__)
    for name, link in links.items():
        item = store[name] if isinstance(link, h5py.HardLink) else None
        is_elsewhere = isinstance(item, h5py.Dataset) and (item.is_virtual or item.external)
        if is_elsewhere or isinstance(link, h5py.ExternalLink):
            raise InputError(f"{name} lies in another file, which is not followed; name that file itself")
