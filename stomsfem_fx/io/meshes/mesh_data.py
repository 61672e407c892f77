"""The values on a file's own mesh, at points of another mesh."""

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.cell_search import CellSearch
from stomsfem_fx.io.grids.reader import MeshData


def values_at(data: MeshData, points: Floats, key: str) -> Floats:
    """The value of the cell that holds each point, or the nodal values interpolated there.

    The points are in the coordinates of ``data.mesh``. One outside that mesh raises `InputError`.
    """
    mesh, values = data.mesh, np.asarray(data.values, dtype=float)
    if points.shape[1] != mesh.dim:
        raise InputError(f"the file's mesh is {mesh.dim}D, and the case's is {points.shape[1]}D", key)
    round_off = 1e-14 * np.abs(mesh.bounds).max(axis=0)  # as from scaling there and back
    if points.shape == mesh.midpoints.shape and (np.abs(points - mesh.midpoints) <= round_off).all():
        return values[mesh.cells].mean(axis=1) if data.on_nodes else values.copy()
    cells, xi = CellSearch(mesh).find(points)
    if (cells < 0).any():
        lower, upper = mesh.bounds
        raise InputError(
            f"the file's mesh has no cell at {(cells < 0).sum():,} points of the case's mesh, such as "
            f"{position(points[cells.argmin()])}; the file's spans {position(lower)} to {position(upper)}",
            key,
        )
    if not data.on_nodes:
        return values[cells]
    return np.vecdot(mesh.reference.values(xi), values[mesh.cells[cells]])
