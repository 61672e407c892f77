import os
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse.linalg import spsolve

from stomsfem_fx import InputError, RunError
from stomsfem_fx.fem import Discretisation, FineSolver, as_function
from stomsfem_fx.geometry import box_mesh

ON_RANKS = Path(__file__).with_name("on_ranks.py")


def solver_on(mesh, *options):
    fem = Discretisation(mesh, np.ones(len(mesh.cells)))
    fixed = np.flatnonzero(mesh.points[:, 0] == 0)
    return fem, fixed, FineSolver(fem, fixed, *options)


@pytest.mark.parametrize("method", ["direct", "multigrid", "supernodal"])
def test_reused_set_up_follows_kappa_and_any_count_of_loads(distorted, method):
    fem, fixed, solver = solver_on(distorted, method)
    random, nodes = np.random.default_rng(0), len(distorted.points)
    free = np.setdiff1d(np.arange(nodes), fixed)
    for count in (1, 5, 2):
        kappa = np.exp(random.normal(size=len(distorted.cells)))
        rhs, expected = random.normal(size=(2, count, nodes))
        matrix = fem.assemble(np.arange(len(kappa)), kappa)[free]
        lifted = rhs[:, free].T - matrix[:, fixed] @ expected[:, fixed].T
        expected[:, free] = spsolve(matrix[:, free], lifted).T
        np.testing.assert_allclose(solver.solve(kappa, rhs, expected[:, fixed]), expected, atol=1e-7)
        if count == 5:
            solver.close()


@pytest.mark.parametrize("method", ["direct", "multigrid", "supernodal"])
def test_a_solution_does_not_depend_on_earlier_draws(method):
    mesh = box_mesh([30, 30])
    _, fixed, solver = solver_on(mesh, method)
    first, second = np.exp(2 * np.random.default_rng(0).normal(size=(2, 900)))
    load = np.ones((1, 961)), np.zeros((1, len(fixed)))
    before = solver.solve(first, *load)
    solver.solve(second, *load)
    np.testing.assert_array_equal(solver.solve(first, *load), before)


@pytest.mark.parametrize("method", ["direct", "multigrid", "supernodal"])
@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_units_do_not_matter_nor_does_a_zero_load(method, unit):
    _, fixed, solver = solver_on(box_mesh([40, 40]), method)
    kappa = np.exp(np.random.default_rng(0).normal(size=1600))
    load = np.outer([1, 0], np.ones(41**2)), np.zeros((2, len(fixed)))
    np.testing.assert_allclose(
        unit * solver.solve(unit * kappa, *load), solver.solve(kappa, *load), rtol=1e-9
    )


def test_auto_falls_back_when_multigrid_fails():
    from petsc4py import PETSc

    mesh = box_mesh([19, 19, 19])
    _, fixed, solver = solver_on(mesh)
    load = np.ones(len(mesh.cells)), np.ones((1, len(mesh.points))), np.zeros((1, len(fixed)))
    expected = solver.solve(*load)
    PETSc.Options()["stomsfem_fine_ksp_max_it"] = 2
    try:
        np.testing.assert_allclose(solver.solve(*load), expected, rtol=1e-8)
        with pytest.raises(RunError, match="failed by multigrid"):
            solver_on(mesh, "multigrid")[2].solve(*load)
    finally:
        del PETSc.Options()["stomsfem_fine_ksp_max_it"]


@pytest.mark.parametrize("bad", [0.0, -1.0, np.nan, np.inf])
def test_kappa_must_be_positive_and_finite(bad):
    _, fixed, solver = solver_on(box_mesh([2, 1]))
    with pytest.raises(InputError, match="positive and finite"):
        solver.solve(np.array([1, bad]), np.ones((1, 6)), np.zeros((1, len(fixed))))


def test_models_that_are_dropped_give_back_their_communicators():
    def spare_communicators():
        taken = []
        try:
            while len(taken) < 5000:
                taken.append(MPI.COMM_SELF.Dup())
        except MPI.Exception:
            pass
        for comm in taken:
            comm.Free()
        return len(taken)

    def use(method):
        mesh = box_mesh([3, 3])
        _, fixed, solver = solver_on(mesh, method)
        as_function(mesh, solver.solve(np.ones(9), np.ones((1, 16)), np.zeros((1, len(fixed))))[0])

    use("direct")
    before = spare_communicators()
    for method in ["direct", "multigrid"] * 50:
        use(method)
    assert spare_communicators() >= before - 10


def test_one_solve_spread_over_two_ranks(launch):
    done = launch("python", ON_RANKS, "spread", ranks=2)
    assert done.returncode == 0, done.stderr


def test_ranks_compile_alone_with_an_empty_or_a_spoilt_cache(launch, tmp_path):
    def compile_on(ranks):
        environment = os.environ | {"STOMSFEM_CACHE": str(tmp_path)}
        done = launch("python", ON_RANKS, "compile", ranks=ranks, timeout=120, env=environment)
        assert done.returncode == 0, done.stderr

    compile_on(3)
    (ready,) = tmp_path.rglob("*.cached")
    ready.unlink()  # as a run that is killed while it compiles leaves it
    compile_on(1)
    next(tmp_path.rglob("*.so")).write_bytes(b"damaged")
    compile_on(1)
    assert ready.exists()
