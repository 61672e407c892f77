"""The fine model against published, independently computed and exact values."""

import numpy as np
import pytest

from stomsfem_fx.case import load_case
from stomsfem_fx.fem import Discretisation, FineModel, build_loads
from stomsfem_fx.geometry import Mesh, box_mesh
from stomsfem_fx.io.meshes import build_mesh
from stomsfem_fx.media import build_medium

ZERO = [{"on": "boundary", "value": 0}]
LEFT_TO_RIGHT = {"dirichlet": [{"on": "left", "value": 1}, {"on": "right", "value": 0}]}
OUTFLOW = {"outflow": {"flux": "right"}}


def solve_example(path, values, solver="auto"):
    case = load_case(path)
    mesh = build_mesh(case.mesh)
    medium = build_medium(case.medium, mesh)
    fem = Discretisation(mesh, medium.scale)
    return (
        FineModel(fem, build_loads(case, fem), solver).solve(medium.base + values @ medium.modes).outputs[0]
    )


@pytest.mark.parametrize("solver", ["direct", "multigrid", "supernodal"])
def test_high_contrast_single_solve(root, solver):
    found = solve_example(root / "examples/high_contrast.toml", np.array([0.5] + [1e4] * 13), solver)
    np.testing.assert_allclose(found, [0.02239214685, 0.01457909122], rtol=1e-8)


def test_cookies_at_the_mean(root):
    assert solve_example(root / "examples/cookies.toml", np.full(8, -0.595)) == pytest.approx(
        0.0622825, abs=1e-7
    )


@pytest.mark.parametrize("index", range(5))
def test_aristoff_bangerth(fine, public_data, index):
    folder = public_data / "aristoff_bangerth"
    outputs = {f"z{i}_{j}": {"point": [i / 14, j / 14]} for i in range(1, 14) for j in range(1, 14)}
    kappa = np.loadtxt(folder / f"input.{index}.txt").reshape(8, 8)
    found = fine({"cells": [32, 32]}, {"source": 10, "dirichlet": ZERO}, outputs, base=kappa)
    expected = np.loadtxt(folder / f"output.{index}.z.txt")
    np.testing.assert_allclose(list(found.outputs.values()), expected, rtol=1e-9)


@pytest.mark.parametrize(("refine", "expected"), [(0, 64.9628006), (1, 62.0703679), (2, 60.9794695)])
def test_spe10_layer(fine, public_data, refine, expected):
    mesh = {"cells": [60, 220], "size": [1200, 2200], "refine": refine}
    load = {"dirichlet": [{"on": "bottom", "value": 1}, {"on": "top", "value": 0}]}
    scale = {"file": public_data / "grids/spe10_layer85.csv", "column": 1}
    found = fine(mesh, load, {"outflow": {"flux": "top"}}, scale=scale)
    assert found.outputs["outflow"] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("solver", ["direct", "multigrid", "supernodal"])
@pytest.mark.parametrize(("refine", "expected"), [(0, 2.63536042), (2, 2.60300511)])
def test_spe10_model_1(fine, public_data, refine, expected, solver):
    mesh = {"cells": [100, 20], "size": [2500, 50], "refine": refine}
    base = {"file": public_data / "grids/PERM_SPE10MODEL1.INC", "keyword": "PERMX"}
    found = fine(mesh, LEFT_TO_RIGHT, OUTFLOW, solver, base=base)
    assert found.outputs["outflow"] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("solver", ["direct", "multigrid", "supernodal"])
def test_layers_conduct_as_their_means_at_high_contrast(fine, cell, dim, solver):
    mesh = {"cells": [64, 64] if dim == 2 else [12, 12, 12], "cell": cell}
    layers = "where(floor(4*{0}) % 2 == 0, 1e6, 1)"
    series = fine(
        mesh, LEFT_TO_RIGHT, OUTFLOW | {"inflow": {"flux": "left"}}, solver, base=layers.format("x")
    )
    assert series.outputs["outflow"] == pytest.approx(2 / (1 + 1e-6), rel=1e-11)
    assert series.outputs["inflow"] == pytest.approx(-2 / (1 + 1e-6), rel=1e-8)
    parallel = fine(mesh, LEFT_TO_RIGHT, OUTFLOW, solver, base=layers.format("y"))
    assert parallel.outputs["outflow"] == pytest.approx((1e6 + 1) / 2, rel=1e-11)


def annulus(rings):
    """Radii 1 and 3, on quadrilaterals."""
    strip = box_mesh([rings, 8 * rings])
    radius, angle = (strip.points * [2, 2 * np.pi] + [1, 0])[: -(rings + 1)].T
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    return Mesh(points, strip.cells % len(points), "quadrilateral")


def test_annulus_flux(fine):
    inner, outer = "near(x**2 + y**2, 1)", "near(x**2 + y**2, 9)"
    load = {"dirichlet": [{"on": inner, "value": 1}, {"on": outer, "value": 0}]}
    outputs = {"inner": {"flux": inner}, "outer": {"flux": outer}}
    coarse, finer = (fine(annulus(rings), load, outputs, base=5).outputs for rings in (16, 32))
    exact = 2 * np.pi * 5 / np.log(3)
    assert finer["inner"] == pytest.approx(-finer["outer"], rel=1e-12)
    assert finer["outer"] == pytest.approx(exact, rel=3e-4)
    assert (4 * finer["outer"] - coarse["outer"]) / 3 == pytest.approx(exact, rel=1e-6)


def test_convergence_rates(fine, cell, dim):
    """u = sin(x + 2y + z) under kappa = 1 + x, with the errors integrated by Gauss quadrature."""
    import basix

    slope = np.array([1, 2, 1])[:dim]
    phase = "(x + 2*y + z)"
    load = {
        "source": f"{slope @ slope}*(1 + x)*sin{phase} - cos{phase}",
        "dirichlet": [
            {"on": place, "value": f"sin{phase}"}
            for place in ("left", "bottom", "top", "back", "front")[: 2 * dim - 1]
        ],
        "neumann": [{"on": "right", "value": f"2*cos{phase}"}],
    }
    xi, weights = basix.make_quadrature(basix.CellType[cell], 4)
    sizes, errors = np.array([8, 16, 32] if dim == 2 else [4, 8, 12]), []
    for size in sizes:
        found = fine({"cells": [int(size)] * dim, "cell": cell}, load, base="1 + x")
        mesh = found.mesh
        corners, u = mesh.points[mesh.cells], found.u[0][mesh.cells]
        values, gradients = mesh.reference.values(xi), mesh.reference.gradients(xi)
        jacobians = np.einsum("cvi,qvj->cqji", corners, gradients)
        gradient = np.linalg.solve(jacobians, np.einsum("cv,qvj->cqj", u, gradients)[..., None])[..., 0]
        x, dx = values @ corners, weights * np.abs(np.linalg.det(jacobians))
        l2 = (u @ values.T - np.sin(x @ slope)) ** 2
        energy = (1 + x[..., 0]) * ((gradient - np.cos(x @ slope)[..., None] * slope) ** 2).sum(axis=2)
        errors.append(np.sqrt([np.sum(l2 * dx), np.sum(energy * dx)]))
    rates = -np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    np.testing.assert_allclose(rates, [2, 1], atol=0.05)
