"""The fans of cells around a node. Two cells are in one fan if facets that hold the node lead between them.

A node has one fan, unless cells meet there in a corner or an edge alone.
"""

from functools import cache

import numpy as np

from stomsfem_fx.arrays import Bools, Ints
from stomsfem_fx.geometry.facets import cells_touching, set_keys
from stomsfem_fx.geometry.topology import components


def fans(cells: Ints, local: Ints, suspects: Bools) -> Ints | None:
    """(cells, vertices): the number of each corner's fan among those of its node. None if all would be 0.

    ``local`` holds the facets of the reference cell. Only the nodes among ``suspects`` are looked at.
    """
    near = cells_touching(cells, suspects)
    nodes = cells[near].ravel()
    is_suspect = suspects[nodes]
    cell, facet = np.nonzero(is_suspect.reshape(-1, cells.shape[1])[:, local].any(axis=2))
    corners = (cell[:, None] * cells.shape[1] + local[facet]).astype(np.int32)
    corners = np.take_along_axis(corners, nodes[corners].argsort(axis=1), axis=1)
    keys = set_keys(nodes[corners])
    order = np.argsort(keys, kind="stable")
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    labels = components(len(nodes), corners[order[shared]].ravel(), corners[order[shared + 1]].ravel())
    _, first, fan_of = np.unique(labels[is_suspect], return_index=True, return_inverse=True)
    owners = nodes[is_suspect][first]
    order = np.argsort(owners, kind="stable")
    ranks = np.empty(len(owners), dtype=np.int32)
    ranks[order] = np.arange(len(owners)) - np.searchsorted(owners[order], owners[order])
    if not ranks.any():
        return None
    numbers = np.zeros(cells.shape, dtype=np.int32)
    cell, vertex = np.divmod(np.flatnonzero(is_suspect), cells.shape[1])
    numbers[near[cell], vertex] = ranks[fan_of]
    return numbers


def voxel_fans(kept: Bools) -> Ints | None:
    """`fans` for the kept squares or cubes of a grid indexed [z, y, x], by looking up each node's pattern."""
    table, padded = _fans_of_patterns(kept.ndim), np.pad(kept, 1).view(np.uint8)
    steps = list(np.ndindex((2,) * kept.ndim))
    patterns = np.zeros(np.add(kept.shape, 1), dtype=np.uint8)
    for place, step in enumerate(steps):
        patterns |= padded[_window(step, patterns.shape)] << place
    if not table.any(axis=0)[patterns].any():
        return None
    # Seen from its vertex v, a cell lies at the opposite place.
    return np.column_stack(
        [table[-1 - vertex][patterns[_window(step, kept.shape)][kept]] for vertex, step in enumerate(steps)]
    )


def _window(start: tuple[int, ...], shape: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(first, first + size) for first, size in zip(start, shape, strict=True))


@cache
def _fans_of_patterns(dim: int) -> Ints:
    """(places, patterns): the fan of the cell at each place around a node. Bit p says if p has a cell."""
    from scipy import ndimage

    places = np.arange(2**dim)
    patterns = (np.arange(2 ** len(places))[:, None] >> places) & 1
    labels = [ndimage.label(pattern.reshape((2,) * dim))[0].ravel() for pattern in patterns]
    return (np.column_stack(labels) - 1).clip(0).astype(np.int8)
