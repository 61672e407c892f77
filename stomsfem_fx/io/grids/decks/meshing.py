"""Joining a reservoir's cells at shared nodes, or saying why they have none."""

import numpy as np

from stomsfem_fx.arrays import Bools, Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.validity import check_cells
from stomsfem_fx.io.grids.decks.corners import Corners, tolerance
from stomsfem_fx.io.grids.decks.reservoir import refuse_cells, sides
from stomsfem_fx.parallel.memory import require_room_for_mesh


def straight_edges(corners: Corners, active: Bools) -> list[Floats] | None:
    """If I, J and K run along x, y and z, the coordinates of the cells' sides, which may fall."""
    # Inactive cells may have any depths, so they count only in layers that have no active ones.
    counted = active | ~active.any(axis=(1, 2), keepdims=True)
    first = counted.reshape(len(counted), -1).argmax(axis=1)
    layers = corners.depths[:, :, :, 0, :, 0].reshape(len(counted), 2, -1)[np.arange(len(counted)), :, first]
    z = np.append(layers[:, 0], layers[-1, 1])
    for place, depths in corners.each():
        if (counted & (np.abs(depths - z[place[0], None, None]) > corners.tolerance)).any():
            return None
    ends = corners.points(np.broadcast_to(z[[0, -1], None, None], (2, *corners.pillars.shape[:2])))
    x, y = ends[0, 0, :, 0], ends[0, :, 0, 1]
    for own, everywhere in ((x, ends[..., 0] - x), (y, ends[..., 1] - y[:, None])):
        steps = np.diff(own) * np.sign(own[-1] - own[0])
        if steps.min() <= 0 or np.abs(everywhere).max() > tolerance(steps, own):
            return None
    return [x, y, z] if (np.diff(z) * np.sign(z[-1] - z[0]) >= 0).all() else None


def hexahedra(corners: Corners, active: Bools) -> Mesh:
    """A mesh of the active cells, in the deck's order, with z as depth."""
    require_room_for_mesh(int(active.sum()), 3, "")
    depths = _node_depths(corners, active)
    numbers = np.arange(depths.size).reshape(depths.shape)
    # Nodes at the same depth of a pillar are one, which joins the cells around a layer of no thickness.
    last_depth, last_number = depths[0].copy(), numbers[0].copy()
    for depth, number in zip(depths[1:], numbers[1:], strict=True):
        np.copyto(number, last_number, where=np.abs(depth - last_depth) <= corners.tolerance)
        np.copyto(last_number, number, where=~np.isnan(depth))
        np.copyto(last_depth, depth, where=~np.isnan(depth))
    vertices = np.stack([numbers[place] for place, _ in corners.each()], axis=-1)
    is_wedge = active & (vertices[..., :4] == vertices[..., 4:]).any(axis=-1)
    refuse_cells(is_wedge, "cell {} pinches out to a wedge, which is no hexahedron")
    used, cells = np.unique(vertices[active], return_inverse=True)
    points = corners.points(depths).reshape(-1, 3)[used]
    mesh = Mesh(points, cells.reshape(-1, 8).astype(np.int32), "hexahedron")
    check_cells(mesh)
    return mesh


def _node_depths(corners: Corners, active: Bools) -> Floats:
    """[K, J, I] of nodes: the depth on which the active cells around each agree, or NaN if there are none."""
    source, slack = corners.source, corners.tolerance
    before, after = sides(2)
    apart = (np.abs(corners.depths[1:, 0] - corners.depths[:-1, 1]) > slack).any(axis=(2, 4))
    cause = f"{source} leaves a gap or an overlap between layers, below cell {{}}"
    refuse_cells(apart & active[before] & active[after], cause)

    nodes = np.full([count + 1 for count in active.shape], np.nan)
    for place, depths in corners.each():
        np.copyto(nodes[place], depths, where=active)
    throw = f"{source} has a fault with throw at cell {{}}, where the faces of neighbours do not meet"
    for place, depths in corners.each():
        refuse_cells(active & (np.abs(nodes[place] - depths) > slack), throw)

    heights = corners.depths[:, 1] - corners.depths[:, 0]
    downward = np.sign(heights.mean(axis=(2, 4))[active].sum())
    twisted = active & (downward * heights < -slack).any(axis=(2, 4))
    refuse_cells(twisted, f"{source} makes cell {{}} twisted: its top and bottom cross")
    # Cells that share no node of the grid can still face each other across a fault.
    out_of_order = downward * nodes < np.fmax.accumulate(downward * nodes, axis=0) - slack
    for place, _ in corners.each():
        refuse_cells(active & out_of_order[place], throw)
    if corners.lacking:
        raise InputError(f"the layers are not flat, and the file has no {corners.lacking[0]} to shape them")
    return nodes
