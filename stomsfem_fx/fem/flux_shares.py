"""How much of each node's residual crosses some of the facets around it.

A node's residual is the integral of the flux density times its shape function, over all its facets. The
density jumps at corners and where kappa does, so sharing the residual by measure would be of first order
only. The densities at the neighbouring nodes tell the size of the jump.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.fem.facets import facet_integrals
from stomsfem_fx.geometry.facets import set_keys

_FLAT = np.cos(np.radians(20))
"""A gentler bend is no crease, so that a curved side of more than 18 facets a turn has inner nodes."""
_REACH = 3
"""Edges to the nearest inner node: two from the corner of a face, and three from an acute one."""
_LEVERAGE = 4
"""The most weight that a cut puts on a neighbour. Only triangles beside far larger ones would get more."""
_OBLIQUE = np.array([1, np.e, np.pi])
"""A direction to which no ridge of a regular mesh is perpendicular."""

# By a facet's number of vertices: those of each ridge, where it meets the next facet, and those facing them.
_RIDGES = {2: [[0], [1]], 3: [[1, 2], [0, 2], [0, 1]], 4: [[0, 1], [0, 2], [1, 3], [2, 3]]}
_FACING = {2: [[1], [0]], 3: [[0, 0], [1, 1], [2, 2]], 4: [[2, 3], [1, 3], [0, 2], [0, 1]]}


def flux_shares(
    points: Floats, facets: Ints, chosen: Bools | Floats, labels: Ints | None = None
) -> tuple[Ints, Floats]:
    """The sorted nodes of ``facets``, and weights of their residuals that give the ``chosen`` facets' flux.

    ``facets`` are all the distinct facets that an unknown flux crosses. Nodes with equal ``labels``, such as
    periodic images, are one node, and the labels are then returned in place of nodes. A number in
    ``chosen`` is the fraction of that facet's flux that counts.

    The weights are additive in ``chosen``, so the fluxes through places that tile the facets add up to the
    total. They are exactly 1 and 0 if no node has both chosen and other facets.
    """
    nodes, numbers = np.unique(facets if labels is None else labels[facets], return_inverse=True)
    numbers = numbers.reshape(facets.shape)
    weights = np.zeros(len(nodes))
    weights[numbers] = chosen[:, None]
    if (weights[numbers] == chosen[:, None]).all():
        return nodes, weights
    sectors = _Sectors(points, facets, numbers)
    return nodes, sectors.node_weights(sectors.weights(chosen))


class _Sectors:
    """The facets around each node, divided at creases: a cube's corner has three sectors, an inner node one.

    A node's residual is shared among its sectors, and a sector's among its facets. A *tip* is one vertex of
    one facet, and is numbered as in ``facets.ravel()``.
    """

    def __init__(self, points: Floats, facets: Ints, numbers: Ints) -> None:
        self._width = facets.shape[1]
        corners = points[facets]
        self._to_centre = (corners.mean(axis=1, keepdims=True) - corners).reshape(facets.size, -1)
        self._tip_measure = facet_integrals(points, facets).ravel()
        self._joined, self._facing, self._across = _flat_joints(points[facets.ravel()], numbers)
        links = _ones(self._joined[0], self._joined[1], (facets.size, facets.size))
        self._count, self._of_tip = connected_components(links, directed=False)
        self._measure = np.bincount(self._of_tip, self._tip_measure)
        self._node = np.empty(self._count, dtype=int)
        self._node[self._of_tip] = numbers.ravel()

    def weights(self, chosen: Bools | Floats) -> Floats:
        """Of the sectors' residuals, for the flux through the chosen facets.

        If a straight cut parts a sector into measures a and b with densities p and q, the first part's flux
        is its share by measure plus (p - q) a b / (a + b). The vertices facing the cut give p and q.
        """
        inside = np.repeat(chosen, self._width).astype(float)
        weights = np.bincount(self._of_tip, self._tip_measure * inside) / self._measure
        signs = inside[self._joined[0]] - inside[self._joined[1]]
        cuts = np.flatnonzero(signs)
        sectors = self._of_tip[self._joined[0]]
        closed = np.bincount(sectors, minlength=self._count) == np.bincount(self._of_tip)
        sectors = sectors[cuts]
        cut, tip = _ones(self._of_tip, np.arange(len(inside)), (self._count, len(inside)))[sectors].nonzero()
        ahead = np.vecdot(self._to_centre[tip], self._across[cuts[cut]]) > 0
        part = np.bincount(cut, self._tip_measure[tip] * ahead, len(cuts))
        moved = part * (1 - part / self._measure[sectors])
        moved[closed[sectors]] /= 2  # a cut through a closed fan of facets follows two of its edges
        facing = self._of_tip[self._facing[:, cuts]]
        moved = signs[cuts] * np.minimum(moved, _LEVERAGE * self._measure[facing].min(axis=0))
        first, second = (np.bincount(row, moved, self._count) for row in facing)
        return weights + (first - second) / self._measure

    def node_weights(self, weights: Floats) -> Floats:
        """The same flux from the nodes' residuals, given the weights of the sectors'.

        A sector gets its measure times the density at the nearest inner nodes. What this leaves of the node's
        residual goes by measure to the sectors that have no inner node in reach, or else to all.
        """
        nearest = self._nearest_inner()
        pooled = nearest @ self._measure
        blind = pooled == 0
        takers = self._measure * (blind | (np.bincount(self._node, blind) == 0)[self._node])
        own = np.bincount(self._node, takers * weights) / np.bincount(self._node, takers)
        of_density = self._measure * (weights - own[self._node])
        return own + np.bincount(self._node, (of_density / np.where(blind, np.inf, pooled)) @ nearest)

    def _nearest_inner(self) -> csr_array:
        """(sectors, sectors): for each, those of inner nodes of its side that are the fewest edges away."""
        edges = self._of_tip.reshape(-1, self._width)[:, _RIDGES[self._width]].reshape(-1, 2)
        steps = _ones(edges.ravel(), edges[:, ::-1].ravel(), (self._count, self._count))
        nearest = diags_array(1.0 * (np.bincount(self._node) == 1)[self._node], format="csr")
        for _ in range(_REACH):
            nearest += diags_array(1.0 * (nearest.sum(axis=1) == 0)) @ steps @ nearest
        return nearest


def _flat_joints(positions: Floats, numbers: Ints) -> tuple[Ints, Ints, Floats]:
    """The (2, joints) tips of one node that meet at a ridge without a crease, and the tips facing them.

    The last result, (joints, dim), points across the ridge into the first tip's facet.
    """
    width, nodes = numbers.shape[1], numbers.ravel()
    starts = np.arange(0, numbers.size, width)[:, None, None]
    ends, facing = ((starts + table[width]).reshape(numbers.size, -1) for table in (_RIDGES, _FACING))
    order = np.argsort(nodes[ends], axis=1)
    ends, facing = (np.take_along_axis(tips, order, axis=1) for tips in (ends, facing))
    inward = positions[facing[:, 0]] - positions[ends[:, 0]]
    keys = np.unique(set_keys(nodes[ends]), return_inverse=True)[1]
    if width > 2:
        along = positions[ends[:, 1]] - positions[ends[:, 0]]
        # Across two periodic cells, two ridges join the same labels. They run in opposite directions.
        keys = 2 * keys + ((along @ _OBLIQUE > 0) & (nodes[ends[:, 0]] != nodes[ends[:, 1]]))
        inward = inward - along * (np.vecdot(inward, along) / np.vecdot(along, along))[:, None]
    inward = inward / np.linalg.norm(inward, axis=1, keepdims=True)
    _, ridge, counts = np.unique(keys, return_inverse=True, return_counts=True)
    paired = np.flatnonzero(counts[ridge] == 2)  # where more facets meet, each is a side of its own
    pairs = paired[np.argsort(ridge[paired], kind="stable")].reshape(-1, 2).T
    pairs = pairs[:, np.vecdot(*inward[pairs]) < -_FLAT]
    across = np.repeat(inward[pairs[0]] - inward[pairs[1]], ends.shape[1], axis=0)
    return ends[pairs].reshape(2, -1), facing[pairs].reshape(2, -1), across


def _ones(rows: Ints, columns: Ints, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
