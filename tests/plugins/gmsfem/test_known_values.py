"""Exact solutions, values from a separate finite element code, and other people's meshes."""

import numpy as np
import pytest

from stomsfem_fx import Study
from stomsfem_fx.io.meshes import read_mesh

MESHES = [
    "dolfinx_cooks_tri_mesh.xdmf",
    "ferrite_matrix-inclusion.msh",
    "petsc_square_quad.msh",
    "skfem_annulus.msh",
    "skfem_box.msh",
    "skfem_cylinder_stokes.msh",
    "skfem_mixedtriquad.msh",
    "skfem_quadratic_tri.msh",
    "skfem_square.msh",
    "skfem_tagged_gmsh4.msh",
]


def outflow(make_case, inlet, outlet, **tables):
    case = make_case(0, {inlet: 1, outlet: 0}, outputs={"outflow": {"flux": outlet}}, **tables)
    return Study(case).build()


@pytest.mark.parametrize(("inlet", "outlet"), [("left", "right"), ("bottom", "top")])
def test_layers_conduct_as_their_mean(make_case, inlet, outlet):
    layers = {"shape": 1, "per": "floor(8*x)", "loguniform": [0.01, 100]}
    tables = {"mesh": {"cells": [24, 24]}, "coarse": {"parts": 7}}
    model = outflow(make_case, inlet, outlet, medium={"kind": "affine", "modes": {"k": layers}}, **tables)
    kappa = model.draw(5)
    exact = 1 / np.mean(1 / kappa, axis=1) if inlet == "left" else kappa.mean(axis=1)
    np.testing.assert_allclose(model(kappa)[:, 0], exact, rtol=1e-3)


def test_annulus(make_case, tmp_path):
    meshio = pytest.importorskip("meshio")
    radii, angles = np.meshgrid(np.geomspace(1, 3, 25), np.linspace(0, 2 * np.pi, 160, endpoint=False))
    points = np.column_stack([f.ravel() for f in (radii * np.cos(angles), radii * np.sin(angles), 0 * radii)])
    here = np.arange(len(points)).reshape(radii.shape)
    ahead = np.roll(here, -1, axis=0)
    quads = np.stack([here[:, :-1], here[:, 1:], ahead[:, 1:], ahead[:, :-1]], axis=-1).reshape(-1, 4)
    meshio.write(tmp_path / "ring.vtu", meshio.Mesh(points, [("quad", quads)]))
    tables = {"mesh": {"file": str(tmp_path / "ring.vtu")}, "coarse": {"parts": 20}}
    medium = {"kind": "affine", "modes": {"k": {"shape": 1, "uniform": [1, 4]}}}
    model = outflow(make_case, "x*x + y*y < 1.001", "x*x + y*y > 8.999", medium=medium, **tables)
    assert model([2.5])[0] == pytest.approx(2 * np.pi * 2.5 / np.log(3), rel=1e-3)


@pytest.mark.parametrize(("refine", "expected"), [(0, 64.9628006), (1, 62.0703679)])
def test_spe10_bottom_layer(make_case, public_data, refine, expected):
    scale = {"file": str(public_data / "grids" / "spe10_layer85.csv"), "column": 1}
    mesh = {"cells": [60, 220], "size": [1200, 2200], "refine": refine}
    medium = {"kind": "affine", "base": 1, "scale": scale}
    model = outflow(make_case, "bottom", "top", mesh=mesh, medium=medium, coarse={"blocks": [6, 22]})
    assert model([])[0] == pytest.approx(expected, rel=1e-3)


def test_spe10_model_1(make_case, public_data):
    grid = {"file": str(public_data / "grids" / "PERM_SPE10MODEL1.INC"), "keyword": "PERMX"}
    mesh, medium = {"cells": [100, 20], "size": [2500, 50]}, {"kind": "affine", "base": 1, "scale": grid}
    model = outflow(make_case, "left", "right", mesh=mesh, medium=medium, coarse={})
    assert model([])[0] == pytest.approx(2.63536042, rel=1e-3)


@pytest.mark.parametrize("name", MESHES)
def test_public_meshes_on_the_defaults(make_case, compare, public_data, name):
    path = public_data / "meshes" / name
    middle = read_mesh(path).bounds.mean(axis=0)
    sides = {"shape": 1, "per": f"x > {middle[0]}", "loguniform": [0.3, 3]}
    medium = {"kind": "affine", "modes": {"sides": sides}}
    assert compare(make_case(mesh={"file": str(path)}, medium=medium, coarse={}, surrogate={}))[0] <= 1e-3
