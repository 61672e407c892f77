"""A well's u against Thiem's solution and mirror images, with the well's row assembled here by SciPy."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse import block_diag, coo_array, diags_array
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay

from stomsfem_fx.errors import InputError
from stomsfem_fx.fem import Discretisation
from stomsfem_fx.fem.wells import complete_well
from stomsfem_fx.geometry import Mesh, box_mesh
from stomsfem_fx.parallel.reporting import log

RADIUS = 0.01
NONE_HELD = np.zeros(0, dtype=int)
SPOTS = {"node": 0j, "edge": 0.5 + 0j, "centre": 0.5 + 0.5j, "anywhere": 0.23 - 0.36j, "by a node": 0.004j}


def plan(mesh):
    return mesh.points[:, 0] + 1j * mesh.points[:, 1]


def square(cell, counts=(12, 12), layers=2, depth=1.0):
    """12 wide, about the origin."""
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    return box_mesh([*counts, layers][:dim], [12, 12, depth][:dim], [-6, -6, 0][:dim], cell)


def rim(mesh):
    return np.flatnonzero(np.abs(mesh.points[:, :2]).max(axis=1) > 6 - 1e-9)


def moved(mesh, points):
    return Mesh(points, mesh.cells, mesh.cell_type)


def shaken(mesh, by):
    inner = (mesh.points > mesh.bounds[0] + 1e-9) & (mesh.points < mesh.bounds[1] - 1e-9)
    return moved(mesh, mesh.points + inner * np.random.default_rng(3).uniform(-by, by, mesh.points.shape))


def part(mesh, kept):
    nodes, cells = np.unique(mesh.cells[kept], return_inverse=True)
    return Mesh(mesh.points[nodes], cells, mesh.cell_type)


def complete(mesh, at=(0.2, 0.3), radius=RADIUS, screen=None, held=NONE_HELD):
    return complete_well(Discretisation(mesh, np.ones(len(mesh.cells))), at, radius, screen, held, "well")


def inject(mesh, at, held, values, radius=RADIUS, scale=None, kappa=None, screen=None):
    """A unit rate into the well at the complex position ``at``."""
    count, size = len(mesh.cells), len(mesh.points)
    fem = Discretisation(mesh, np.ones(count) if scale is None else scale)
    kappa = np.ones(count) if kappa is None else kappa
    cells, weights, conductances = complete_well(fem, [at.real, at.imag], radius, screen, held, "well")
    assert len(set(cells)) == len(cells)
    assert (np.isfinite(conductances) & (conductances > 0)).all()
    np.testing.assert_allclose(weights.sum(axis=1), 1)

    columns = np.column_stack([mesh.cells[cells], np.full(len(cells), size)])
    entries = np.column_stack([-weights, np.ones(len(cells))]).ravel()
    drops = coo_array((entries, (np.indices(columns.shape)[0].ravel(), columns.ravel()))).tocsr()
    rates = diags_array(kappa[cells] * conductances) @ drops
    matrix = (
        block_diag([fem.assemble(np.arange(count), kappa), coo_array((1, 1))]) + drops.T @ rates
    ).tocsr()
    u, load, free = np.zeros(size + 1), np.zeros(size + 1), np.setdiff1d(np.arange(size + 1), held)
    u[held], load[-1] = values, 1
    u[free] = spsolve(matrix[free][:, free].tocsc(), (load - matrix @ u)[free])
    return SimpleNamespace(well=u[-1], u=u[:-1], cells=cells, rates=rates @ u)


def thiem(distance):
    return np.log(6 / distance) / (2 * np.pi)


def thiem_ratio(mesh, at, radius=RADIUS, transmissivity=1.0, **options):
    held = rim(mesh)
    found = inject(mesh, at, held, thiem(abs(plan(mesh)[held] - at)) / transmissivity, radius, **options)
    return found.well * transmissivity / thiem(radius)


@pytest.mark.parametrize("spot", SPOTS)
def test_thiem_holds_anywhere_in_a_cell(cell, spot):
    assert thiem_ratio(square(cell), SPOTS[spot]) == pytest.approx(1, abs=5e-4)


@pytest.mark.parametrize("radius", [1e-6, 0.2, 0.5, 1.0, 2.3])
def test_thiem_holds_for_any_radius_on_distorted_cells(cell, radius):
    assert thiem_ratio(shaken(square(cell), 0.15), 0.1 + 0.03j, radius) == pytest.approx(1, abs=1e-3)


def test_thiem_holds_away_from_the_well(cell):
    mesh, at = square(cell), SPOTS["anywhere"]
    exact = thiem(abs(plan(mesh) - at))
    u = inject(mesh, at, rim(mesh), exact[rim(mesh)]).u
    assert abs(u - exact)[abs(plan(mesh) - at) > 4].max() < 2e-3 * thiem(RADIUS)


def test_thiem_holds_on_stretched_cells_and_thin_layers(cell, dim):
    mesh, depth = square(cell, (12, 120), depth=0.02), 0.02 if dim == 3 else 1
    assert thiem_ratio(mesh, SPOTS["anywhere"], transmissivity=depth) == pytest.approx(1, abs=5e-4)


@pytest.mark.parametrize("power", [0, 1])
def test_thiem_holds_on_unstructured_and_graded_triangles(power):
    points = shaken(square("triangle", (20, 20)), 0.25).points
    points = points * (np.abs(points).max(axis=1, keepdims=True) / 6) ** power
    mesh = Mesh(points, Delaunay(points).simplices, "triangle")
    assert thiem_ratio(mesh, 0.01 + 0.02j, 0.001) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("horizontal", [[[30, 0], [0, 3]], [[10, 2], [2, 1]]])
def test_an_anisotropic_well_has_the_mean_radius_of_its_ellipse(cell, dim, horizontal):
    mesh, at, tensor = square(cell, (24, 24)), SPOTS["anywhere"], np.eye(dim)
    tensor[:2, :2] = horizontal
    strength = np.sqrt(np.linalg.det(horizontal))
    offsets = mesh.points[rim(mesh), :2] - [at.real, at.imag]
    distances = np.sqrt(strength * (offsets @ np.linalg.inv(horizontal) * offsets).sum(axis=1))
    scale = np.array([tensor if tensor[0, 1] else tensor.diagonal()] * len(mesh.cells))
    found = inject(mesh, at, rim(mesh), thiem(distances) / strength, scale=scale)
    radius = RADIUS * np.sqrt(np.linalg.eigvalsh(horizontal) / strength).mean()
    assert found.well == pytest.approx(thiem(radius) / strength, rel=2e-3)


@pytest.mark.parametrize("at", [0.23 - 0.36j, -6 - 6j, -6 + 0.4j])
def test_a_turned_mesh_at_utm_coordinates_has_the_same_completion(cell, at):
    mesh, turn, shift = square(cell), np.exp(0.25j * np.pi), 512345.678 + 6712345.678j
    points, far, there = mesh.points.copy(), plan(mesh) * turn + shift, at * turn + shift
    points[:, 0], points[:, 1] = far.real, far.imag
    expected, found = (
        complete(mesh, [at.real, at.imag]),
        complete(moved(mesh, points), [there.real, there.imag]),
    )
    for one, other in zip(expected, found, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("offset", "left", "below"),
    [(0, 1, 1), (0.3j, 1, 1), (0.3j, 1, -1), (0.2 + 0.3j, -1, 1), (0.6 + 1.3j, -1, -1), (0.2 + 4.4j, 1, 1)],
)
def test_a_well_by_a_corner_sees_its_mirror_images(cell, offset, left, below):
    """The signs are those of the images: -1 in a held side."""
    mesh, corner, offset = square(cell), -6 - 6j, complex(offset)
    images = [(1, offset), (left, -offset.conjugate()), (below, offset.conjugate()), (left * below, -offset)]

    def exact(points):
        return sum(sign * thiem(np.maximum(abs(points - image), RADIUS)) for sign, image in images)

    z = plan(mesh) - corner
    held = np.flatnonzero(
        (z.real == 12) | (z.imag == 12) | ((z.real == 0) & (left < 0)) | ((z.imag == 0) & (below < 0))
    )
    assert inject(mesh, corner + offset, held, exact(z[held])).well == pytest.approx(exact(offset), rel=1e-3)


@pytest.mark.parametrize(("sign", "gap"), [(1, 1.0), (-1, 1.5)])
def test_a_wall_next_to_a_side_is_an_equipotential(sign, gap):
    """Two touching circles act as one of radius pi r / 2, and a circle by a held line has bipolar foci."""
    mesh, at = square("quadrilateral"), -6 + gap * RADIUS + 0.3j
    z = plan(mesh) - (-6 + 0.3j)
    if sign > 0:
        held = np.flatnonzero((z.real == 12) | (abs(mesh.points[:, 1]) == 6))
        values, expected = 2 * thiem(abs(z[held])), 2 * thiem(np.pi / 2 * RADIUS)
    else:
        held, focus = rim(mesh), RADIUS * np.sqrt(gap**2 - 1)
        values, expected = (
            thiem(abs(z[held] - focus)) - thiem(abs(z[held] + focus)),
            np.arccosh(gap) / 2 / np.pi,
        )
    assert inject(mesh, at, held, values).well == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("opening", [np.pi / 4, 5 * np.pi / 4, 3 * np.pi / 2])
def test_the_whole_rate_enters_a_wedge(opening):
    whole = square("triangle")
    mesh = part(whole, np.angle(whole.midpoints @ [1, 1j]) % (2 * np.pi) < opening)
    assert thiem_ratio(mesh, 0j, transmissivity=opening / (2 * np.pi)) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("width", [2.0, 0.1, 0.01])
def test_a_well_in_a_narrow_channel_sees_both_sides(cell, dim, width):
    mesh = box_mesh([12, 1, 1][:dim], [12, width, 1][:dim], [-6, 0, 0][:dim], cell)
    at, radius = 0.3 + 0.3j * width, 1e-3 * width

    def exact(z):
        rows = [np.pi * (z - source) / (2 * width) for source in (at, at.conjugate())]
        rows = [row * np.sign(row.real) for row in rows]  # log |2 sinh|, without overflow
        return -sum(row.real + np.log(abs(1 - np.exp(-2 * row))) for row in rows) / (2 * np.pi)

    found = inject(mesh, at, rim(mesh), exact(plan(mesh)[rim(mesh)]), radius)
    assert found.well == pytest.approx(exact(at + radius), abs=1e-3 * (exact(at + radius) - exact(at + 1)))


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_layers_share_the_rate_by_transmissivity(cell):
    mesh, at = square(cell, layers=4, depth=0.2), SPOTS["anywhere"]
    layer = (mesh.midpoints[:, 2] // 0.05).astype(int)
    kappa, scale = np.array([1, 100, 0.1, 10]), np.array([2, 0.5, 3, 1])
    shares, total = kappa * scale / (kappa @ scale), 0.05 * kappa @ scale
    values = thiem(abs(plan(mesh)[rim(mesh)] - at)) / total
    found = inject(mesh, at, rim(mesh), values, scale=scale[layer], kappa=kappa[layer])
    assert found.well == pytest.approx(thiem(RADIUS) / total, rel=1e-3)
    np.testing.assert_allclose(np.bincount(layer[found.cells], found.rates), shares, rtol=2e-3)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_each_aquifer_has_its_own_boundary_and_anisotropy(cell):
    """Three aquifers with gaps between: one whole, one that ends near the well, and one anisotropic."""
    whole, at = square(cell, layers=5, depth=5.0), 0.2 + 0.3j
    x, _, z = whole.midpoints.T
    mesh = part(whole, (z < 1) | ((z > 2) & (z < 3) & (x > 0)) | (z > 4))
    scale = np.where(mesh.midpoints[:, 2:] > 4, [2, 0.5, 1], 1)
    held = rim(mesh)
    offsets, aquifer = plan(mesh)[held] - at, (mesh.points[held, 2] // 2).astype(int)
    at_wall = np.array([thiem(RADIUS), thiem(RADIUS) + thiem(0.4), thiem(RADIUS * (2**0.5 + 0.5**0.5) / 2)])
    fields = [
        thiem(abs(offsets)),
        thiem(abs(offsets)) + thiem(abs(offsets + 0.4)),
        thiem(np.hypot(offsets.real / 2**0.5, offsets.imag * 2**0.5)),
    ]
    shares = 1 / at_wall / (1 / at_wall).sum()
    found = inject(mesh, at, held, np.choose(aquifer, fields) * shares[aquifer], scale=scale)
    assert found.well == pytest.approx(shares[0] * at_wall[0], rel=1e-3)
    rates = np.bincount((mesh.midpoints[found.cells, 2] // 2).astype(int), found.rates)
    np.testing.assert_allclose(rates, shares, rtol=2e-3)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_screen_opens_only_its_own_aquifer(cell):
    whole = square(cell, layers=3, depth=3.0)
    mesh = part(whole, abs(whole.midpoints[:, 2] - 1.5) > 0.5)
    assert thiem_ratio(mesh, SPOTS["anywhere"], screen=[3, 1.2]) == pytest.approx(1, abs=1e-3)


def test_a_screen_may_end_inside_a_cell():
    mesh = square("hexahedron", layers=4, depth=4.0)
    whole, cut = complete(mesh), complete(mesh, screen=[1.0, 2.25])
    np.testing.assert_array_equal(cut.cells, whole.cells[1:3])
    np.testing.assert_allclose(cut.conductances, whole.conductances[1:3] * [1, 0.25])
    centres = np.einsum("nk,nkd->nd", cut.weights, mesh.points[mesh.cells[cut.cells]])
    np.testing.assert_allclose(centres, [[0.2, 0.3, 1.5], [0.2, 0.3, 2.125]])


def test_a_screen_beyond_the_mesh_is_cut_with_a_warning(monkeypatch):
    mesh, warnings = square("hexahedron"), []
    monkeypatch.setattr(log, "warning", lambda text, *values: warnings.append(text % values))
    whole = complete(mesh, screen=[0, 1])
    assert not warnings
    np.testing.assert_allclose(complete(mesh, screen=[-3, 1]).conductances, whole.conductances)
    assert len(warnings) == 1
    assert warnings[0].startswith("well.z: 75% of the screen")


def test_a_box_and_a_general_mesh_agree(cell):
    mesh = square(cell)
    for one, other in zip(complete(mesh, [0, 6]), complete(replace(mesh, grid=None), [0, 6]), strict=True):
        np.testing.assert_allclose(one, other)


@pytest.mark.parametrize(
    ("cell", "options", "key", "words"),
    [
        ("triangle", {"at": [7, 0]}, "at", "beyond its bounding box"),
        ("hexahedron", {"at": [1e300, 0]}, "at", "beyond its bounding box"),
        ("triangle", {"at": [6.005, 0]}, "at", "outside the mesh"),
        ("tetrahedron", {"at": [3.5, 3.5]}, "at", "in a hole"),
        ("hexahedron", {"at": [0, 0, 0.5]}, "at", "z = "),
        ("triangle", {"at": [np.nan, 0]}, "at", "finite"),
        ("triangle", {"screen": [0, 1]}, "z", "2D"),
        ("hexahedron", {"screen": [1, 2]}, "z", "meets no cell"),
        ("hexahedron", {"screen": [0.3, 0.3]}, "z", "different"),
        ("triangle", {"radius": 0}, "radius", "positive"),
        ("triangle", {"radius": 10}, "radius", "does not fit"),
        ("triangle", {"at": [5.995, 0.2]}, "at", "touches a boundary"),
        ("hexahedron", {"at": [6, 6]}, "at", "touches a boundary"),
    ],
)
def test_bad_wells_are_refused(cell, options, key, words):
    whole = square(cell)
    mesh = part(whole, (abs(whole.midpoints[:, :2] - 3.5) > 0.5).any(axis=1))
    with pytest.raises(InputError, match=words) as error:
        complete(mesh, held=rim(mesh), **options)
    assert error.value.key == f"well.{key}"
