"""Nodal values as a DOLFINx Function."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem.forms import ufl_domain
from stomsfem_fx.geometry.mesh import Mesh

# One space a mesh: every DOLFINx mesh holds MPI communicators, of which there are few.
_spaces: WeakKeyDictionary[Mesh, tuple[Any, Ints]] = WeakKeyDictionary()


def as_function(mesh: Mesh, values: Floats) -> Any:
    """Nodal values as a `dolfinx.fem.Function`, on a copy of the whole mesh that this rank holds alone."""
    import dolfinx

    if np.shape(values) != (len(mesh.points),):
        raise ValueError(f"expected one value for each of {len(mesh.points)} nodes, not {np.shape(values)}")
    if mesh not in _spaces:
        domain = ufl_domain(mesh.cell_type, mesh.dim)
        copy = dolfinx.mesh.create_mesh(MPI.COMM_SELF, mesh.cells.astype(np.int64), domain, mesh.points)
        space = dolfinx.fem.functionspace(copy, ("Lagrange", 1))
        dofs: Ints = np.empty(len(mesh.points), dtype=np.int32)
        dofs[mesh.cells[space.mesh.topology.original_cell_index]] = space.dofmap.list
        _spaces[mesh] = space, dofs
    space, dofs = _spaces[mesh]
    function = dolfinx.fem.Function(space)
    function.x.array[dofs] = values
    return function
