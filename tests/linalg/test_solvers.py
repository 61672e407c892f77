"""The table ``solvers``: PETSc against the lanes and LAPACK, and what becomes of the user's options."""

import json

import numpy as np
import pytest

from stomsfem_fx import InputError, RunError, Study
from stomsfem_fx.fem import Discretisation, FineSolver, SnapshotSolver
from stomsfem_fx.geometry import box_mesh
from stomsfem_fx.linalg import BatchedSolver, ElementSystem, Solvers, analysis, batched, elements
from stomsfem_fx.linalg.choice import flat_options
from stomsfem_fx.linalg.petsc import PetscSolver

PETSC = ["solvers.cell=petsc", "solvers.coarse=petsc"]
SMALL = ["mesh.cells=[12,12]", "coarse.blocks=[3,3]", "sampler.samples=3", "check.samples=0"]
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
    settings = [*SMALL, "solvers.coarse=petsc", *(f"solvers.petsc_options.{own}" for own in options)]
    warnings = Study(case_file, settings).run().summary["warnings"]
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


def test_more_live_systems_than_mpi_has_communicators():
    choice = Solvers("petsc").cell
    systems = [BatchedSolver(1, [0], [0], [0], None, True, solver=choice) for _ in range(2100)]
    assert all(own.solve(np.array([[4.0]]), np.ones((1, 1))) == 0.25 for own in [*systems, systems[0]])


@pytest.mark.parametrize(
    "methods",
    [
        ['upscaler={name="msfem", oversampling=2}', "surrogate.name=direct"],
        ['upscaler={name="msfem", boundary="oscillatory"}', "surrogate.name=reduced-basis"],
        ['upscaler={name="gmsfem"}', "surrogate.name=direct"],
        ['upscaler={name="averaging"}'],
        ['upscaler={name="averaging", mean="flow"}', "surrogate.name=direct"],
        ['upscaler={name="lod"}', "surrogate.name=direct"],
    ],
    ids=lambda methods: methods[0][10:-1],
)
def test_petsc_agrees_with_the_lanes_and_does_every_solve(case_file, methods, monkeypatch):
    lanes = Study(case_file, [*SMALL, *methods, "solvers.cell=lanes", "solvers.coarse=lanes"]).run()
    for module in (batched, elements):
        monkeypatch.delattr(module, "numeric_kernel")
    petsc = Study(case_file, [*SMALL, *methods, *PETSC]).run()
    np.testing.assert_allclose(petsc.estimate.mean, lanes.estimate.mean, rtol=1e-9)
    np.testing.assert_allclose(petsc.estimate.field_mean, lanes.estimate.field_mean, rtol=0, atol=1e-12)
    # Variances, since a standard deviation that should be zero is the square root of round-off.
    np.testing.assert_allclose(
        petsc.estimate.field_std**2, lanes.estimate.field_std**2, rtol=1e-8, atol=1e-18
    )


def test_two_ranks_agree_with_the_lanes_and_fail_together(case_file, launch, tmp_path):
    def run(out, *settings):
        words = [word for setting in (*common, *PETSC, *settings) for word in ("--set", setting)]
        return launch("stomsfem", "run", case_file, "--out", tmp_path / out, *words, ranks=2, timeout=120)

    common = [*SMALL, "check.samples=2", "fine.ranks=2", "surrogate.name=direct"]
    done = run("good", 'solvers.petsc_options={pc_type="bjacobi", fine_sub_pc_type="icc"}')
    assert done.returncode == 0 and "Unused" not in done.stderr, done.stderr
    found = json.loads((tmp_path / "good" / "summary.json").read_text())["loads"]["default"]
    for name, own in Study(case_file, common).run().summary["loads"]["default"].items():
        np.testing.assert_allclose(found[name]["mean"], own["mean"], rtol=1e-9)
        np.testing.assert_allclose(found[name]["interval"], own["interval"], rtol=1e-7)
    done = run("bad", 'solvers.petsc_options={fine_ksp_type="preonly", fine_pc_type="jacobi"}')
    assert done.returncode == 1 and done.stderr.count("backward error") == 2, done.stderr
