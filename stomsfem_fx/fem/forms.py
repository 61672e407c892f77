"""The UFL forms, and the passage between plain arrays and DOLFINx."""

from functools import cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem.form_cache import compile_form
from stomsfem_fx.geometry.mesh import Mesh

_CELLS_AT_ONCE = 100_000


class _Forms(NamedTuple):
    compiled: Any
    conductivity: Any
    capacity: Any


def ufl_domain(cell_type: str, dim: int) -> Any:
    """A UFL mesh of first-order cells that has no DOLFINx mesh behind it."""
    import basix.ufl
    import ufl

    return ufl.Mesh(basix.ufl.element("Lagrange", cell_type, 1, shape=(dim,)))


@cache
def _forms(cell_type: str, dim: int) -> _Forms:
    """Stiffness and mass share one form, so that a first run compiles only once."""
    import basix.ufl
    import ufl

    domain = ufl_domain(cell_type, dim)
    space = ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", cell_type, 1))
    tensors = ufl.FunctionSpace(domain, basix.ufl.element("DG", cell_type, 0, shape=(dim, dim)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    conductivity, capacity = ufl.Coefficient(tensors), ufl.Constant(domain)
    form = (ufl.inner(conductivity * ufl.grad(u), ufl.grad(v)) + capacity * ufl.inner(u, v)) * ufl.dx
    return _Forms(compile_form(form), conductivity, capacity)


def _lagrange_space(cell_type: str, points: Floats, cells: Ints) -> Any:
    import dolfinx

    domain = ufl_domain(cell_type, points.shape[1])
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells.astype(np.int64), domain, points)
    return dolfinx.fem.functionspace(mesh, ("Lagrange", 1))


def element_matrices(
    cell_type: str, corners: Floats, conductivity: Floats | None = None, capacity: float = 0.0
) -> Floats:
    """The matrices (cells, k, k) of (conductivity grad u, grad v) + capacity (u, v).

    ``corners`` is (cells, k, dim), and ``conductivity`` broadcasts to (cells, dim, dim).
    DOLFINx assembles the form on a mesh of detached cells, whose matrix is block diagonal.
    """
    import dolfinx

    count, k, dim = corners.shape
    forms = _forms(cell_type, dim)
    tensors = np.broadcast_to(0.0 if conductivity is None else conductivity, (count, dim, dim))
    matrices = np.empty((count, k, k))
    for start in range(0, count, _CELLS_AT_ONCE):
        points = corners[start : start + _CELLS_AT_ONCE].reshape(-1, dim)
        space = _lagrange_space(cell_type, points, np.arange(len(points)).reshape(-1, k))
        mesh, dofs = space.mesh, space.dofmap.list
        cells = start + np.asarray(mesh.topology.original_cell_index)
        field = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0, (dim, dim))))
        field.x.array.reshape(-1, dim, dim)[field.function_space.dofmap.list[:, 0]] = tensors[cells]
        constants = {forms.capacity: dolfinx.fem.Constant(mesh, float(capacity))}
        form = dolfinx.fem.create_form(
            forms.compiled, [space, space], mesh, {}, {forms.conductivity: field}, constants
        )
        matrix = dolfinx.fem.assemble_matrix(form)
        place_in_row = dofs.argsort(axis=1).argsort(axis=1)
        matrices[cells] = matrix.data.reshape(-1, k)[dofs[:, :, None], place_in_row[:, None, :]]
    return (matrices + matrices.transpose(0, 2, 1)) / 2


# One space a mesh: every DOLFINx mesh holds MPI communicators, of which there are few.
_spaces: WeakKeyDictionary[Mesh, tuple[Any, Ints]] = WeakKeyDictionary()


def as_function(mesh: Mesh, values: Floats) -> Any:
    """Nodal values as a `dolfinx.fem.Function`, on a copy of the whole mesh that this rank holds alone."""
    import dolfinx

    if np.shape(values) != (len(mesh.points),):
        raise ValueError(f"expected one value for each of {len(mesh.points)} nodes, not {np.shape(values)}")
    if mesh not in _spaces:
        space = _lagrange_space(mesh.cell_type, mesh.points, mesh.cells)
        dofs: Ints = np.empty(len(mesh.points), dtype=np.int32)
        dofs[mesh.cells[space.mesh.topology.original_cell_index]] = space.dofmap.list
        _spaces[mesh] = space, dofs
    space, dofs = _spaces[mesh]
    function = dolfinx.fem.Function(space)
    function.x.array[dofs] = values
    return function
