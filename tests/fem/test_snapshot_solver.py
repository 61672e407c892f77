"""The supernodal solver and the multigrid in lanes, against SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve

from stomsfem_fx.fem import Discretisation, SnapshotSolver
from stomsfem_fx.geometry import box_mesh
from stomsfem_fx.linalg.cholesky import Cholesky
from stomsfem_fx.linalg.ordering import grid_dissection
from stomsfem_fx.linalg.protocol import SolveFailed


def problem(mesh, count, spread=1.0):
    """Loads of very different sizes, the first of them zero, and SciPy's solutions."""
    fem = Discretisation(mesh, np.ones(len(mesh.cells)))
    random, is_fixed = np.random.default_rng(count), mesh.points[:, 0] == 0
    kappa = np.exp(spread * random.normal(size=len(mesh.cells)))
    sizes = np.append(0, 10.0 ** random.integers(-30, 30, count - 1))[:, None]
    rhs, u = sizes * random.normal(size=(2, count, len(mesh.points)))
    matrix = fem.assemble(np.arange(len(kappa)), kappa)[~is_fixed]
    lifted = rhs[:, ~is_fixed].T - matrix[:, is_fixed] @ u[:, is_fixed].T
    u[:, ~is_fixed] = spsolve(matrix[:, ~is_fixed], lifted).T
    return fem, np.flatnonzero(is_fixed), (kappa, rhs, u[:, is_fixed]), u


def errors(found, expected):
    assert not found[0].any()
    return np.linalg.norm(found - expected, axis=1)[1:] / np.linalg.norm(expected, axis=1)[1:]


@pytest.mark.parametrize("method", ["auto", "multigrid"])
@pytest.mark.parametrize("count", [2, 11, 19])
def test_agrees_with_scipy(cell, dim, method, count):
    mesh = box_mesh({2: [61, 47], 3: [15, 11, 13]}[dim], cell=cell)
    fem, fixed, arguments, expected = problem(mesh, count)
    solver = SnapshotSolver(fem, fixed, method)
    solver.solve(arguments[0][::-1], *arguments[1:])
    assert errors(solver.solve(*arguments), expected).max() < 1e-9


@pytest.mark.parametrize("method", ["auto", "multigrid"])
def test_a_mesh_that_is_no_grid_and_too_small_to_coarsen(distorted, method):
    fem, fixed, arguments, expected = problem(distorted, 3)
    assert errors(SnapshotSolver(fem, fixed, method).solve(*arguments), expected).max() < 1e-9


def test_the_lanes_take_as_many_iterations_as_petsc_and_stop_at_the_tolerance():
    fem, fixed, arguments, expected = problem(box_mesh([90, 90]), 9, spread=2)
    solver = SnapshotSolver(fem, fixed, "multigrid", tolerance=1e-6)
    assert 1e-9 < errors(solver.solve(*arguments), expected).max() < 1e-4
    lanes, rhs = solver._chain.solver, np.ones((1, 90 * 91))
    lanes.solve(rhs, 1e-8)
    lanes._petsc.solve(rhs, 1e-8)
    assert abs(lanes.iterations - lanes._petsc.ksp.getIterationNumber()) <= 1


@given(st.lists(st.integers(1, 14), min_size=2, max_size=3))
def test_dissection_ends_with_a_plane_that_parts_the_rest(shape):
    indices = np.indices(shape).reshape(len(shape), -1).T
    order = grid_dissection(indices + 5)
    assert sorted(order) == list(range(len(indices)))
    if max(shape) > 2:
        along, middle = indices[order, np.argmax(shape)], (max(shape) - 1) // 2
        sides = np.where(along == middle, 2, along > middle)
        assert (np.diff(sides) >= 0).all()


def test_a_matrix_that_is_not_positive_definite_is_refused():
    matrix = csr_array([[2.0, 1], [1, 2]])
    factor = Cholesky(matrix)
    factor.update()
    matrix.data[[1, 2]] = 3
    with pytest.raises(SolveFailed, match="not positive definite"):
        factor.update()
