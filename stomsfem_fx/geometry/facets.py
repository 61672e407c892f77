"""The facets of cells that are given by their nodes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Bools, Ints


class Facets(NamedTuple):
    """Distinct facets, each as the first cell that has it numbers it."""

    nodes: Ints
    """(facets, vertices), in Basix's order"""
    cells: Ints
    """(facets,) the first cell that has each"""
    other_cells: Ints
    """(facets,) the cell on the other side, or -1 on the boundary"""

    def select(self, chosen: Bools | Ints) -> Facets:
        """The facets that a mask or a list of indices picks."""
        return Facets(self.nodes[chosen], self.cells[chosen], self.other_cells[chosen])


def set_keys(rows: Ints) -> Ints:
    """One integer for each row, equal for rows that hold the same nodes in any order."""
    base = int(rows.max(initial=0)) + 1
    if rows.shape[1] == 2:
        return np.minimum(*rows.T).astype(np.int64) * base + np.maximum(*rows.T)
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def find_sets(rows: Ints, table: Ints) -> Ints:
    """For each row, the row of ``table`` with the same nodes, or -1."""
    if not len(table):
        return np.full(len(rows), -1)
    keys = set_keys(np.concatenate([table, rows]))
    known, wanted = keys[: len(table)], keys[len(table) :]
    order = np.argsort(known, kind="stable")
    found = order[np.searchsorted(known, wanted, sorter=order).clip(max=len(table) - 1)]
    return np.where(known[found] == wanted, found, -1)


def facets_among(vertices: Ints, local: Ints, chosen: Bools | None = None) -> Facets:
    """The facets whose nodes are all ``chosen``; by default every facet.

    ``vertices`` holds each cell's nodes, and ``local`` the facets of the reference cell.
    """
    if chosen is None:
        nodes = vertices[:, local].reshape(-1, local.shape[1])
        cells: Ints = np.repeat(np.arange(len(vertices), dtype=np.int32), len(local))
    else:
        near = cells_touching(vertices, chosen)
        index, facet = np.nonzero(chosen[vertices[near]][:, local].all(axis=2))
        cells = near[index]
        nodes = vertices[cells[:, None], local[facet]]
    keys = set_keys(nodes)
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    shared = np.diff(starts, append=len(keys)) > 1
    other_cells = np.full(len(starts), -1, dtype=np.int32)
    other_cells[shared] = cells[order[starts[shared] + 1]]
    return Facets(nodes[order[starts]], cells[order[starts]], other_cells)


def cells_touching(vertices: Ints, chosen: Bools) -> Ints:
    """The sorted cells that have at least one ``chosen`` node."""
    touching = np.zeros(len(vertices), dtype=bool)
    for vertex in vertices.T:
        touching |= chosen[vertex]
    return np.flatnonzero(touching).astype(np.int32)


def outer_facets(cells: Ints, reference_facets: Ints) -> Ints:
    """The (facets, vertices) nodes of the facets that only one of the cells has.

    ``cells`` is (cells, vertices), and ``reference_facets`` is ``mesh.reference.facets``: the vertices of
    each facet of one cell.
    """
    facets = cells[:, reference_facets].reshape(-1, reference_facets.shape[1])
    ordered = np.sort(facets, axis=1)
    order = np.lexsort(ordered.T)
    differs = np.diff(ordered[order], axis=0, prepend=-1, append=-1).any(axis=1)
    return facets[np.sort(order[differs[:-1] & differs[1:]])]
