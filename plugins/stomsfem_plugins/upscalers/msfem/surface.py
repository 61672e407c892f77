"""The boundary of a region, and the lower-dimensional problems on it that give oscillatory values."""

from itertools import combinations
from math import factorial

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.interfaces import Bools, Floats, Ints

_BENT = 1e-8  # squared angle between facets that counts as a corner
# In 3D the edges' problems come before the faces'. One symmetric system does both, to this many digits,
# if the edges conduct this much better.
_EDGES_FIRST = 1e10
# The facet's corners as simplices. A quadrilateral is split both ways, so that it favours no diagonal.
_SIMPLICES = {2: [[0, 1]], 3: [[0, 1, 2]], 4: [[0, 1, 2], [1, 2, 3], [0, 1, 3], [0, 2, 3]]}
_SIDES = {3: [[0, 1], [0, 2], [1, 2]], 4: [[0, 1], [0, 2], [1, 3], [2, 3]]}

type Graph = tuple[Ints, Ints, Floats]
"""Node pairs, the cell of each, and its conductance for kappa = 1."""


def oscillatory_graph(
    facets: Ints, cells: Ints, points: Floats, straightened: Floats, tensors: Floats, pinned: Bools
) -> tuple[Graph, Ints]:
    """The graph of -div(kappa grad u) = 0 along the surface ``facets``, and the nodes that keep given values.

    Values are given at the ``pinned`` nodes and at the surface's corners, as the coordinates
    ``straightened`` show them. They spread along its straight edges, and from there over its flat faces,
    under the mean conductivity of the ``cells`` that adjoin them. So a jagged stretch keeps its values.
    """
    dim = points.shape[1]
    spread, freedom = _flatness(facets, straightened)
    if straightened is not points:
        # On a warped face, linear functions do not solve the face's problem.
        freedom[(freedom == 2) & (_flatness(facets, points)[1] < 2)] = 0
    freedom[pinned] = 0

    faces = facets[(freedom[facets] == dim - 1).any(axis=1)]
    graphs = [_laplacian(faces, cells, points, tensors)]
    if dim == 3:
        sides = np.unique(np.sort(facets[:, _SIDES[facets.shape[1]]].reshape(-1, 2), axis=1), axis=0)
        tangents = np.diff(straightened[sides], axis=1)[:, 0]
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
        along = np.einsum("si,seij,sj->se", tangents, spread[sides], tangents) < _BENT
        creases = sides[(along & (freedom[sides] == 1)).any(axis=1)]
        pairs, owners, weights = _laplacian(creases, cells, points, tensors)
        graphs.append((pairs, owners, weights * _EDGES_FIRST * np.ptp(points, axis=0).max()))
    pairs, owners, weights = (np.concatenate(column) for column in zip(*graphs, strict=True))
    nodes = np.unique(pairs)
    return (pairs, owners, weights), nodes[freedom[nodes] == 0]


def _flatness(facets: Ints, points: Floats) -> tuple[Floats, Ints]:
    """At each node, the sum of n n' over its facets' normals, and how many directions lie in them all."""
    dim = points.shape[1]
    spread = np.zeros((len(points), dim, dim))
    for corners in _SIMPLICES[facets.shape[1]][:2]:
        sides = points[facets[:, corners[1:]]] - points[facets[:, corners[:1]]]
        normals = sides[:, 0, ::-1] * [1, -1] if dim == 2 else np.cross(sides[:, 0], sides[:, 1])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        np.add.at(spread, facets, (normals[:, :, None] * normals[:, None, :])[:, None])
    on_surface = np.unique(facets)
    freedom = np.zeros(len(points), dtype=int)
    freedom[on_surface] = (np.linalg.eigvalsh(spread[on_surface]) < _BENT).sum(axis=1)
    return spread, freedom


def _laplacian(pieces: Ints, cells: Ints, points: Floats, tensors: Floats) -> Graph:
    """Linear elements on segments, triangles or quadrilaterals, once for each cell that adjoins them."""
    shared = (_incidence(pieces, len(points)) @ _incidence(cells, len(points)).T).tocoo()
    piece, cell = (index[shared.data == pieces.shape[1]] for index in shared.coords)
    share = 1 / np.bincount(piece)[piece] / (2 if pieces.shape[1] == 4 else 1)
    pairs, owners, weights = [], [], []
    for corners in _SIMPLICES[pieces.shape[1]]:
        simplices = pieces[piece][:, corners]
        sides = points[simplices[:, 1:]] - points[simplices[:, :1]]
        metric = sides @ sides.mT
        gradients = np.linalg.solve(metric, sides)
        gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
        measure = share * np.sqrt(np.linalg.det(metric)) / factorial(len(corners) - 1)
        stiffness = measure[:, None, None] * (gradients @ tensors[cell] @ gradients.mT)
        for i, j in combinations(range(len(corners)), 2):
            coupled = np.abs(stiffness[:, i, j]) > 1e-10 * np.minimum(stiffness[:, i, i], stiffness[:, j, j])
            pairs.append(simplices[coupled][:, [i, j]])
            owners.append(cell[coupled])
            weights.append(-stiffness[coupled, i, j])
    # The two splits of a quadrilateral give each of its sides twice.
    keys = np.column_stack([np.concatenate(owners), np.sort(np.concatenate(pairs), axis=1)])
    distinct, position = np.unique(keys, axis=0, return_inverse=True)
    return (
        distinct[:, 1:],
        distinct[:, 0],
        np.bincount(position.ravel(), np.concatenate(weights), len(distinct)),
    )


def _incidence(rows: Ints, nodes: int) -> csr_array:
    starts = np.arange(len(rows) + 1) * rows.shape[1]
    return csr_array((np.ones(rows.size, dtype=np.int8), rows.ravel(), starts), shape=(len(rows), nodes))
