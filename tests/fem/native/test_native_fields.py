"""Functions, Constants and UFL expressions as the fields of a case."""

import basix.ufl
import numpy as np
import pytest
import ufl
from mpi4py import MPI  # isort: split

from dolfinx import fem
from dolfinx import mesh as dmesh

from stomsfem_fx import InputError, Study
from stomsfem_fx.case import case_from_dict
from stomsfem_fx.problem import Problem

SELF = MPI.COMM_SELF
FLOW = {"default": {"dirichlet": [{"on": "left", "value": 1}, {"on": "right", "value": 0}]}}


def problem(mesh, **tables):
    table = mesh if isinstance(mesh, dict) else {"dolfinx": mesh}
    return Problem(SELF, case_from_dict({"mesh": table, "medium": {"base": 1}, "loads": FLOW} | tables))


def function(mesh, element, formula, **options):
    result = fem.Function(fem.functionspace(mesh, element), **options)
    result.interpolate(formula)
    return result


def quadratic(x):
    return 1 + x[0] * x[1] + 2 * x[1] ** 2


def layers(x):
    return np.where(x[0] < 0.5, 1.0, 10.0)


@pytest.fixture
def square():
    return dmesh.create_unit_square(SELF, 4, 4)


@pytest.mark.parametrize("degree", [2, 3])
def test_a_function_in_every_role_equals_its_formula(bent, degree):
    element = basix.ufl.element("Lagrange", bent.cell_type, 1, shape=(bent.dim,))
    mesh = dmesh.create_mesh(SELF, bent.cells, element, bent.points)
    half = dmesh.locate_entities(mesh, bent.dim, lambda x: x[0] < 0.51)
    own = mesh, dmesh.meshtags(mesh, bent.dim, half, 7)

    def built(field, steps):
        mode = {"shape": {"regions": {7: field}}, "per": steps, "uniform": [0, 1]}
        load = {"source": field, "dirichlet": [("left", field)], "neumann": [("right", field)]}
        return problem(
            {"dolfinx": own, "refine": 1, "active": "x < 0.5 or y > 0.4"},
            medium={"base": field, "scale": [field] + [steps] * (bent.dim - 1), "modes": {"m": mode}},
            loads={"a": load},
            outputs={"i": {"integral": field}},
        )

    def numbers(found):
        medium, (load,) = found.medium, found.loads
        vectors = load.rhs.vector(found.fem), load.outputs[0].functional.vector(found.fem)
        parts = medium.base, medium.scale, medium.modes.toarray(), load.dirichlet_values, *vectors
        return np.concatenate([part.ravel() for part in parts])

    steps = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    steps.x.array[:] = 10
    steps.x.array[half] = 1
    native = built(function(mesh, ("Lagrange", degree), quadratic), steps)
    plain = built(quadratic, {"regions": {7: 1}, "default": 10})
    assert native.medium.names == ["m[1]", "m[10]"]
    np.testing.assert_allclose(numbers(native), numbers(plain), atol=1e-12)


def test_expressions_are_exact_at_nodes_and_facets():
    mesh = dmesh.create_unit_square(SELF, 3, 2, dmesh.CellType.quadrilateral)
    mesh.geometry.x[:, 1] *= 1 + mesh.geometry.x[:, 0]  # the top slopes, and no cell is affine
    w, x = function(mesh, ("Lagrange", 2), quadratic), ufl.SpatialCoordinate(mesh)
    value = fem.Constant(mesh, 2.0) * w.dx(1) + ufl.sqrt(x[0])
    inflow = ufl.dot(ufl.grad(w), ufl.FacetNormal(mesh))

    def load(value, inflow):
        table = {"dirichlet": [("left", value)], "neumann": [("y > x + 0.999", inflow)], "source": value}
        found = problem({"dolfinx": mesh, "refine": 1}, loads={"a": table})
        return np.r_[found.loads[0].dirichlet_values, found.loads[0].rhs.vector(found.fem)]

    expected = load("2 * (x + 4 * y) + sqrt(x)", "(x + 3 * y) / sqrt(2)")
    np.testing.assert_allclose(load(value, inflow), expected, atol=1e-12)


def test_a_jumping_boundary_value_comes_from_the_cell_at_the_node(square):
    steps = function(square, ("DG", 0), layers)
    loads = {"a": {"dirichlet": [("right", steps)]}}
    assert set(problem({"dolfinx": square, "active": "x < 0.5"}, loads=loads).loads[0].dirichlet_values) == {
        1
    }


def test_vector_and_tensor_scales(square):
    matrix = np.array([[3.0, 1.0], [1.0, 2.0]])
    tensor = function(square, ("DG", 1, (2, 2)), lambda x: np.outer(matrix, 1 + x[0]))
    vector = function(square, ("RT", 1), lambda x: 1 + x[:2])
    x = problem(square).mesh.midpoints
    for scale, expected in (
        (tensor, (1 + x[:, 0, None, None]) * matrix),
        (vector, 1 + x),
        (
            fem.Constant(square, 2.0) * ufl.Identity(2) + fem.Constant(square, matrix),
            [matrix + 2 * np.eye(2)] * 32,
        ),
    ):
        np.testing.assert_allclose(problem(square, medium={"base": 1, "scale": scale}).medium.scale, expected)


def test_parts_of_a_mixed_function_and_single_precision(square):
    parts = [basix.ufl.element("Lagrange", "triangle", 2, shape=shape) for shape in ((2,), None)]
    both = fem.Function(fem.functionspace(square, basix.ufl.mixed_element(parts)))
    both.sub(0).interpolate(lambda x: [1 + x[0], quadratic(x)])
    both.sub(1).interpolate(quadratic)
    single = function(dmesh.create_unit_square(SELF, 3, 3, dtype=np.float32), ("P", 2), quadratic, dtype="f4")
    for base, digits in ((both.sub(1), 1e-13), (both.sub(0).sub(1), 1e-13), (single, 1e-6)):
        found = problem(square, medium={"base": base, "scale": both.sub(0)})
        np.testing.assert_allclose(found.medium.base, quadratic(found.mesh.midpoints.T), digits)
        np.testing.assert_allclose(found.medium.scale[:, 0], 1 + found.mesh.midpoints[:, 0])


def test_curved_cells_of_a_plane_in_space_keep_their_own_values():
    points = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0.8, 0.6], [0, 0.5], [0.5, 0], [0.5, 1], [1, 0.5]])
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(3,))
    cells = np.array([[0, 1, 2, 4, 5, 6], [3, 1, 2, 4, 7, 8]])
    mesh = dmesh.create_mesh(SELF, cells, element, np.c_[points, np.full(9, 5)])
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.x.array[:] = 1 + mesh.topology.original_cell_index
    study = Study({"mesh": {"dolfinx": mesh, "refine": 2}, "medium": {"base": k}, "loads": FLOW}, comm=SELF)
    assert np.array_equal(study.medium.base, 1 + study.mesh.parent_cell)


def test_a_function_of_another_mesh_is_read_by_location(square):
    graded = dmesh.create_unit_square(SELF, 9, 5)
    graded.geometry.x[:] **= 3
    k = function(graded, ("Lagrange", 2), quadratic)
    part = dmesh.create_submesh(square, 2, dmesh.locate_entities(square, 2, lambda x: x[1] > 0.49))[0]
    for mesh in ({"cells": [7, 6]}, square, part):
        found = problem(mesh, medium={"base": k}, loads={"a": {"dirichlet": [("boundary", k)]}})
        nodes = found.mesh.points[found.loads[0].dirichlet_nodes]
        np.testing.assert_allclose(found.medium.base, quadratic(found.mesh.midpoints.T))
        np.testing.assert_allclose(found.loads[0].dirichlet_values, quadratic(nodes.T))
    with pytest.raises(InputError, match=r"medium.base: .* does not cover the case's mesh near \("):
        problem(square, medium={"base": function(part, ("DG", 0), layers)})


def test_an_ensemble_of_functions_and_active_cells(square):
    formulas = [lambda x, power=power: quadratic(x) ** power for power in (1, 2, 3)]
    files = [function(square, ("DG", 0), formula) for formula in formulas]
    mesh = {"dolfinx": square, "active": function(square, ("DG", 0), lambda x: x[1] < 0.5)}
    found = problem(mesh, medium={"kind": "ensemble", "files": files, "transform": "exp"})
    assert found.mesh.volumes.sum() == pytest.approx(0.5)
    expected = np.mean([np.log(formula(found.mesh.midpoints.T)) for formula in formulas], axis=0)
    np.testing.assert_allclose(found.medium.mean, expected)


def test_a_study_keeps_its_values_and_a_changed_function_gets_a_new_model(square, tmp_path):
    k = function(square, ("DG", 0), layers)
    case = {
        "mesh": {"dolfinx": square},
        "coarse": {"blocks": [2, 2]},
        "medium": {"base": k},
        "upscaler": {"name": "msfem"},
        "loads": FLOW,
        "outputs": {"q": {"flux": "right"}},
        "check": {"mesh": True},
        "results": {"report": False},
    }
    studies = [Study(case, comm=SELF), Study(case, comm=SELF)]
    k.x.array[:] *= 2
    summaries = [study.run(tmp_path).summary for study in (*studies, Study(case, comm=SELF))]
    assert [summary["model_reused"] for summary in summaries] == [False, True, False]
    for summary, flux in zip(summaries, (20 / 11, 20 / 11, 40 / 11), strict=True):
        assert summary["mesh_check"]["outputs"]["default.q"]["means"] == pytest.approx([flux] * 3)


def test_a_bare_array_keeps_its_order_with_a_warning(square, caplog):
    values = 1.0 + np.arange(32)
    assert np.array_equal(problem(square, medium={"base": values}).medium.base, values)
    assert "medium.base" in caplog.text
    assert "pass the dolfinx.fem.Function itself" in caplog.text
    caplog.clear()
    problem({"cells": [8, 4]}, medium={"base": values})
    problem(square, medium={"base": values.reshape(4, 8), "scale": np.eye(2)})
    assert not caplog.text


BAD = {
    r"has the shape \(2,\)": ufl.SpatialCoordinate,
    "free indices": lambda mesh: ufl.SpatialCoordinate(mesh)[ufl.i],
    "trial or test": lambda mesh: 2 * ufl.TrialFunction(fem.functionspace(mesh, ("P", 1))),
    "complex": lambda mesh: function(mesh, ("P", 1), layers, dtype=complex),
    "must be real": lambda mesh: 1j * ufl.SpatialCoordinate(mesh)[0],
    "NaN": lambda mesh: function(mesh, ("DG", 0), lambda x: np.where(x[0] < 0.5, 1, np.nan)),
    "not a finite": lambda mesh: 1 / fem.Constant(mesh, 0.0),
    "no values": ufl.Constant,
    "no dx": lambda mesh: 1 * ufl.dx(mesh),
    "only in a Neumann": lambda mesh: ufl.FacetNormal(mesh)[0],
    "one side": lambda mesh: function(mesh, ("DG", 0), layers)("+"),
    "several meshes": lambda mesh: (
        ufl.CellVolume(mesh) * ufl.CellVolume(dmesh.create_unit_square(SELF, 1, 1))
    ),
    "is 3D": lambda _: ufl.CellVolume(dmesh.create_unit_cube(SELF, 1, 1, 1)),
    "quadrature": lambda mesh: fem.Function(
        fem.functionspace(mesh, basix.ufl.quadrature_element("triangle", degree=2))
    ),
    "25 values for 32 cells; pass the": lambda mesh: function(mesh, ("P", 1), layers).x.array,
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_field_is_refused_with_its_key(square, cause):
    with pytest.raises(InputError, match=f"^loads.a.source: .*{cause}"):
        problem(square, loads={"a": {"source": BAD[cause](square), **FLOW["default"]}})
