"""Periodic cells against laminates, Keller's duality and exact solutions."""

import numpy as np
import pytest

from stomsfem_fx.errors import InputError

UPPER = {2: ["right", "top"], 3: ["near(x, 1)", "near(y, 1)", "near(z, 1)"]}
LOWER = {2: ["left", "bottom"], 3: ["near(x, 0)", "near(y, 0)", "near(z, 0)"]}
ROUGH = "exp(sin(2*pi*(x + y)) + cos(2*pi*x + 1)*sin(4*pi*y))"


@pytest.fixture
def effective(fine):
    """The effective tensor of a unit cell, from the fluxes through its sides."""

    def tensor(mesh, dim=2, **options):
        loads = [(str(axis), {"gradient": list(own)}) for axis, own in enumerate(np.eye(dim))]
        outputs = {side: {"flux": side} for side in LOWER[dim] + UPPER[dim]}
        table = fine(mesh, loads, outputs, equation={"periodic": list("xyz"[:dim])}, **options).table
        np.testing.assert_allclose(table[:, :dim], -table[:, dim:], atol=1e-9)
        return table[:, :dim]

    return tensor


def laminate(normal, values=(1, 9)):
    across = np.outer(normal, normal) / np.dot(normal, normal)
    return np.mean(values) * (np.eye(len(normal)) - across) + across / np.mean(
        np.reciprocal(values, dtype=float)
    )


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("solver", ["direct", "multigrid", "supernodal", "lanes"])
def test_a_laminate_is_exact_however_few_cells_lie_along_it(effective, cell, dim, width, solver):
    mesh = {"cells": [width, 4, width][:dim], "cell": cell}
    found = effective(mesh, dim, base="1 + 8*(abs(y - 0.5) < 0.25)", solver=solver)
    np.testing.assert_allclose(found, laminate([0, 1, 0][:dim]), atol=1e-8)


@pytest.mark.parametrize("solver", ["direct", "lanes"])
def test_a_single_cell_gives_back_its_tensor(effective, cell, dim, solver):
    tensor = np.array([[3, 1, 0.5], [1, 2, -0.3], [0.5, -0.3, 4]])[:dim, :dim]
    found = effective({"cells": [1] * dim, "cell": cell}, dim, scale=tensor.tolist(), solver=solver)
    np.testing.assert_allclose(found, tensor, atol=1e-12)


@pytest.mark.parametrize(("cell", "dim"), [("triangle", 2), ("tetrahedron", 3)])
def test_a_laminate_along_the_cells_diagonals_is_exact(effective, cell, dim):
    found = effective({"cells": [4] * dim, "cell": cell}, dim, base="1 + 8*(sin(2*pi*(x - y)) > 0)")
    np.testing.assert_allclose(found, laminate([1, -1, 0][:dim]), atol=1e-9)


def test_a_smooth_oblique_laminate_converges_at_second_order(effective):
    exact = laminate([1, 1], 2 + np.sin(np.linspace(0, 2 * np.pi, 64, endpoint=False)))
    errors = [effective({"cells": [n, n]}, base="2 + sin(2*pi*(x + y))") - exact for n in (16, 32)]
    np.testing.assert_allclose(errors[0] / errors[1], 4, rtol=0.1)


@pytest.mark.parametrize("kind", ["box", "unstructured"])
def test_kellers_duality_holds_to_second_order(effective, unstructured, kind):
    """In 2D the medium 1 / kappa has the tensor K / det K."""
    errors = []
    for n in (24, 48):
        mesh = {"cells": [n, n]} if kind == "box" else unstructured(n)
        tensor, dual = effective(mesh, base=ROUGH), effective(mesh, base=f"1/{ROUGH}")
        assert abs(tensor[0, 1]) > 0.1
        assert tensor[0, 1] == pytest.approx(tensor[1, 0], rel=1e-9)
        errors.append(np.linalg.norm(dual - tensor / np.linalg.det(tensor)))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


def test_a_hole_has_rayleighs_conductivity_wherever_the_cell_is_cut(effective):
    distances = [("abs(x - 0.5)", "abs(y - 0.5)"), ("(0.5 - abs(x - 0.5))", "(0.5 - abs(y - 0.5))")]
    inside, split = (
        effective({"cells": [80, 80], "active": f"{a}**2 + {b}**2 > 0.0625"}) for a, b in distances
    )
    share = np.pi / 16
    np.testing.assert_allclose(inside, (1 - share) / (1 + share) * np.eye(2), atol=0.012)
    np.testing.assert_allclose(split, inside, atol=1e-9)


def test_a_pore_on_one_side_only_is_not_blamed_on_the_mesher(effective):
    with pytest.raises(InputError, match="other cells are inactive on each"):
        effective({"cells": [8, 8], "active": "hypot(x, y - 0.5) > 0.3"})


@pytest.mark.parametrize("kind", ["dirichlet", "robin"])
def test_one_periodic_axis_with_data_on_the_other_sides(fine, kind):
    """u = 3 x + sin(2 pi x) exp(-2 pi y) + y"""
    u, slope = "(3*x + sin(2*pi*x)*exp(-2*pi*y) + y)", "(1 - 2*pi*sin(2*pi*x)*exp(-2*pi*y))"
    films = [
        {"on": on, "coefficient": 2, "value": f"{u} {sign} {slope}/2"}
        for on, sign in (("bottom", "-"), ("top", "+"))
    ]
    load = {"gradient": [3, 0], kind: films if kind == "robin" else [("boundary", u)]}
    outputs = {side: {"flux": side} for side in ("left", "right", "top")} | {"u": {"point": [0.25, 0.25]}}
    across = 4 - np.exp(-2 * np.pi)
    exact = across, -across, -1, 1 + np.exp(-np.pi / 2)
    coarse, finer = (
        fine({"cells": [n, n]}, load, outputs, equation={"periodic": "x"}).table[0] - exact for n in (32, 64)
    )
    assert (abs(finer) < abs(coarse) / 3.4 + 1e-9).all()


def test_a_periodic_source_gives_the_u_of_mean_zero(fine, unstructured):
    errors = []
    for mesh in map(unstructured, (16, 32)):
        load = {"source": "8*pi**2*sin(2*pi*x + 1)*cos(2*pi*y)", "gradient": [1, -2]}
        found, (x, y) = (
            fine(mesh, load, {"mean": {"mean": 1}}, equation={"periodic": ["x", "y"]}),
            mesh.points.T,
        )
        assert found.outputs["mean"] == pytest.approx(0, abs=1e-12)
        errors.append(np.std(found.u[0] - np.sin(2 * np.pi * x + 1) * np.cos(2 * np.pi * y) - x + 2 * y))
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


def test_the_gradient_is_per_unit_length_wherever_the_cell_lies(fine):
    mesh = {"cells": [3, 2], "size": [6, 0.5], "origin": [5e5, -3], "refine": 1}
    outputs = {side: {"flux": side} for side in ("left", "bottom")}
    found = fine(mesh, {"gradient": [2, -1]}, outputs, equation={"periodic": ["x", "y"]}, base=3)
    np.testing.assert_allclose(found.table[0], [3, -18])
    np.testing.assert_allclose(
        found.u[0], (found.mesh.points - found.mesh.bounds.mean(axis=0)) @ [2, -1], atol=1e-9
    )


@pytest.mark.parametrize("width", [1, 2, 5])
@pytest.mark.parametrize("solver", ["direct", "lanes"])
def test_a_narrow_periodic_strip_is_a_slab(fine, cell, dim, width, solver):
    load = {
        "source": 2,
        "gradient": [0, 3, 0][:dim],
        "dirichlet": [("left", "3*y")],
        "neumann": [("right", 1)],
    }
    outputs = {own: {"flux": own} for own in ("left", "near(y, 0)", "near(y, 1)", "boundary")}
    outputs["inner"] = {"flux": "near(x, 0.5)", "out_of": "x > 0.5"}
    outputs["seam"] = {"flux": "near(y, 0)", "out_of": "x > 0.5"}
    outputs["closed"] = {"flux": "near(x, 0.5) or near(y, 0) or near(y, 1)", "out_of": "x > 0.5"}
    mesh = {"cells": [4, width, width][:dim], "cell": cell}
    found = fine(mesh, load, outputs, solver, {"periodic": list("yz"[: dim - 1])})
    exact = dict(zip(outputs, [3, 3, -3, 2, 2, 1.5, 2], strict=True))
    # Where a periodic side meets another, the split of the flow has the mesh's error.
    is_split_exact = width > 1 and cell in ("quadrilateral", "hexahedron")
    for name in outputs if is_split_exact else ("left", "boundary", "inner", "closed"):
        assert found.outputs[name] == pytest.approx(exact[name]), name


@pytest.mark.parametrize("contrast", [1e-11, 1e11])
@pytest.mark.parametrize("solver", ["direct", "lanes"])
def test_a_laminate_keeps_its_digits_at_high_contrast(fine, contrast, solver):
    outputs = {"side": {"flux": "left"}, "inner": {"flux": "near(x, 0.5)", "out_of": "x > 0.5"}}
    kappa, equation = f"{contrast}**(abs(x - 0.5) < 0.25)", {"periodic": ["x", "y"]}
    found = fine({"cells": [8, 6]}, {"gradient": [1, 0]}, outputs, solver, equation, base=kappa)
    np.testing.assert_allclose(found.table, 2 / (1 + 1 / contrast), rtol=1e-6)


def test_a_well_in_a_periodic_cell_has_the_lattices_u(fine, cell, dim):
    """A square lattice of wells under even recharge: Dietz's shape factor is 30.88."""
    depth = 0.125 if dim == 3 else 1
    load = {"source": 1, "wells": {"name": "w", "at": [0.41, 0.3], "radius": 1e-4, "rate": -depth}}
    mesh, equation = (
        {"cells": [16, 16, 2][:dim], "size": [1, 1, depth][:dim], "cell": cell},
        {"periodic": list("xyz"[:dim])},
    )
    exact = -np.log(4 / (np.exp(np.euler_gamma) * 30.88 * 1e-8)) / (4 * np.pi)
    assert fine(mesh, load, {"w": {"well": "w"}}, equation=equation).outputs["w"] == pytest.approx(
        exact, rel=0.01
    )
