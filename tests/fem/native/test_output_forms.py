"""Outputs that are UFL forms, against DOLFINx's own assembly."""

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
HELD = {"a": {"source": 1, "dirichlet": [("left", 0)]}}


def study(mesh, form, **tables):
    case = {"mesh": mesh, "medium": {"base": 1}, "loads": HELD, "outputs": {"f": {"form": form}}}
    return Study(case | tables, comm=SELF)


def user_form(mesh):
    """Every kind of integral, with tags and a coefficient. The tags pick the same places on any mesh."""
    dim = mesh.topology.dim
    cells = dmesh.meshtags(mesh, dim, dmesh.locate_entities(mesh, dim, lambda x: x[0] > 0.49), 3)
    middle = dmesh.locate_entities(mesh, dim - 1, lambda x: np.isclose(x[0], 0.5))
    top = dmesh.locate_entities(mesh, dim - 1, lambda x: np.isclose(x[1], 1))
    facets = dmesh.meshtags(mesh, dim - 1, np.union1d(middle, top), 5)
    dx, ds = ufl.dx(subdomain_data=cells), ufl.ds(subdomain_data=facets)
    k, n = fem.Function(fem.functionspace(mesh, ("Lagrange", 2))), ufl.FacetNormal(mesh)
    k.interpolate(lambda x: 1 + x[0] * x[1])
    return lambda u: (
        k * u.dx(0) * dx(3)
        + fem.Constant(mesh, 2.0) * ufl.dot(ufl.grad(u), n) * ds(5)
        + (ufl.jump(ufl.grad(u), n) + ufl.avg(k * u)) * ufl.dS(5, subdomain_data=facets)
    )


def solution(mesh):
    """DOLFINx's solution of -div grad u = 1 with u = 0 on the left."""
    space = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    matrix = fem.assemble_matrix(fem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)).to_dense()
    rhs, free = fem.assemble_vector(fem.form(v * ufl.dx)).array, space.tabulate_dof_coordinates()[:, 0] > 1e-9
    result = fem.Function(space)
    result.x.array[free] = np.linalg.solve(matrix[free][:, free], rhs[free])
    return result


def test_a_run_on_a_refined_and_cut_mesh_agrees_with_dolfinx():
    coarse, fine = (dmesh.create_unit_square(SELF, count, count) for count in (4, 8))
    x, y, _ = dmesh.compute_midpoints(fine, 2, np.arange(128, dtype=np.int32)).T
    kept = np.flatnonzero((x < 0.75) | (y > 0.375)).astype(np.int32)
    part = dmesh.create_submesh(fine, 2, kept)[0]
    expected = fem.assemble_scalar(fem.form(user_form(part)(solution(part))))
    table = {"dolfinx": coarse, "refine": 1, "active": "x < 0.75 or y > 0.375"}
    summary = study(table, user_form(coarse), check={"mesh": True}).run(fine=True).summary
    assert summary["loads"]["a"]["f"]["mean"] == pytest.approx(expected, rel=1e-9)
    halved = study(table | {"refine": 2}, user_form(coarse)).run(fine=True).summary
    assert summary["mesh_check"]["outputs"]["a.f"]["means"][1] == pytest.approx(
        halved["loads"]["a"]["f"]["mean"]
    )


def test_weights_belong_to_cells_and_so_apply_to_a_u_that_jumps():
    mesh = dmesh.create_unit_square(SELF, 4, 2)
    u = fem.Function(fem.functionspace(mesh, ("DG", 1)))
    u.x.array[:] = np.random.default_rng(0).random(len(u.x.array))
    values = u.x.array[u.function_space.dofmap.list][np.argsort(mesh.topology.original_cell_index)]
    functional = study({"dolfinx": mesh}, user_form(mesh)).loads[0].outputs[0].functional
    expected = fem.assemble_scalar(fem.form(user_form(mesh)(u)))
    assert np.vdot(functional.weights, values[functional.cells]) == pytest.approx(expected, rel=1e-12)


def test_on_a_box_a_form_is_an_output_of_the_upscaled_model():
    def form(u):
        return fem.Constant(u.function_space.mesh, 3.0) * u * ufl.dx

    outputs = {"f": {"form": form}, "i": {"integral": 3}}
    medium = {"base": 1, "modes": {"m": {"shape": "x < y", "uniform": [0, 9]}}}
    methods = {"coarse": {"blocks": [2, 2]}, "upscaler": {"name": "msfem"}, "surrogate": {"name": "direct"}}
    model = study({"cells": [8, 8]}, form, outputs=outputs, medium=medium, **methods).build()
    found = model(model.draw(3))
    np.testing.assert_allclose(found[:, 0], found[:, 1], rtol=1e-12)


def test_a_number_without_subdomain_data_is_a_group_of_the_mesh():
    cube = dmesh.create_unit_cube(SELF, 2, 1, 1, dmesh.CellType.hexahedron)
    cells = dmesh.meshtags(cube, 3, dmesh.locate_entities(cube, 3, lambda x: x[0] < 0.6), 1)
    facets = dmesh.meshtags(cube, 2, dmesh.locate_entities(cube, 2, lambda x: x[0] > 0.9), 2)
    found = study({"dolfinx": (cube, cells, facets), "refine": 1}, lambda u: u * ufl.dx(1) + u * ufl.ds(2))
    weights = found.loads[0].outputs[0].functional.vector(found.fem)
    assert weights @ found.mesh.points[:, 0] == pytest.approx(1 / 8 + 1)


def test_a_form_that_sees_only_jumps_does_not_hide_the_errors_of_other_outputs():
    outputs = {"jump": {"form": lambda u: ufl.jump(u) * ufl.dS}, "centre": {"point": [0.5, 0.5]}}
    case = {"mesh": {"cells": [3, 3]}, "medium": {"base": 1}, "loads": HELD, "outputs": outputs}
    scales = Problem(SELF, case_from_dict(case)).scales
    assert scales.round_off(np.array([[1e-3, 0.4]]))[1] < 1e-8


def tags(u, dim, mesh=None):
    return dmesh.meshtags(mesh or u.function_space.mesh, dim, np.zeros(1, dtype=np.int32), 1)


def other_mesh():
    return dmesh.create_unit_square(SELF, 2, 2, dmesh.CellType.quadrilateral)


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        (lambda u: u * u * ufl.dx, "linear in u"),
        (lambda u: abs(u) * ufl.dx, "linear in u"),
        (lambda u: (u + 1) * ufl.dx, "linear in u"),
        (lambda u: u * ufl.dx + 1 * ufl.ds(u.function_space.mesh), "linear in u"),
        (lambda u: ufl.conditional(u > 0, u, 0) * ufl.dx, "linear in u"),
        (lambda u: 1 * ufl.dx(u.function_space.mesh), "does not depend on u"),
        (lambda u: u * ufl.TestFunction(u.function_space) * ufl.dx, "trial or test"),
        (lambda u: 2 * u, "no measure"),
        (lambda u: ufl.grad(u) * ufl.dx, "only integrate scalar"),
        (lambda u: u.dx(0) * ufl.dS, "restricted"),
        (lambda u: u * ufl.dP, "use dx, ds, dS"),
        (lambda u: u * ufl.ds(4), "no such group"),
        (lambda u: u * ufl.dx(2, subdomain_data=tags(u, 2)), r"dx\(2\) is empty"),
        (lambda u: u * ufl.ds(1, subdomain_data=tags(u, 2)), "MeshTags of dimension 1"),
        (lambda u: u * ufl.dx(1, subdomain_data=tags(u, 2, other_mesh())), "on the mesh of u"),
        (lambda u: u * ufl.CellVolume(other_mesh()) * ufl.dx, "mesh.dolfinx"),
        ("u * dx", "a Python function of u"),
    ],
)
def test_a_bad_form_is_refused_with_its_key(form, cause):
    with pytest.raises(InputError, match=f"^outputs.f.form: .*{cause}"):
        study({"cells": [2, 2]}, form)
