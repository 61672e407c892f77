"""The table ``solvers``: PETSc against the lanes and LAPACK, and what becomes of the user's options."""

import json
from pathlib import Path

import numpy as np
import pytest

from stomsfem_fx import InputError, RunError, Study
from stomsfem_fx.fem import Discretisation, FineSolver, SnapshotSolver
from stomsfem_fx.geometry import box_mesh
from stomsfem_fx.linalg import BatchedSolver, ElementSystem, Solvers, analysis, batched, choice, elements
from stomsfem_fx.linalg.choice import flat_options
from stomsfem_fx.linalg.petsc import PetscSolver
from tests.linalg.on_ranks import METHODS, PETSC, assert_same, run

MESH = box_mesh([14, 14])
HELD = np.flatnonzero(MESH.points[:, 0] == 0)
KAPPA = np.exp(2 * np.random.default_rng(0).normal(size=(3, len(MESH.cells))))


def solve_as(role, solvers):
    """One Dirichlet problem through this role's solver, and LAPACK's solution of it."""
    fem, cells = Discretisation(MESH, np.ones(len(MESH.cells)), solvers), np.arange(len(MESH.cells))
    free, load = np.setdiff1d(np.arange(len(MESH.points)), HELD), np.ones((1, len(MESH.points)))
    matrices = np.array([fem.assemble(cells, kappa).toarray()[np.ix_(free, free)] for kappa in KAPPA])
    if role == "cell":
        system = ElementSystem(MESH.cells, fem.stiffness(cells), HELD, solver=solvers.cell)
        found = system.solve(KAPPA, np.zeros((len(HELD), 0)), load.T)[:, free, 0]
    elif role == "coarse":
        i, j = np.nonzero(matrices[0])
        system = BatchedSolver(len(free), i, j, np.arange(len(i)), None, True, solver=solvers.coarse)
        found = system.solve(matrices[:, i, j], load[:, free])[:, 0]
    else:
        solver = (FineSolver if role == "fine" else SnapshotSolver)(fem, HELD)
        found = np.array([solver.solve(kappa, load, np.zeros((1, len(HELD))))[0, free] for kappa in KAPPA])
    return found, np.linalg.solve(matrices, load[0, free])


@pytest.fixture
def made(monkeypatch):
    """The role, KSP type and PC type of each KSP that is made."""
    seen, update = [], PetscSolver.update

    def watched(self):
        before = self.ksp
        update(self)
        if self.ksp is not before:
            seen.append((self._choice.role, self.ksp.getType(), self.ksp.getPC().getType()))

    monkeypatch.setattr(PetscSolver, "update", watched)
    return seen


@pytest.mark.parametrize("role", ["cell", "coarse", "fine", "snapshot"])
def test_options_reach_one_ksp_that_serves_all_draws(role, made, caplog):
    prefix = role.replace("snapshot", "fine")
    options = {"ksp_type": "gmres", "pc_type": "icc", prefix: {"ksp_type": "cg"}}
    solvers = Solvers("petsc", "petsc", options)
    np.testing.assert_allclose(*solve_as(role, solvers), rtol=1e-9)
    assert made == [(prefix, "cg", "icc")]
    assert getattr(solvers, prefix).used == {f"{prefix}_ksp_type", "pc_type"}
    assert not caplog.records


def test_the_symbolic_factorisation_is_made_once():
    from petsc4py import PETSc

    PETSc.Log.begin()
    events = [PETSc.Log.Event(name) for name in ("MatLUFactorSym", "MatLUFactorNum")]
    before = np.array([event.getPerfInfo()["count"] for event in events])
    np.testing.assert_allclose(*solve_as("coarse", Solvers(coarse="petsc")), rtol=1e-10)
    assert [event.getPerfInfo()["count"] for event in events] == list(before + np.array([1, len(KAPPA)]))


@pytest.mark.parametrize("role", ["cell", "coarse", "fine"])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ksp_type": "preonly", "pc_type": "icc"}, "backward error"),
        ({"pc_type": "jacobi", "ksp_rtol": 0.1}, "backward error"),
        ({"pc_type": "jacobi", "ksp_atol": 1e9}, "backward error"),
        ({"pc_type": "jacobi", "ksp_max_it": 3, "ksp_convergence_test": "skip"}, "backward error"),
        ({"pc_type": "jacobi", "ksp_max_it": 3}, "did not converge in 3 iterations"),
    ],
)
def test_an_inexact_solver_is_an_error(role, options, cause):
    with pytest.raises(RunError, match=f"{role} .*{cause}.*solvers.petsc_options"):
        solve_as(role, Solvers("petsc", "petsc", options))


@pytest.mark.parametrize("role", ["cell", "coarse", "fine"])
def test_a_loose_tolerance_is_made_good_with_one_warning(role, caplog):
    solvers = Solvers("petsc", "petsc", {"pc_type": "gamg", "ksp_rtol": 1e-4})
    np.testing.assert_allclose(*solve_as(role, solvers), rtol=1e-9)
    assert ["inexact" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("cell_ksp_type", "cgg"),
        ("coarse_pc_type", "nothing"),
        ("fine_mg_levels_pc_type", "nothing"),
        ("cell_pc_factor_mat_solver_type", "nothing"),
        ("ksp_rtol", "small"),
        ("fine_ksp_max_it", -7),
        ("ksp type", "cg"),
        ("ksp_view", ":view.txt"),
        ("pc_type", "python"),
    ],
)
def test_a_bad_option_is_named_before_any_work(case_file, key, value):
    table = f"{{ fine_ksp_gmres_restart = 20, {json.dumps(key)} = {json.dumps(value)}, ksp_divtol = 1e8 }}"
    with pytest.raises(InputError) as caught:
        Study(case_file, [f"solvers.petsc_options={table}"])
    assert (caught.value.key, caught.value.file) == (f"solvers.petsc_options.{key}", case_file)
    assert "\n" not in str(caught.value)


def test_a_weak_preconditioner_keeps_the_digits_at_a_high_contrast():
    """Three layers in series, of which the middle one floats."""
    mesh = box_mesh([24, 24])
    x, kappa = mesh.points[:, 0], np.where(abs(mesh.midpoints[:, 0] - 0.5) < 0.25, 1e9, 1.0)
    fem, held = (
        Discretisation(mesh, np.ones(len(kappa)), Solvers(petsc_options={"pc_type": "ilu"})),
        x % 1 == 0,
    )
    u = FineSolver(fem, np.flatnonzero(held)).solve(kappa, x[None] * 0, 1.0 * x[None, held], refine=True)
    resistance = np.interp(x, [0, 0.25, 0.75, 1], np.cumsum([0, 0.25, 0.5e-9, 0.25]))
    np.testing.assert_allclose(u[0], resistance / resistance.max(), rtol=0, atol=1e-11)


def test_spellings_of_options():
    table = {"-KSP_type": "cg", "cell": {"pc": {"type": "lu"}}, "stomsfem_fine_ksp_monitor": True}
    table |= {"ksp_view": False, "pc_use_amat": False, "pc_gamg_threshold": [0.1, 0], "ksp_type": "gmres"}
    assert flat_options(table) == {
        "ksp_type": "gmres",
        "cell_pc_type": "lu",
        "fine_ksp_monitor": "",
        "pc_use_amat": "false",
        "pc_gamg_threshold": "0.1,0",
    }


def test_unused_options_are_reported_once_each(case_file):
    options = ["cell_ksp_type=cg", "coarse_ksp_typ=cg", "coarse.pc_type=lu", "fine_pc_gamg_threshold=0.1"]
    settings = ["solvers.coarse=petsc", *(f"solvers.petsc_options.{own}" for own in options)]
    warnings = run(case_file, *settings).summary["warnings"]
    unused = [text.split(": ")[1].split(";")[0] for text in warnings if text.startswith("Unused")]
    assert unused == ["cell_ksp_type", "coarse_ksp_typ", "fine_pc_gamg_threshold"]


def test_lanes_alone_refuse_what_they_cannot_take(monkeypatch):
    def solve(method, values):
        system = BatchedSolver(2, [0, 1, 1], [0, 0, 1], [0, 1, 2], None, True, None, Solvers(method).cell)
        return system.solve(np.array([values]), np.array([[1.0, 2]]))[0, 0]

    np.testing.assert_allclose(solve("auto", [0.0, 1, 0]), [2, 1])
    with pytest.raises(RunError, match=r"needs pivoting; solvers\.cell"):
        solve("lanes", [0.0, 1, 0])
    monkeypatch.setattr(analysis, "MOST_UNKNOWNS", 1)
    with pytest.raises(RunError, match=r"too large for the lanes; solvers\.cell"):
        solve("lanes", [1.0, 0, 1])


def test_only_so_many_factors_stay_open(made, monkeypatch):
    monkeypatch.setattr(choice, "_MOST_OPEN_SOLVERS", 2)
    solver = Solvers("petsc").cell
    systems = [BatchedSolver(1, [0], [0], [0], None, True, solver=solver) for _ in range(3)]
    for number, count in [(0, 1), (1, 2), (0, 2), (2, 3), (1, 3), (0, 4)]:
        assert systems[number].solve(np.array([[4.0]]), np.ones((1, 1))) == 0.25
        assert len(made) == count


@pytest.mark.parametrize("name", METHODS)
def test_petsc_agrees_with_the_lanes_and_does_every_solve(case_file, name, monkeypatch):
    lanes = run(case_file, *METHODS[name], "solvers.cell=lanes", "solvers.coarse=lanes")
    for module in (batched, elements):
        monkeypatch.delattr(module, "numeric_kernel")
    assert_same(run(case_file, *METHODS[name], *PETSC), lanes)


def test_refined_meshes_take_the_fine_options(case_file, monkeypatch):
    sizes, update = set(), PetscSolver.update

    def watched(self):
        update(self)
        sizes.add((self.ksp.getPC().getType(), self.ksp.getOperators()[0].size[0]))

    monkeypatch.setattr(PetscSolver, "update", watched)
    settings = ["mesh.cells=[6,6]", "medium.modes={}", "check.mesh=true", *METHODS["averaging"]]
    run(case_file, *settings, "solvers.petsc_options.fine_pc_type=lu")
    assert {("lu", 5**2), ("lu", 11**2), ("lu", 23**2)} <= sizes


def test_two_ranks_agree_with_the_lanes_and_fail_together(case_file, launch):
    done = launch("python", "-m", "mpi4py", Path(__file__).with_name("on_ranks.py"), case_file, ranks=2)
    assert done.returncode == 0, done.stderr
