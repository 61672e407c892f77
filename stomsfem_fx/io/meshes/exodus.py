"""Exodus II, whose arrays SciPy or h5py reads. meshio drops its element blocks and its side sets."""

import io
import re
from collections.abc import Mapping
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stomsfem_fx.case.text import read_bytes
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.meshes.elements import Elements, Groups, RawMesh, at_hand, shape_named, side_elements
from stomsfem_fx.io.meshes.numbers import damaged
from stomsfem_fx.limits import MAX_FILE_BYTES

_SIDES = {
    "triangle": ["01", "12", "20"],
    "quadrilateral": ["01", "12", "23", "30"],
    "tetrahedron": ["013", "123", "032", "021"],
    "pyramid": ["014", "124", "234", "043", "0321"],
    "prism": ["0143", "1254", "0352", "021", "345"],
    "hexahedron": ["0154", "1265", "2376", "0473", "0321", "4567"],
}
"""The corners of each side, in Exodus's order."""


def read_exodus(path: Path) -> RawMesh:
    """Blocks are cell groups, and side and node sets facet groups. Data are those of the first time step."""
    try:
        return _ExodusFile(path).read()
    except InputError:
        raise
    except (OSError, ValueError, TypeError, LookupError, RuntimeError, MemoryError, OverflowError) as error:
        raise damaged(f"it is not complete Exodus II ({type(error).__name__}: {error})") from None


class _ExodusFile:
    def __init__(self, path: Path) -> None:
        content = read_bytes(path, None)
        self.variables: Mapping[str, Any]
        if content.startswith(b"CDF\x05"):
            raise InputError("NetCDF's CDF-5 form is not read; convert the file with nccopy -k nc4")
        if content.startswith(b"CDF"):
            from scipy.io import netcdf_file

            self.variables = dict(netcdf_file(io.BytesIO(content), mmap=False).variables)
        else:
            import h5py

            self.variables = h5py.File(
                io.BytesIO(content)
            )  # in memory, where links to other files lead nowhere

    def read(self) -> RawMesh:
        axes = [f"coord{axis}" for axis in "xyz" if f"coord{axis}" in self.variables]
        points = np.column_stack([self._array(name) for name in axes] if axes else list(self._array("coord")))
        indices = self._indices("connect")
        blocks = [self._block(index) for index in indices]
        starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
        sides = []
        for index in self._indices("elem_ss"):
            members, numbers = self._array(f"elem_ss{index}") - 1, self._array(f"side_ss{index}") - 1
            if members.min(initial=0) < 0 or members.max(initial=0) >= starts[-1]:
                raise damaged("a side set has elements that the file does not hold")
            for block, start, own in zip(blocks, starts, indices, strict=False):
                is_own = (start <= members) & (members < start + len(block.nodes))
                # In three dimensions, the first two sides of a flat element are its faces.
                kind = self._type(own).upper()
                faces = 2 * ("SHELL" in kind or (block.shape == "triangle" and points.shape[1] == 3))
                for side in np.unique(numbers[is_own & (numbers >= faces)]) if block.dim > 1 else ():
                    rows, corners = (
                        members[is_own & (numbers == side)] - start,
                        _SIDES[block.shape][side - faces],
                    )
                    sides.append(side_elements(block, rows, corners, self._labels("ss", index)))
        node_sets = {
            str(label): self._array(f"node_ns{index}") - 1
            for index in self._indices("node_ns")
            for label in self._labels("ns", index)
        }
        names = self._names("name_nod_var")
        if "vals_nod_var" in self.variables:
            on_nodes = at_hand(dict(zip(names, self._array("vals_nod_var", 0), strict=True)))
        else:
            on_nodes = self._series(names, "vals_nod_var{}")
        return RawMesh(points.astype(float), blocks + sides, {}, on_nodes, node_sets)

    def _block(self, index: int) -> Elements:
        nodes = self._array(f"connect{index}").astype(np.int64) - 1
        groups: Groups = dict.fromkeys(self._labels("eb", index), np.arange(len(nodes)))
        arrays = dict(self._series(self._names("name_elem_var"), f"vals_elem_var{{}}eb{index}"))
        for column, name in enumerate(self._names(f"attrib_name{index}")):
            arrays[name] = partial(np.take, self._array(f"attrib{index}"), column, axis=1)
        return Elements(shape_named(self._type(index), nodes.shape[1]), nodes, groups, arrays)

    def _type(self, index: int) -> str:
        variable = self.variables[f"connect{index}"]
        name = variable.attrs["elem_type"] if hasattr(variable, "attrs") else variable.elem_type
        return name.decode() if isinstance(name, bytes) else name

    def _series(self, names: list[str], pattern: str) -> Mapping[str, Any]:
        keys = {name: pattern.format(number) for number, name in enumerate(names, start=1)}
        held = {name: key for name, key in keys.items() if key in self.variables}
        return at_hand(
            {name: self._array(key, 0) for name, key in held.items() if self.variables[key].shape[0]}
        )

    def _indices(self, stem: str) -> list[int]:
        return sorted(int(name[len(stem) :]) for name in self.variables if re.fullmatch(stem + r"\d+", name))

    def _labels(self, kind: str, index: int) -> list[int | str]:
        """The number and the name of a block or set."""
        numbers = self._array(f"{kind}_prop1") if f"{kind}_prop1" in self.variables else np.zeros(0)
        number = int(numbers[index - 1]) if len(numbers) else index
        return [number, *filter(None, self._names(f"{kind}_names")[index - 1 : index])]

    def _names(self, key: str) -> list[str]:
        rows = self._array(key) if key in self.variables else ()
        return [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]

    def _array(self, key: str, step: int | slice = slice(None)) -> NDArray[Any]:
        variable = self.variables[key]
        if 8 * prod(variable.shape[isinstance(step, int) :]) > MAX_FILE_BYTES:
            raise InputError(f"the array {key} is over the limit of {MAX_FILE_BYTES:,} bytes")
        return np.asarray(variable[step])
