import numpy as np
import pytest

from stomsfem_fx.fem import CellProblem, Discretisation, ExtensionProblem
from stomsfem_fx.geometry import box_mesh
from stomsfem_fx.linalg import analysis, topology

CELLS = {"quadrilateral": (12, 9), "triangle": (9, 12), "hexahedron": (6, 6, 6), "tetrahedron": (6, 3, 3)}


def patch_of(cell):
    """A whole box as the patch, its boundary nodes shuffled, and its middle third as the block."""
    mesh = box_mesh(CELLS[cell], cell=cell)
    rng = np.random.default_rng(0)
    fem = Discretisation(mesh, rng.uniform(1, 2, (len(mesh.cells), mesh.dim)))
    fixed = rng.permutation(np.flatnonzero((abs(mesh.points - 0.5) > 0.499).any(axis=1)))
    return (
        fem,
        np.arange(len(mesh.cells)),
        fixed,
        np.flatnonzero((abs(mesh.midpoints - 0.5) < 1 / 6).all(axis=1)),
    )


def dense_solution(fem, cells, fixed, kappa, boundary, sources):
    matrix = fem.assemble(cells, kappa).toarray()
    matrix[fixed] = np.eye(len(matrix))[fixed]
    rhs = np.hstack([np.zeros((len(matrix), boundary.shape[1])), sources])
    rhs[fixed] = np.hstack([boundary, np.zeros((len(fixed), sources.shape[1]))])
    return np.linalg.solve(matrix, rhs)


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("draws", [1, 13, 17])
def test_cell_problem_agrees_with_dense_solves(cell, draws):
    fem, cells, fixed, _ = patch_of(cell)
    rng = np.random.default_rng(1)
    kappa, boundary = rng.lognormal(0, 2, (draws, len(cells))), rng.normal(size=(draws, len(fixed), 5))
    sources = rng.normal(size=(len(fem.mesh.points), 2))
    solution = CellProblem(fem, cells, fixed).solve(kappa, boundary, sources)
    for draw in {0, draws // 2, draws - 1}:
        expected = dense_solution(fem, cells, fixed, kappa[draw], boundary[draw], sources)
        np.testing.assert_allclose(solution[draw], expected, atol=1e-10 * abs(expected).max())


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("oversampled", [False, True])
@pytest.mark.parametrize("galerkin", [False, True])
def test_extension_agrees_with_dense_algebra(cell, oversampled, galerkin):
    fem, cells, fixed, middle = patch_of(cell)
    rng = np.random.default_rng(2)
    block = middle if oversampled else cells
    nodes = np.unique(fem.mesh.cells[block])
    kappa, boundary = rng.lognormal(0, 1, (9, len(cells))), rng.normal(size=(len(fixed), 6))
    sources = rng.normal(size=(len(fem.mesh.points), 1))
    test = None if galerkin else rng.normal(size=(len(nodes), 3))
    corners = rng.choice(nodes, 6, replace=False) if oversampled else None
    problem = ExtensionProblem(
        fem, cells, fixed, lambda: boundary, block=block, sources=sources, corners=corners, test=lambda: test
    )
    local = problem.solve(kappa)
    for draw in (3, 8):
        full = dense_solution(fem, cells, fixed, kappa[draw], boundary, sources)
        if oversampled:
            full[:, :6] = full[:, :6] @ np.linalg.inv(full[corners, :6])
        basis = full[nodes]
        matrix = (
            (basis[:, :6] if galerkin else test).T @ fem.assemble(block, kappa[draw, block]) @ basis[:, :6]
        )
        np.testing.assert_allclose(local.basis[draw], basis, atol=1e-9 * abs(basis).max())
        np.testing.assert_allclose(local.matrix[draw], matrix, atol=1e-9 * abs(matrix).max())
    problem.release()
    assert np.array_equal(problem.solve(kappa).matrix, local.matrix)
    assert np.linalg.eigvalsh(problem.norm(kappa[0]).toarray()).min() > 1e-8


def test_patches_too_large_for_lanes_give_the_same(monkeypatch):
    fem, cells, fixed, block = patch_of("hexahedron")
    rng = np.random.default_rng(3)
    kappa, boundary = rng.lognormal(0, 1, (2, len(cells))), rng.normal(size=(len(fixed), 3))
    expected = ExtensionProblem(fem, cells, fixed, boundary, block=block).solve(kappa)
    monkeypatch.setattr(analysis, "MOST_UNKNOWNS", 10)
    monkeypatch.setattr(topology, "_recent", type(topology._recent)())
    problem = ExtensionProblem(fem, cells, fixed, boundary, block=block)
    assert problem.system.topology.analysis is None
    for found, wanted in zip(problem.solve(kappa), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-10)


def test_oscillatory_values_are_exact_for_layers():
    mesh = box_mesh((8, 5))
    fem, cells = Discretisation(mesh, np.ones(40)), np.arange(40)
    x = mesh.points[:, 0]
    fixed = np.flatnonzero((abs(mesh.points - 0.5) > 0.499).any(axis=1))[::-1]
    pairs = np.r_[mesh.cells[:8, :2], mesh.cells[32:, 2:]]
    edges = pairs, np.r_[cells[:8], cells[32:]], np.ones(16), fixed[abs(x[fixed] - 0.5) > 0.499]
    layers = np.random.default_rng(4).lognormal(0, 2, (3, 8))
    local = ExtensionProblem(fem, cells, fixed, x[fixed, None], edges=edges).solve(np.tile(layers, 5))
    resistance = np.cumsum(np.c_[np.zeros(3), 1 / layers], axis=1) / 8
    np.testing.assert_allclose(local.basis[:, :, 0], np.tile(resistance / resistance[:, -1:], 6), atol=1e-12)
    np.testing.assert_allclose(local.matrix[:, 0, 0], 1 / resistance[:, -1])


def test_a_single_cell_has_nothing_to_solve():
    mesh = box_mesh((2, 2))
    fem, cell = Discretisation(mesh, np.ones(4)), np.array([3])
    local = ExtensionProblem(fem, cell, mesh.cells[3], np.eye(4)).solve(np.array([[2.0]]))
    np.testing.assert_allclose(local.matrix, 2 * fem.stiffness(cell))


def test_only_translates_share_a_fingerprint():
    mesh = box_mesh((6, 3))
    fem = Discretisation(mesh, np.ones(18))

    def fingerprint(left, power=1, **options):
        cells = np.flatnonzero((mesh.midpoints[:, 0] < 0.5) == left)
        fixed = np.unique(mesh.cells[cells])[:4]
        return ExtensionProblem(fem, cells, fixed, np.arange(4.0)[:, None] ** power, **options).fingerprint()

    assert fingerprint(True) == fingerprint(False)
    ones = np.ones((16, 1))
    others = fingerprint(True, 2), fingerprint(True, sources=ones), fingerprint(True, test=ones)
    assert len({fingerprint(True), *others}) == 4
