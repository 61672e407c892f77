"""The arrays of an XDMF file, whether in the XML, in HDF5 or in raw binary files."""

import re
from math import prod
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from stomsfem_fx.case.text import read_bytes
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.meshes.markup import count_in
from stomsfem_fx.io.meshes.numbers import damaged, parse_numbers, whole
from stomsfem_fx.limits import MAX_FILE_BYTES


class DataItems:
    """The arrays of one XDMF file, whether they are inline, in HDF5 or in binary files."""

    def __init__(self, path: Path, root: Element) -> None:
        self.path, self.root = path, root

    def of(self, parent: Element) -> NDArray[Any]:
        """The array of the first ``DataItem`` inside an element."""
        item = parent.find("DataItem")
        if item is None:
            raise damaged(f"<{parent.tag}> has no <DataItem>")
        return self.array(item)

    def array(self, item: Element) -> NDArray[Any]:
        """The array that a ``DataItem`` holds or refers to."""
        item = self.resolved(item)
        if item.get("ItemType", "Uniform").lower() != "uniform":
            raise InputError(f"a <DataItem> of type {item.get('ItemType')} is not supported")
        form, text = item.get("Format", "XML").upper(), (item.text or "").strip()
        number_type = (item.get("DataType") or item.get("NumberType") or "Float").lower()
        if form == "HDF":
            values = self._from_hdf5(text)
        elif form == "BINARY":
            values = self._from_binary(item, text, number_type)
        else:
            values = parse_numbers(text, "a <DataItem>")
            values = values if number_type == "float" else whole(values, "a <DataItem>")
        dimensions = whole(parse_numbers(item.get("Dimensions", ""), "Dimensions"), "Dimensions").tolist()
        if dimensions and (min(dimensions) < 0 or prod(dimensions) != values.size):
            raise damaged(f"a <DataItem> holds {values.size:,} values but declares {item.get('Dimensions')}")
        return values.reshape(dimensions) if len(dimensions) == 2 else values

    def resolved(self, element: Element) -> Element:
        """The element itself, or the one that it refers to."""
        reference = element.get("Reference")
        if not reference:
            return element
        pointer = (element.text or "") if reference == "XML" else reference
        try:
            item = self.root.find(re.sub(r"^/Xdmf", ".", pointer.strip()))
        except (SyntaxError, KeyError, TypeError):
            item = None
        if item is None:
            raise damaged(f"the reference {pointer.strip()!r} leads nowhere")
        return item

    def _from_hdf5(self, text: str) -> NDArray[Any]:
        import h5py

        text, _, slab = text.partition("|")
        name, _, inner = text.rpartition(":/") if ":/" in text else text.partition(":")
        file = self.path.parent / name.strip()
        self._companion(file, first=0)
        try:
            with h5py.File(file, "r", locking=False) as store:
                dataset = store.get(inner.strip() or "/")
                if (
                    not isinstance(dataset, h5py.Dataset)
                    or dataset.dtype.kind not in "iufb"
                    or not dataset.ndim
                ):
                    raise InputError(f"its data file {name} has no array of numbers at /{inner}")
                part = _slab(slab, dataset.shape)
                if (
                    8 * prod(len(range(n)[own]) for own, n in zip(part, dataset.shape, strict=True))
                    > MAX_FILE_BYTES
                ):
                    raise InputError(
                        f"the array /{inner} in {name} is over the limit of {MAX_FILE_BYTES:,} bytes"
                    )
                return dataset[part]
        except (OSError, RuntimeError, KeyError) as error:
            raise InputError(f"its data file {name} is truncated, damaged or not HDF5 ({error})") from None

    def _from_binary(self, item: Element, name: str, number_type: str) -> NDArray[Any]:
        precision = "1" if "char" in number_type else item.get("Precision", "4")
        letter = {"float": "f", "int": "i", "char": "i", "uint": "u", "uchar": "u"}.get(number_type)
        if letter is None or precision not in (("4", "8") if letter == "f" else ("1", "2", "4", "8")):
            raise damaged(f"a <DataItem> has the type {number_type} with precision {precision}")
        dtype = np.dtype((">" if item.get("Endian", "").lower() == "big" else "<") + letter + precision)
        content = self._companion(self.path.parent / name)
        start = count_in(item, "Seek") if "Seek" in item.attrib else 0
        count = prod(whole(parse_numbers(item.get("Dimensions", "0"), "Dimensions"), "Dimensions").tolist())
        if not 0 <= count * dtype.itemsize <= len(content) - start:
            raise InputError(f"its data file {name} is truncated")
        return np.frombuffer(content, dtype, count, start)

    def _companion(self, file: Path, first: int | None = None) -> bytes:
        try:
            return read_bytes(file, None, first=first)
        except InputError as error:
            raise InputError(f"its data file {file}: {error.cause}") from None


def _slab(text: str, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """The part of an array that "starts:strides:counts:sizes" picks, as OpenGeoSys does for a time step."""
    if not text:
        return (slice(None),) * len(shape)
    rows = [whole(parse_numbers(row, "a hyperslab"), "a hyperslab").tolist() for row in text.split(":")[:3]]
    if [len(row) for row in rows] != [len(shape)] * 3 or min(rows[0]) < 0 or min(rows[1]) < 1:
        raise damaged(f"the hyperslab {text[:60]!r} does not fit its array")
    return tuple(slice(start, start + step * count, step) for start, step, count in zip(*rows, strict=True))
