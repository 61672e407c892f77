"""Blocks, their coarse mesh, and oversampling."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from stomsfem_fx.case import CoarseSpec, MeshSpec
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry import Mesh, box_mesh, build_blocks, refine
from stomsfem_fx.geometry.subset import keep_cells
from stomsfem_fx.geometry.topology import connected_parts
from stomsfem_fx.io.meshes import build_mesh, read_mesh


def as_unstructured(mesh):
    return Mesh(mesh.points, mesh.cells, mesh.cell_type)


def test_cells_nodes_and_neighbours(bent):
    mesh = refine(bent, 1)
    blocks = build_blocks(mesh, CoarseSpec(parts=7))
    assert len(blocks) == 7
    assert blocks.coarse is None and "from_mesh" in blocks.why_not_coarse
    nodes = [set(mesh.cells[blocks.labels == b].ravel()) for b in range(7)]
    for b in range(7):
        assert np.array_equal(blocks.cells(b), np.flatnonzero(blocks.labels == b))
        assert blocks.nodes(b).tolist() == sorted(nodes[b])
        assert blocks.neighbours(b).tolist() == [c for c in range(7) if c != b and nodes[b] & nodes[c]]
        assert not connected_parts(keep_cells(mesh, blocks.labels == b)).any()
    assert np.array_equal(blocks.labels, build_blocks(mesh, CoarseSpec(parts=7)).labels)


def test_layers():
    blocks = build_blocks(box_mesh([10, 10]), CoarseSpec(blocks=(5, 5)))
    assert [len(blocks.layers(12, n)) for n in (0, 1, 2, 10**9)] == [1, 9, 25, 25]
    assert blocks.layers(0, 1).tolist() == [0, 1, 5, 6]


def test_translates_have_one_local_numbering(box):
    mesh = refine(box, 2)
    blocks = build_blocks(mesh, CoarseSpec(blocks=box.grid))
    local = [np.searchsorted(blocks.nodes(b), mesh.cells[blocks.cells(b)]) for b in range(len(blocks))]
    assert all(np.array_equal(local[0], other) for other in local)


def assert_conforming_hats(blocks):
    """The coarse functions agree between blocks, are nodal, and reproduce linear functions."""
    mesh, coarse = blocks.mesh, blocks.coarse
    values = np.random.default_rng(0).random(len(coarse.fine_nodes))
    field = np.full(len(mesh.points), np.nan)
    for b, corners in enumerate(coarse.cells):
        nodes = blocks.nodes(b)
        hats = coarse.shape_values(b, mesh.points[nodes])
        assert hats.min() > -1e-10
        assert not (np.abs(field[nodes] - hats @ values[corners]) > 1e-10).any()
        field[nodes] = hats @ values[corners]
        everywhere = coarse.shape_values(b, mesh.points[::7])
        assert np.allclose(everywhere @ coarse.points[corners], mesh.points[::7])
        assert np.allclose(everywhere.sum(axis=1), 1)
    assert np.allclose(field[coarse.fine_nodes], values)


def test_coarse_mesh_from_the_cells_before_refinement(box, bent):
    for mesh in (box, bent):
        blocks = build_blocks(refine(mesh, 2 if mesh.dim == 2 else 1), CoarseSpec(from_mesh=True))
        assert len(blocks) == len(mesh.cells) and blocks.coarse.cell_type == mesh.cell_type
        assert_conforming_hats(blocks)


def test_uneven_cartesian_blocks_are_coarse_cells(cell):
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    blocks = build_blocks(box_mesh([7, 5, 4][:dim], cell=cell), CoarseSpec(blocks=(3, 2, 3)[:dim]))
    assert blocks.counts == (3, 2, 3)[:dim]
    assert_conforming_hats(blocks)


@pytest.mark.parametrize("ratio", [1.5, 2, 3, 100])
def test_a_structured_file_mesh_gets_the_blocks_and_patches_of_a_box(ratio):
    box = box_mesh([12, 10], size=[3, 1])
    fast, general = (build_blocks(mesh, CoarseSpec(blocks=(4, 5))) for mesh in (box, as_unstructured(box)))
    assert np.array_equal(fast.labels, general.labels) and general.counts == (4, 5)
    assert np.array_equal(fast.coarse.cells, general.coarse.cells)
    for b in range(20):
        centre = box.midpoints[fast.cells(b)].mean(axis=0)
        inside = (np.abs(box.midpoints - centre) <= ratio * np.array([0.375, 0.1]) + 1e-9).all(axis=1)
        assert np.array_equal(fast.oversampled(b, ratio), np.flatnonzero(inside))
        assert np.array_equal(general.oversampled(b, ratio), np.flatnonzero(inside))


def test_oversampled_triangles_grow_by_the_square_of_the_ratio(root):
    mesh = refine(read_mesh(root / "meshes" / "l_shape_fault.msh"), 3)
    blocks = build_blocks(mesh, CoarseSpec(from_mesh=True))
    b = np.linalg.norm(mesh.parent.midpoints - [250, 250], axis=1).argmin()
    patch = blocks.oversampled(b, 3)
    assert np.isin(blocks.cells(b), patch).all()
    assert mesh.volumes[patch].sum() / mesh.parent.volumes[b] == pytest.approx(9, rel=0.05)


def test_a_patch_does_not_jump_a_notch():
    mesh = build_mesh(MeshSpec(cells=(12, 24), size=(3, 6), active="not (1 < x < 2 and y > 1)"))
    blocks = build_blocks(mesh, CoarseSpec(blocks=(3, 6)))
    assert len(blocks) == 13 and blocks.counts is None and "5 empty" in blocks.description
    assert_conforming_hats(blocks)
    assert mesh.midpoints[blocks.oversampled(len(blocks) - 1, 5), 0].min() > 2


def test_blocks_that_are_not_coarse_cells_say_why():
    mesh = build_mesh(MeshSpec(cells=(8, 8), active="(x - 0.5)**2 + (y - 0.5)**2 > 0.02"))
    blocks = build_blocks(mesh, CoarseSpec(blocks=(2, 2)))
    assert blocks.coarse is None and "mesh.active" in blocks.why_not_coarse
    with pytest.raises(InputError, match="oversampling needs"):
        blocks.oversampled(0, 2)


def test_a_block_in_two_pieces_is_split():
    mesh = build_mesh(MeshSpec(cells=(10, 10), active="not (0.4 < x < 0.6 and y > 0.2)"))
    assert np.bincount(build_blocks(mesh, CoarseSpec(blocks=(1, 2))).labels).tolist() == [44, 20, 20]


@given(st.integers(0, 10**6), st.floats(0.3, 0.9), st.integers(1, 14), st.booleans())
def test_blocks_of_any_ragged_mesh_are_connected(seed, share, count, cartesian):
    active = np.random.default_rng(seed).random(144) < share
    mesh = keep_cells(box_mesh([12, 12]), active)
    blocks = build_blocks(mesh, CoarseSpec(blocks=(count, 3)) if cartesian else CoarseSpec(parts=count))
    picture = np.full(144, -1)
    picture[active] = blocks.labels
    assert all(ndimage.label(picture.reshape(12, 12) == b)[1] == 1 for b in range(len(blocks)))


@pytest.mark.parametrize(
    ("cells", "counts"),
    [((400, 400), (20, 20)), ((64, 64, 64), (8, 8, 8)), ((32, 32), (4, 4)), ((1, 1), (1, 1))],
)
def test_automatic_counts(cells, counts):
    blocks = build_blocks(box_mesh(cells), CoarseSpec())
    assert blocks.counts == counts and "automatically" in blocks.description


def test_more_blocks_than_cells(box):
    assert build_blocks(box, CoarseSpec(blocks=(50,) * box.dim)).counts == box.grid
    assert len(build_blocks(as_unstructured(box), CoarseSpec(blocks=(50,) * box.dim))) == len(box.cells)
    with pytest.raises(InputError, match=r"coarse\.parts"):
        build_blocks(box, CoarseSpec(parts=1000))
    with pytest.raises(InputError, match=r"coarse\.blocks"):
        build_blocks(box, CoarseSpec(blocks=(2,) * (5 - box.dim)))
