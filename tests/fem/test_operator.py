"""Operators with a reaction and a Robin term in A0, against scikit-fem and a cooling fin."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

from stomsfem_fx import InputError
from stomsfem_fx.fem import (
    CellProblem,
    Discretisation,
    ExtensionProblem,
    FineSolver,
    Functional,
    Load,
    MeanForm,
    Operator,
    Output,
    SnapshotSolver,
)
from stomsfem_fx.fem.projected_system import ProjectedSystem
from stomsfem_fx.geometry import box_mesh
from stomsfem_fx.offline.norms import squared_norms
from stomsfem_fx.online.fine_level import FineSolves

FILM = 3.0


def load_on(mesh, held, values, source):
    """Its outputs are the outflow through the Dirichlet nodes, and the integral of u."""
    ones = np.ones(len(mesh.cells))
    outputs = [Output("outflow", None, np.ones(len(held))), Output("total", Functional(ones))]
    return Load("load", source * ones, Functional(source * ones), held, values, 0 * held, outputs)


@pytest.fixture(scope="module")
def plate():
    """Distorted triangles with a reaction on part of them and a film on the right, and scikit-fem's A."""
    random, mesh = np.random.default_rng(0), box_mesh([12, 9], cell="triangle")
    inner = ((mesh.points > 1e-9) & (mesh.points < 1 - 1e-9)).all(axis=1, keepdims=True)
    mesh = replace(
        mesh, points=mesh.points + inner * random.uniform(-0.02, 0.02, mesh.points.shape), grid=None
    )
    kappa = np.exp(random.normal(size=len(mesh.cells)))
    reaction = 20 * random.uniform(size=len(kappa)) * (mesh.midpoints[:, 1] > 0.4)
    fem, reacting = Discretisation(mesh, np.ones(len(kappa))), np.flatnonzero(reaction)
    on_right = mesh.points[mesh.cells, 0] == 1
    cooled = np.flatnonzero(on_right.sum(axis=1) == 2)
    edges = on_right[cooled, :, None] * on_right[cooled, None] * (1 + np.eye(3)) / (6 * 9)
    fem = fem.plus(reacting, reaction[reacting, None, None] * fem.mass(reacting)).plus(cooled, FILM * edges)

    theirs = skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy())
    basis = skfem.Basis(theirs, skfem.ElementTriP1())
    inside = skfem.BilinearForm(
        lambda u, v, _: kappa[:, None] * dot(grad(u), grad(v)) + reaction[:, None] * u * v
    )
    film = skfem.BilinearForm(lambda u, v, _: FILM * u * v)
    matrix = inside.assemble(basis) + film.assemble(basis.boundary(lambda x: x[0] == 1))
    weights = skfem.LinearForm(lambda v, _: v).assemble(basis)
    return SimpleNamespace(mesh=mesh, fem=fem, kappa=kappa, matrix=matrix, weights=weights)


@pytest.mark.parametrize("solver", ["direct", "multigrid", "supernodal", "lanes"])
@pytest.mark.parametrize("data", ["varying", "constant", "none"])
def test_the_fine_model_and_its_fluxes_agree_with_scikit_fem(plate, solver, data):
    held = np.flatnonzero((plate.mesh.points[:, 1] == 1) & (data != "none"))
    values = 5 + plate.mesh.points[held, 0] * (data == "varying")
    u = np.zeros(len(plate.weights))
    u[held] = values
    u = skfem.solve(*skfem.condense(plate.matrix, 2 * plate.weights, u, D=held))
    outputs = [(2 * plate.weights - plate.matrix @ u)[held].sum(), plate.weights @ u]
    found = FineSolves(plate.fem, [load_on(plate.mesh, held, values, 2.0)], solver).solve(
        plate.kappa[None], True
    )
    np.testing.assert_allclose(found.u[0, 0], u, rtol=1e-9)
    np.testing.assert_allclose(found.outputs[0, 0], outputs, rtol=1e-9)
    snapshots = SnapshotSolver(plate.fem, held, solver).solve(
        plate.kappa, 2 * plate.weights[None], values[None]
    )
    np.testing.assert_allclose(snapshots[0], u, rtol=1e-9)


def test_products_and_norms_agree_with_scikit_fem(plate):
    u = 3 + np.random.default_rng(1).normal(size=(2, len(plate.weights)))
    cells = np.arange(len(plate.kappa))
    halves = [plate.fem.operator.apply(own, plate.kappa, u) for own in (cells[::2], cells[1::2])]
    np.testing.assert_allclose(sum(halves), u @ plate.matrix, atol=1e-11)
    problem = SimpleNamespace(fem=plate.fem, mesh=plate.mesh, loads=[None], datums=np.zeros((1, 1)))
    nodal = SimpleNamespace(expand=lambda coordinates: coordinates[:, None])
    energies = squared_norms(problem, plate.kappa, [nodal, nodal], u, [(0, 1)])[0, :, 1]
    np.testing.assert_allclose(energies, [v @ plate.matrix @ v for v in (u[0] - u[1], u[1])], rtol=1e-12)


def test_a_cooling_fin_converges_at_second_order():
    """-u'' + 4 u = 0 with u(0) = 1 and an insulated tip takes in 2 tanh(2)."""
    errors = []
    for count in (8, 16, 32):
        mesh, cells = box_mesh([count, 1]), np.arange(count)
        fem, base = Discretisation(mesh, np.ones(count)), np.flatnonzero(mesh.points[:, 0] == 0)
        solver, rhs = FineSolver(fem.plus(cells, 4 * fem.mass(cells)), base), np.zeros((1, len(mesh.points)))
        u = solver.solve(np.ones(count), rhs, np.ones((1, 2)))
        errors.append(solver.residuals(np.ones(count), rhs, u).sum() + 2 * np.tanh(2))
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 2, atol=0.02)


def test_a_large_constant_costs_no_digits():
    mesh, cells = box_mesh([4, 4]), np.arange(16)
    operator, kappa = Discretisation(mesh, np.full(16, 0.3)).operator, np.full(16, 1e9)
    u = 2.0**30 + mesh.points[:, 0]
    np.testing.assert_allclose(operator.energies(cells, kappa, u[mesh.cells, None]), 3e8, rtol=1e-13)
    outflow = operator.apply(cells, kappa, u[None])[0, mesh.points[:, 0] == 1].sum()
    np.testing.assert_allclose(outflow, 3e8, rtol=1e-13)


def test_what_cannot_treat_a_fixed_part_refuses(plate):
    fem, cells, held = plate.fem, np.arange(len(plate.kappa)), np.arange(2)
    extension = ExtensionProblem(fem, cells, held, np.eye(2))
    form = MeanForm(None, np.ones(len(cells)), 0.0)
    for attempt in (
        lambda: fem.stiffness(cells),
        lambda: fem.unit_stiffness(cells),
        lambda: fem.assemble(cells, 1.0),
        lambda: fem.operator.gradient(len(plate.weights)),
        lambda: CellProblem(fem, cells, held).solve(plate.kappa[None], np.eye(2)),
        lambda: extension.solve(plate.kappa[None]),
        extension.fingerprint,
        lambda: ProjectedSystem(fem, [load_on(plate.mesh, held, np.ones(2), 0.0)], form, 0 * cells),
    ):
        with pytest.raises(InputError, match="cannot treat terms that kappa does not multiply"):
            attempt()
    with pytest.raises(ValueError, match="energy to constants"):
        Operator(plate.mesh.cells, fem.mass(cells)).gradient(len(plate.weights))
