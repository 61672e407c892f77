"""Fluxes through places that share nodes with other Dirichlet facets."""

from dataclasses import replace

import numpy as np
import pytest

from stomsfem_fx import Study
from stomsfem_fx.fem.facets import facet_integrals
from stomsfem_fx.fem.flux_shares import flux_shares
from stomsfem_fx.geometry import box_mesh

SIDES = ("left", "right", "bottom", "top", "back", "front")
TENSOR = np.array([[3, 1, 0.5], [1, 2, 0.2], [0.5, 0.2, 1]])
FOUR_BY_FOUR = {"blocks": [4, 4]}
SLOPE, LINEAR = np.array([1, -2, 0.5]), "x - 2*y + z/2"


def held(value, *places):
    return {"dirichlet": [{"on": place, "value": value} for place in places or ["boundary"]]}


def fluxes(*places):
    return {f"flux{index}": {"flux": place} for index, place in enumerate(places)}


def values(found):
    return list(found.outputs.values())


def linear_outflows(dim):
    return np.outer(TENSOR[:dim, :dim] @ SLOPE[:dim], [1, -1]).ravel()


def irregular(counts, cell):
    """The unit box, with nodes moved within its sides and within the plane y = 1/2."""
    mesh = box_mesh(counts, cell=cell)
    shifts = np.random.default_rng(0).uniform(-0.2, 0.2, mesh.points.shape) / counts
    return replace(
        mesh, points=mesh.points + shifts * ~np.isclose(np.sin(2 * np.pi * mesh.points), 0), grid=None
    )


def error(points, facets, chosen, density, labels=None):
    """Of the flux through the chosen facets, for a density that is constant on each facet."""
    parts = density[:, None] * facet_integrals(points, facets)
    residuals = np.bincount((facets if labels is None else labels[facets]).ravel(), parts.ravel())
    nodes, weights = flux_shares(points, facets, chosen, labels)
    return abs(weights @ residuals[nodes] - parts[chosen].sum())


def test_a_linear_solution_is_exact_on_every_side(fine, cell, dim):
    mesh, scale = irregular([3, 8, 2][:dim], cell), TENSOR[:dim, :dim].tolist()
    found = fine(mesh, held(LINEAR), fluxes(*SIDES[: 2 * dim]), scale=scale)
    np.testing.assert_allclose(values(found), linear_outflows(dim), atol=1e-11)


@pytest.mark.parametrize("shear", [0.5, 2])
def test_acute_and_obtuse_corners(fine, cell, dim, shear):
    mesh = irregular([4, 3, 3][:dim], cell)
    mesh.points[:, 0] += shear * mesh.points[:, 1]
    places = f"near(x, {shear}*y)", "near(y, 0)"
    found = fine(mesh, held("x - 2*y"), fluxes(*places))
    np.testing.assert_allclose(values(found), [1 + 2 * shear, -2], atol=1e-11)


def test_a_re_entrant_corner(fine, cell, dim):
    mesh = {"cells": [4, 6, 2][:dim], "cell": cell, "active": "x < 0.5 or y < 0.5"}
    places = "near(x, 0.5) and y > 0.49", "near(y, 0.5) and x > 0.49"
    np.testing.assert_allclose(values(fine(mesh, held(LINEAR), fluxes(*places))), [-0.5, 1], atol=1e-11)


def test_a_side_one_cell_wide_gets_what_its_neighbours_leave(fine):
    found = fine({"cells": [5, 1]}, held(LINEAR), fluxes("left", "top"))
    np.testing.assert_allclose(values(found), [1, 2], atol=1e-12)


LAYERS, PARTS = "1 + 99*(y > 0.5)", fluxes("near(x, 0) and y < 0.501", "near(x, 0) and y > 0.499")


def test_each_layers_part_of_a_side(fine, cell, dim):
    found = fine(irregular([2, 4, 3][:dim], cell), held("x", "left", "right"), PARTS, base=LAYERS)
    np.testing.assert_allclose(values(found), [0.5, 50], rtol=1e-11)


def test_layers_that_reach_corners_and_edges(fine, cell, dim):
    def miss(count):
        found = fine({"cells": [count] * dim, "cell": cell}, held("x"), PARTS, base=LAYERS)
        assert sum(values(found)) == pytest.approx(50.5, rel=1e-11)
        return abs(values(found)[0] - 0.5)

    assert miss(8) < miss(4) / 3.9 if cell == "tetrahedron" else miss(4) < 1e-11


def test_a_smooth_solution_converges_with_second_order(fine, cell, dim):
    def miss(count):
        places = "left", "near(y, 1) and x < 0.501"
        found = fine({"cells": [count] * dim, "cell": cell}, held("exp(x)*sin(y + 1)"), fluxes(*places))
        return np.abs(np.subtract(values(found), [np.cos(1) - np.cos(2), (1 - np.exp(0.5)) * np.cos(2)]))

    assert (miss(16) < miss(8) / 3).all(), "first order would give 2"


def test_any_tiling_adds_up_with_bounded_weights(cell, dim):
    mesh, random = box_mesh([6] * dim, cell=cell), np.random.default_rng(1)
    wildly_graded = np.cumsum(1e4 ** random.random(7))[np.rint(6 * mesh.points).astype(int)]
    facets = np.concatenate([mesh.boundary_facets, mesh.facets(np.isclose(mesh.points[:, 0], 0.5)).nodes])
    place = random.integers(4, size=len(facets))
    weights = np.array([flux_shares(wildly_graded, facets, place == index)[1] for index in range(4)])
    np.testing.assert_allclose(weights.sum(axis=0), 1, atol=1e-13)
    assert np.abs(weights).max() < 10


def test_weights_far_from_a_shared_node_are_exactly_one_or_zero(cell, dim):
    mesh = irregular([6, 6, 6][:dim], cell)
    x = mesh.points[mesh.boundary_facets, 0].mean(axis=1)
    nodes, weights = flux_shares(mesh.points, mesh.boundary_facets, x < 0.5)
    far = np.abs(mesh.points[nodes, 0] - 0.5) > 0.4
    np.testing.assert_array_equal(weights[far], mesh.points[nodes[far], 0] < 0.5)
    ends = (x == 0) | (x == 1)
    nodes, weights = flux_shares(mesh.points, mesh.boundary_facets[ends], x[ends] == 0)
    assert weights.tobytes() == (1.0 * (mesh.points[nodes, 0] == 0)).tobytes()


def test_labels_join_a_periodic_side_to_itself(cell, dim):
    mesh = box_mesh([2, 6, 3][:dim], cell=cell)
    facets = mesh.facets(mesh.points[:, 0] == 0).nodes
    wrapped = np.round(mesh.points, 9) % [2, 1, 1][:dim]
    labels = 3 * np.unique(wrapped, axis=0, return_inverse=True)[1]
    layer = mesh.points[facets, 1].mean(axis=1) < 1 / 3
    assert error(mesh.points, facets, layer, np.where(layer, 10.0, 1.0), labels) < 1e-13


@pytest.mark.parametrize("count", [8, 64])
def test_the_cap_of_a_curved_side(count):
    angles = np.linspace(0, np.pi, count + 1)
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [[0, 0]]])
    facets = np.column_stack([np.arange(count + 2), np.roll(np.arange(count + 2), -1)])
    cap = np.arange(count + 2) >= count
    density = np.where(cap, -1, np.sin(np.pi * (np.arange(count + 2) + 0.5) / count))
    assert error(points, facets, cap, density) < (np.pi / count) ** 2


def upscaled(upscaler, mesh, coarse, load, outputs, **medium):
    case = {
        "mesh": mesh,
        "coarse": coarse,
        "medium": {"kind": "affine", "base": 1} | medium,
        "upscaler": {"name": upscaler},
        "surrogate": {"name": "direct"},
        "loads": {"default": load},
        "outputs": outputs,
    }
    return Study(case).build()([])


def test_msfem_shares_its_coarse_vertices(cell, dim):
    mesh = {"cells": [3, 2, 2][:dim], "cell": cell, "refine": 2}
    outputs = fluxes(*SIDES[: 2 * dim], "near(y, 0) and x < 0.42")
    found = upscaled(
        "msfem", mesh, {"from_mesh": True}, held(LINEAR), outputs, scale=TENSOR[:dim, :dim].tolist()
    )
    expected = linear_outflows(dim)
    np.testing.assert_allclose(found, [*expected, expected[2] * 5 / 12], atol=1e-10)


def test_msfem_gives_each_layers_flux():
    outputs = fluxes("near(x, 0) and y < 0.501", "top")
    found = upscaled("msfem", {"cells": [8, 8]}, FOUR_BY_FOUR, held("x"), outputs, base=LAYERS)
    np.testing.assert_allclose(found, [0.5, 0], atol=1e-10)


def test_msfem_with_blocks_of_one_cell_has_the_fine_flux(fine):
    arguments = held("exp(x)*sin(y)"), fluxes("left", "top")
    expected = values(fine({"cells": [4, 4]}, *arguments))
    np.testing.assert_allclose(upscaled("msfem", {"cells": [4, 4]}, FOUR_BY_FOUR, *arguments), expected)


@pytest.mark.parametrize("upscaler", ["gmsfem", "averaging", "spectral"])
def test_other_upscalers_keep_the_fine_weights(upscaler):
    found = upscaled(upscaler, {"cells": [16, 16]}, FOUR_BY_FOUR, held("x"), fluxes("left", "top"))
    np.testing.assert_allclose(found, [1, 0], atol=1e-3)  # their own error; sharing by measure is 3% off
