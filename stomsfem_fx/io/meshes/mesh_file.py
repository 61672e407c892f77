"""The cell and point data of a mesh file, as a field."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import choose
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.reader import MeshData, Reader, Request
from stomsfem_fx.io.meshes.assemble import assemble_with_cells
from stomsfem_fx.io.meshes.elements import RawMesh
from stomsfem_fx.io.meshes.numbers import damaged
from stomsfem_fx.io.meshes.read import read_raw, reader_for
from stomsfem_fx.parallel.reporting import silenced


class MeshFile(Reader):
    """Any file that ``mesh.file`` reads as a mesh. Cell data go before point data of the same name."""

    has_components = True

    @classmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        return reader_for(path, head) is not None

    @cached_property
    def raw(self) -> RawMesh:
        """The file's content, which the case's mesh and all its fields share."""
        return read_raw(self.path)

    def read(self, request: Request) -> MeshData:
        if request.cells is not None or request.axes is not None:
            raise InputError("a mesh file says where its values lie, so it takes neither cells nor axes")
        raw = self.raw
        dim = max((block.dim for block in raw.elements if len(block.nodes)), default=0)
        blocks = [block for block in raw.elements if block.dim == dim]
        on_cells = [name for block in blocks for name in block.arrays]
        if not (names := list(dict.fromkeys([*on_cells, *raw.point_arrays]))):
            raise InputError("the mesh has no cell or point data; give values to its groups with regions")
        name = choose("array", request.keyword, names)
        blocks = [
            replace(own, values=_column(own.arrays[name](), len(own.nodes), name, request.column))
            if name in own.arrays
            else own
            for own in blocks
        ]
        with silenced():  # how the cells are cut matters only in the case's own mesh
            mesh, cells = assemble_with_cells(raw._replace(elements=blocks, node_sets={}))
        part = "" if request.column is None else f", component {request.column}"
        if cells.values is not None:
            return MeshData(mesh, cells.values, f"cell data {name!r}{part}")
        values = _column(raw.point_arrays[name](), len(raw.points), name, request.column)
        return MeshData(mesh, values[np.unique(cells.nodes)], f"point data {name!r}{part}", on_nodes=True)


def _column(array: NDArray[Any], count: int, name: str, column: int | None) -> Floats:
    if array.dtype.kind not in "biuf" or array.shape[:1] != (count,):
        raise damaged(f"the array {name!r} does not hold numbers for each of {count:,} cells or points")
    table = array.reshape(count, -1) if count else np.zeros((0, column or 1))
    width = table.shape[1]
    if (column is None and width != 1) or (column or 1) > width:
        raise InputError(
            f"the array {name!r} has {width} component{'s' * (width != 1)}; choose one with column, from 1. "
            "medium.scale takes a list of such fields, or a matrix of them"
        )
    return table[:, (column or 1) - 1].astype(float)
