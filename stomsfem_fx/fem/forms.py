"""The equation's own UFL form, and its element matrices."""

from functools import cache
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.fem.form_kernels import FormKernel, kernels_of


def ufl_domain(cell_type: str, dim: int) -> Any:
    """A UFL mesh of first-order cells that has no DOLFINx mesh behind it."""
    import basix.ufl
    import ufl

    return ufl.Mesh(basix.ufl.element("Lagrange", cell_type, 1, shape=(dim,)))


@cache
def _kernel(cell_type: str, dim: int) -> FormKernel:
    """Stiffness and mass share one form, so that a first run compiles only once."""
    import basix.ufl
    import ufl

    domain = ufl_domain(cell_type, dim)
    space = ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", cell_type, 1))
    tensors = ufl.FunctionSpace(domain, basix.ufl.element("DG", cell_type, 0, shape=(dim, dim)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    conductivity, capacity = ufl.Coefficient(tensors), ufl.Constant(domain)
    form = (ufl.inner(conductivity * ufl.grad(u), ufl.grad(v)) + capacity * ufl.inner(u, v)) * ufl.dx
    return kernels_of(form, None).kernels[0]


def element_matrices(
    cell_type: str, corners: Floats, conductivity: Floats | None = None, capacity: float = 0.0
) -> Floats:
    """The matrices (cells, k, k) of (conductivity grad u, grad v) + capacity (u, v).

    ``corners`` is (cells, k, dim), and ``conductivity`` broadcasts to (cells, dim, dim).
    """
    count, k, dim = corners.shape
    tensors = np.broadcast_to(0.0 if conductivity is None else conductivity, (count, dim, dim))
    inputs = np.ascontiguousarray(tensors, float).reshape(count, -1), np.array([capacity], float)
    in_3d = np.zeros((count, k, 3))
    in_3d[:, :, :dim] = corners
    matrices = _kernel(cell_type, dim).tabulate(k * k, *inputs, in_3d).reshape(count, k, k)
    return (matrices + matrices.mT) / 2
