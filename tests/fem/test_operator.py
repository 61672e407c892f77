"""The operator with all its terms at once, against scikit-fem on an unstructured mesh."""

from types import SimpleNamespace

import numpy as np
import pytest
import skfem
from scipy.sparse import coo_array, csr_array, eye_array
from skfem.helpers import dot, grad

from stomsfem_fx import InputError
from stomsfem_fx.fem import Discretisation
from stomsfem_fx.fem.wells import complete_well
from stomsfem_fx.geometry import box_mesh

WELLS = [{"name": "a", "at": [0.3, 0.4], "radius": 1e-3}, {"name": "b", "at": [0.7, 0.6], "radius": 2e-3}]
LOAD = {
    "source": "2 - y",
    "gradient": [0, 3],
    "dirichlet": [("left", "5 + 3*y")],
    "neumann": [("right", "y")],
    "robin": [{"on": on, "coefficient": "1 + y", "value": "4 + x*y"} for on in ("right", "near(x, 0.5)")],
    "wells": [WELLS[0] | {"rate": -2}, WELLS[1] | {"value": 9}],
}
OUTPUTS = {name: {"well": name} for name in "ab"} | {side: {"flux": side} for side in ("left", "right")}
TABLES = {"equation": {"reaction": "6*x*y", "periodic": "y"}, "base": "exp(sin(9*x)*cos(7*y))", "scale": 2}


@pytest.fixture(scope="module")
def theirs(unstructured):
    """scikit-fem's solution. The wells are two more unknowns, joined to the mesh by `complete_well`."""
    mesh = unstructured(12)
    (x, y), count = mesh.points.T, len(mesh.points)
    kappa = np.exp(np.sin(9 * mesh.midpoints[:, 0]) * np.cos(7 * mesh.midpoints[:, 1]))
    basis = skfem.Basis(skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy()), skfem.ElementTriP1())
    right, river = (
        skfem.FacetBasis(
            basis.mesh, basis.elem, facets=basis.mesh.facets_satisfying(lambda p, at=at: p[0] == at)
        )
        for at in (1, 0.5)
    )

    def parts(own, coefficient):
        """The mass matrix and the integrals, with a weight that is read at midpoints."""
        weight = coefficient(
            *((np.asarray(own.global_coordinates()) * own.dx).sum(axis=2) / own.dx.sum(axis=1))
        )[:, None]
        return skfem.BilinearForm(lambda u, v, _: weight * u * v).assemble(own)

    ones = np.ones(count)
    films = [
        (parts(own, lambda x, y: 1 + y), parts(own, lambda x, y: (1 + y) * (4 + x * y)) @ ones)
        for own in (right, river)
    ]
    inflow = parts(right, lambda x, y: y) @ ones
    matrix = skfem.BilinearForm(lambda u, v, _: 2 * kappa[:, None] * dot(grad(u), grad(v))).assemble(basis)
    matrix = csr_array(matrix + parts(basis, lambda x, y: 6 * x * y) + films[0][0] + films[1][0])
    rhs = np.r_[parts(basis, lambda x, y: 2 - y) @ ones + inflow + films[0][1] + films[1][1], -2, 0]
    matrix.resize(count + 2, count + 2)
    left = np.flatnonzero(x == 0)
    for index, well in enumerate(WELLS):
        found = complete_well(Discretisation(mesh, 2 + 0 * kappa), well["at"], well["radius"], None, left, "")
        for cell, weights, conductance in zip(*found, strict=True):
            drop = coo_array(([*weights, -1], ([0] * 4, [*mesh.cells[cell], count + index])), (1, count + 2))
            matrix = matrix + kappa[cell] * conductance * (drop.T @ drop)

    given, held = np.r_[np.where(x == 0, 5 + 3 * y, 3 * (y == 1)), 0, 9], np.r_[left, count + 1]
    top, bottom = (np.flatnonzero((y == at) & (x > 0)) for at in (1, 0))
    functions = eye_array(count + 2) + coo_array((np.ones(len(top)), (top, bottom)), matrix.shape)
    functions = functions.tocsc()[:, np.setdiff1d(np.arange(count + 2), np.r_[held, top])]
    u = given + functions @ skfem.solve(
        functions.T @ matrix @ functions, functions.T @ (rhs - matrix @ given)
    )
    residual, through_film = rhs - matrix @ u, (films[0][0] @ u[:count] - films[0][1] - inflow).sum()
    outputs = u[count], -residual[-1], residual[left].sum(), through_film
    return SimpleNamespace(mesh=mesh, u=u[:count], outputs=outputs, matrix=matrix)


@pytest.mark.parametrize("solver", ["auto", "direct", "multigrid", "supernodal", "lanes"])
def test_all_terms_at_once_agree_with_scikit_fem(fine, theirs, solver):
    found = fine(theirs.mesh, LOAD, OUTPUTS, solver, **TABLES)
    np.testing.assert_allclose(found.u[0], theirs.u, rtol=1e-8)
    np.testing.assert_allclose(found.table[0], theirs.outputs, rtol=1e-8)


def test_products_and_matrices_agree_with_scikit_fem(fine, theirs):
    inner = {"inner": {"flux": "near(y, 0.5)", "out_of": "y < 0.5"}}
    found, size = fine(theirs.mesh, LOAD, inner, **TABLES), theirs.matrix.shape[0]
    fem, cells = found.loads[0].on(found.fem), np.arange(len(found.kappa))
    matrix = fem.assemble(cells, found.kappa).toarray()
    np.testing.assert_allclose(matrix[:size, :size], theirs.matrix.toarray(), atol=1e-11)
    u = 3 + np.random.default_rng(1).normal(size=(2, len(matrix)))
    np.testing.assert_allclose(fem.operator.apply(cells, found.kappa, u), u @ matrix, atol=1e-11)
    for attempt in (fem.stiffness, fem.unit_stiffness):
        with pytest.raises(InputError, match="knows diffusion alone"):
            attempt(cells)


def test_a_large_constant_costs_no_digits():
    mesh, cells = box_mesh([4, 4]), np.arange(16)
    operator, kappa = Discretisation(mesh, np.full(16, 0.3)).operator, np.full(16, 1e9)
    u = 2.0**30 + mesh.points[:, 0]
    np.testing.assert_allclose(operator.energies(cells, kappa, u[mesh.cells, None]), 3e8, rtol=1e-13)
    outflow = operator.apply(cells, kappa, u[None])[0, mesh.points[:, 0] == 1].sum()
    np.testing.assert_allclose(outflow, 3e8, rtol=1e-13)
