"""UFL forms on patches, against DOLFINx on a mesh of the same cells, and against dense algebra."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from ufl import avg, dot, grad, jump

from stomsfem_fx.fem import Discretisation, ExtensionProblem, FormError, FormProblem, Patch, Symbols
from stomsfem_fx.fem.form_cache import compile_form
from stomsfem_fx.fem.forms import ufl_domain
from stomsfem_fx.geometry import box_mesh
from stomsfem_fx.linalg import Solvers


def shuffled(mesh):
    """The same mesh with each cell's vertices in another valid order, so that neighbours disagree."""
    rng, cells = np.random.default_rng(2), mesh.cells.copy()
    for own in cells:
        if mesh.reference.simplex:
            own[:] = rng.permutation(own)
        else:
            cube = own.reshape((2,) * mesh.dim).transpose(rng.permutation(mesh.dim))
            own[:] = np.flip(cube, np.flatnonzero(rng.random(mesh.dim) < 0.5)).flatten()
    return replace(mesh, cells=cells)


def by_dolfinx(form, mesh, cells, values):
    """The matrix on a DOLFINx mesh of these cells, in the order of their sorted nodes."""
    import dolfinx

    nodes, local = np.unique(mesh.cells[cells], return_inverse=True)
    domain = ufl_domain(mesh.cell_type, mesh.dim)
    own = dolfinx.mesh.create_mesh(MPI.COMM_SELF, local.astype(np.int64), domain, mesh.points[nodes])
    space = dolfinx.fem.functionspace(own, ("Lagrange", 1))
    order = own.topology.original_cell_index
    dofs = np.empty(len(nodes), int)
    dofs[local[order]] = space.dofmap.list
    functions = {}
    for symbol in form.coefficients():
        functions[symbol] = function = dolfinx.fem.Function(
            dolfinx.fem.functionspace(own, symbol.ufl_element())
        )
        table = function.x.array.reshape(-1, *symbol.ufl_shape)
        if symbol.ufl_element().degree:
            table[dofs] = values[symbol][nodes]
        else:
            table[function.function_space.dofmap.list[:, 0]] = values[symbol][cells[order]]
    constants = {symbol: dolfinx.fem.Constant(own, values[symbol]) for symbol in form.constants()}
    own.topology.create_connectivity(mesh.dim - 1, mesh.dim)
    kinds, outer = dolfinx.fem.IntegralType, dolfinx.mesh.exterior_facet_indices(own.topology)
    inner = np.setdiff1d(np.arange(own.topology.index_map(mesh.dim - 1).size_local), outer)
    regions = {
        kind: [(0, dolfinx.fem.compute_integration_domains(kind, own.topology, members.astype(np.int32)))]
        for kind, members in {
            kinds.cell: np.arange(len(cells)),
            kinds.exterior_facet: outer,
            kinds.interior_facet: inner,
        }.items()
    }
    bound = dolfinx.fem.create_form(compile_form(form), [space, space], own, regions, functions, constants)
    return dolfinx.fem.assemble_matrix(bound).to_dense()[np.ix_(dofs, dofs)]


def test_every_kind_of_term_agrees_with_dolfinx(distorted):
    mesh, rng = shuffled(distorted), np.random.default_rng(0)
    roots = rng.random((len(mesh.cells), mesh.dim, mesh.dim))
    scale, kappa = roots @ roots.mT + np.eye(mesh.dim), rng.uniform(1, 9, len(mesh.cells))
    s = Symbols(Discretisation(mesh, scale))
    u, v, nodal = s.u, s.v, rng.random(len(mesh.points))
    wind, g = s.constant(np.arange(1.0, mesh.dim + 1)), s.nodal_field(nodal)
    # Tensor-product Gauss points are the same however a facet is turned; on simplices they are exact.
    dx, ds, dS = (measure(degree=3) for measure in (s.dx, s.ds, s.dS))
    flux = s.conductivity * grad(u)
    form = (dot(flux, grad(v)) + s.x[0] * dot(wind, grad(u)) * v) * dx
    form += (dot(flux, s.n) + g * u / s.h) * v * ds + (jump(flux, s.n) + avg(g) * u("-")) * v("+") * dS
    cells = np.flatnonzero(mesh.midpoints[:, 0] > 0.3)
    values = dict.fromkeys(form.coefficients(), scale) | {s.kappa: kappa, g: nodal}
    expected = by_dolfinx(form, mesh, cells, values | {wind: np.arange(1.0, mesh.dim + 1)})
    patch = Patch(s, cells)
    np.testing.assert_allclose(patch.assemble(form, kappa[cells]).toarray(), expected, atol=1e-11)
    problem = FormProblem(patch, form, fixed=patch.nodes[:1], boundary=np.ones((1, 1)))
    operator = problem.affine().equations.operator
    np.testing.assert_allclose(operator.at(kappa[cells]).toarray(), expected, atol=1e-11)


@pytest.fixture(scope="module")
def square():
    """A patch on the left side of the square, with a block in it, and forms that the tests share."""
    mesh = box_mesh([8, 8])
    fem = Discretisation(mesh, np.ones(64))
    s, (x, y) = Symbols(fem), mesh.midpoints.T
    cells = np.flatnonzero((x < 0.5) & (abs(y - 0.5) < 0.375))
    patch = Patch(s, cells, np.flatnonzero((x < 0.25) & (abs(y - 0.5) < 0.125)))
    beta, g = s.constant(3.0), s.nodal_field()
    stiffness = dot(s.conductivity * grad(s.u), grad(s.v)) * s.dx
    return SimpleNamespace(
        fem=fem,
        s=s,
        patch=patch,
        g=g,
        beta=beta,
        stiffness=stiffness,
        robin=stiffness + beta * s.u * s.v * s.ds,
        convection=stiffness + beta * s.u.dx(0) * s.v * s.dx,
        weighted=s.kappa * g * s.v * s.dx,
        mean=s.u * s.dx,
        points=mesh.points[patch.nodes],
        kappa=np.random.default_rng(0).lognormal(size=(11, len(cells))),
    )


def test_each_measure_has_its_size(square):
    s = square.s
    measures = s.dx, s.dx_block, s.ds, s.ds_block, s.ds_boundary, s.ds_cut, s.dS, s.dS_block
    measures += s.ds_on("x < 1e-9 and y > 0.49"), s.ds_on("right"), ufl.ds
    weights = s.constant(shape=(len(measures),))
    form = (
        sum(weights[i] * measure for i, measure in enumerate(measures[:-1]))
        + weights[10] * s.h / s.h * ufl.ds
    )
    sizes = square.patch.assemble(form, data={weights: np.eye(len(measures))})
    np.testing.assert_allclose(sizes, [0.375, 0.0625, 2.5, 1, 0.75, 1.75, 4.75, 0.5, 0.375, 0, 2.5])


def by_dense_algebra(q, a, kappa, fixed, boundary, loads, constraints, targets, test=None):
    """The matrix and basis from the whole saddle-point system."""
    patch, size = q.patch, len(q.points)
    matrix = np.block([[a, constraints.T], [constraints, np.zeros((len(constraints),) * 2)]])
    rhs, rows = np.vstack([loads, targets]), np.searchsorted(patch.nodes, fixed)
    matrix[rows], rhs[rows] = np.eye(len(matrix))[rows], boundary
    basis = np.linalg.solve(matrix, rhs)[:size][np.isin(patch.nodes, q.fem.mesh.cells[patch.block])]
    energy = q.fem.assemble(patch.block, kappa[np.isin(patch.cells, patch.block)])
    return (basis if test is None else test).T @ energy @ basis, basis


@pytest.mark.parametrize("form", ["stiffness", "robin", "convection", "nonlinear"])
@pytest.mark.parametrize("count", [0, 5])
def test_constrained_problems_agree_with_dense_algebra(square, form, count):
    q, rng, patch = square, np.random.default_rng(1), square.patch
    # Affine at every kappa that a test by trial values would be likely to try.
    capped = ufl.min_value(q.s.kappa, 3) * dot(grad(q.s.u), grad(q.s.v)) * q.s.dx
    a = capped if form == "nonlinear" else getattr(q, form)
    fixed, boundary, targets = patch.rim[::-1][:count], rng.random((count, 2)), rng.random((4, 2))
    row, data, source = rng.random((1, len(q.points))), {q.g: q.points}, rng.random(len(q.points))
    test = rng.random((9, 3)) if form == "convection" else None
    problem = FormProblem(
        *(patch, a),
        fixed=fixed,
        boundary=lambda: boundary,
        targets=targets,
        data=data,
        test=test,
        loads=q.weighted,
        constraints=[q.mean, row, q.weighted],
        sources=source,
    )
    assert (problem.affine() is None) == (form == "nonlinear")
    matrices, bases = problem.solve(q.kappa)
    for kappa, matrix, basis in zip(q.kappa, matrices, bases, strict=True):
        weighted = patch.assemble(q.weighted, kappa, data)
        rows = np.vstack([patch.assemble(q.mean), row, weighted.T])
        given = np.pad(boundary, ((0, 0), (0, 1))), np.c_[weighted, source], rows, np.c_[targets, np.zeros(4)]
        expected = by_dense_algebra(q, patch.assemble(a, kappa).toarray(), kappa, fixed, *given, test)
        np.testing.assert_allclose(matrix, expected[0][: len(matrix), :2], rtol=1e-8, atol=1e-9)
        np.testing.assert_allclose(basis, expected[1], rtol=1e-8, atol=1e-9)
    if form != "nonlinear":
        assert problem.affine()._system._solver.handed_over == 0, "the lanes must take it"


def test_a_neumann_problem_with_a_mean_has_its_exact_solution(square):
    q, x = square, square.points[:, 0]
    layers = np.exp(4 * q.fem.mesh.midpoints[q.patch.cells, 0])
    patch = Patch(q.s, q.patch.cells)
    problem = FormProblem(patch, q.stiffness, loads=q.s.n[0] * q.s.v * q.s.ds, constraints=q.mean)
    (matrix,), (basis,) = problem.solve(layers[None])
    exact = np.r_[0, np.cumsum(0.125 / layers[:4])]
    np.testing.assert_allclose(basis[:, 0], exact[(8 * x).round().astype(int)] - np.trapezoid(exact) / 4)
    np.testing.assert_allclose(matrix, 0.75 * exact[-1])


def test_oversampling_agrees_with_the_extension_problem_by_either_route(square):
    q, patch = square, square.patch
    x, y = q.fem.mesh.points[patch.rim].T
    corners = np.unique(q.fem.mesh.cells[patch.block])[[0, 2, 6, 8]]
    given = {"fixed": patch.rim, "boundary": np.c_[1 + 0 * x, x, y, x * y], "corners": corners}
    given["sources"] = patch.assemble(q.mean)[:, None]
    expected = ExtensionProblem(q.fem, patch.cells, block=patch.block, **given).solve(q.kappa)
    on_block = dot(q.s.conductivity * grad(q.s.u), grad(q.s.v)) * q.s.dx_block
    for energy in None, on_block:
        problem = FormProblem(patch, q.stiffness, energy=energy, **given | {"sources": q.mean})
        assert isinstance(problem.affine(), ExtensionProblem) == (energy is None)
        assert problem.scales_with_kappa
        for found, right in zip(problem.solve(q.kappa), expected, strict=True):
            np.testing.assert_allclose(found, right, atol=1e-10)


def test_a_large_term_without_kappa_costs_kappa_no_digits(square):
    q = square
    problem = FormProblem(q.patch, q.convection, sources=q.mean, data={q.beta: 1e30})
    assert not problem.scales_with_kappa
    part = problem.affine().equations.operator.at(q.kappa[0], free=0.0)
    np.testing.assert_allclose(
        part.toarray(), q.fem.assemble(q.patch.cells, q.kappa[0]).toarray(), atol=1e-13
    )


def test_only_like_problems_share_a_fingerprint(square):
    q, s = square, square.s
    field = s.cell_field(q.fem.mesh.midpoints[:, 1] > 0.75)
    shifted = q.stiffness + (field * s.u * s.v * s.dx + s.u * s.v * s.ds_boundary)

    def fingerprint(first, a=q.robin, **more):
        return FormProblem(
            Patch(s, first + np.array([0, 1, 8, 9])), a, **{"sources": q.mean} | more
        ).fingerprint()

    assert fingerprint(0) == fingerprint(18)
    assert fingerprint(18, shifted) == fingerprint(27, shifted)
    others = [fingerprint(first, shifted) for first in (16, 18, 22, 42)]
    others += [fingerprint(18), fingerprint(18, q.convection), fingerprint(18, data={q.beta: 4})]
    others += [fingerprint(18, constraints=q.mean), fingerprint(18, sources=None, loads=q.mean)]
    others += [fingerprint(first, sources=s.x[0] * s.v * s.dx) for first in (18, 27)]
    assert len(set(others)) == len(others)


def mistakes(q):
    s, rim = q.s, q.patch.rim
    foreign = ufl.Coefficient(s.u.ufl_function_space())
    return {
        "a must be bilinear": {"a": q.mean},
        "loads must be linear": {"loads": q.robin},
        "expected a UFL form": {"a": s.u * s.v},
        "linear in the same of u and v": {"a": q.stiffness + s.v * s.dx},
        "only the u, v, fields": {"loads": foreign * s.v * s.dx},
        "has no values": {"loads": q.weighted},
        r"nodal_field have shape \(3,\), not \(35,\)": {"loads": q.weighted, "data": {q.g: np.ones(3)}},
        r"\(fixed nodes, columns\) is \(20, 2\)": {"fixed": rim, "boundary": np.ones((3, 2))},
        "distinct nodes of the patch": {"fixed": np.array([0, 80])},
        r"shape \(constraints, 35\)": {"constraints": np.ones((35, 2))},
        "nothing to solve": {"sources": None},
        "beyond the block": {"energy": q.robin},
        "needs test functions": {"patch": Patch(s, q.patch.cells), "energy": q.convection},
        "singular: its form": {"a": q.stiffness},
        "no constraint may follow": {"constraints": [q.mean, q.mean]},
    }


def test_mistakes_are_named(square):
    for message, given in mistakes(square).items():
        with pytest.raises(FormError, match=message):
            problem = FormProblem(
                **{"patch": square.patch, "a": square.robin, "sources": square.mean} | given
            )
            problem.solve(square.kappa)
    with pytest.raises(FormError, match="needs its values"):
        square.patch.assemble(square.stiffness)


def test_petsc_takes_the_cell_problems_when_the_case_says_so(square):
    found = []
    for method, handed_over in ("lanes", 0), ("petsc", len(square.kappa)):
        solvers = Solvers(cell=method)
        s = Symbols(Discretisation(square.fem.mesh, np.ones(64), solvers))
        a = dot(s.conductivity * grad(s.u), grad(s.v)) * s.dx
        patch = Patch(s, square.patch.cells)
        problem = FormProblem(patch, a, loads=s.n[0] * s.v * s.ds, constraints=s.u * s.dx)
        found.append(problem.solve(square.kappa).basis)
        assert min(problem.affine()._system._solver.handed_over, len(square.kappa)) == handed_over
    np.testing.assert_allclose(*found, atol=1e-9)


def test_forms_on_the_sides_of_different_blocks_are_compiled_once_and_share_a_fit():
    from stomsfem_fx.fem import form_kernels

    mesh = box_mesh((8, 4))
    s, problems = Symbols(Discretisation(mesh, np.ones(32))), []
    a = dot(s.conductivity * grad(s.u), grad(s.v)) * s.dx
    for start in (0, 0.5):
        patch = Patch(s, np.flatnonzero(abs(mesh.midpoints[:, 0] - start - 0.25) < 0.25))
        x = mesh.points[patch.rim_facets, 0].mean(axis=1)
        means = [s.u * s.ds_on(patch.rim_facets[x == end]) for end in (start, start + 0.5)]
        problems.append(FormProblem(patch, a, constraints=means, targets=np.eye(2)))
        matrix = problems[-1].solve(np.full((1, 16), 3.0)).matrix[0]
        np.testing.assert_allclose(matrix, 3 / 0.5 * np.array([[1, -1], [-1, 1]]))  # a slab's conductance
        if start == 0:
            compiled = len(form_kernels._known)
    assert len(form_kernels._known) == compiled
    assert problems[0].fingerprint() == problems[1].fingerprint()
