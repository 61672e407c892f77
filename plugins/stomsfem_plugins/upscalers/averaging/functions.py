"""The coarse finite element functions, at the fine nodes."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from stomsfem_fx.geometry import Blocks, tensor_hats
from stomsfem_fx.interfaces import Floats

_ROUND_OFF = 1e-9
"""A shape function below this is zero, so that a node on a block's side couples to nothing across it."""


def coarse_functions(blocks: Blocks) -> csr_array:
    """(nodes, functions): a partition of unity that holds all linear functions.

    Blocks that are the cells of a coarse mesh get its shape functions. Any others get those of a
    Cartesian grid of about their size, laid over the mesh.
    """
    if blocks.coarse is None or blocks.boxes is not None:
        hats = tensor_hats(_grid_lines(blocks), blocks.mesh.points)
        return _parted(hats, blocks) if blocks.mesh.is_cut_from_one_piece else hats
    coarse, points = blocks.coarse, blocks.mesh.points
    columns = np.empty((len(points), coarse.cells.shape[1]), int)
    values = np.empty(columns.shape)
    for block, vertices in enumerate(coarse.cells):
        nodes = blocks.nodes(block)
        columns[nodes], values[nodes] = vertices, coarse.shape_values(block, points[nodes])
    node, corner = np.nonzero(values > _ROUND_OFF)
    return csr_array((values[node, corner], (node, columns[node, corner])))


def _parted(hats: csr_array, blocks: Blocks) -> csr_array:
    """A hat that reaches across a wall of inactive cells would conduct, so each side gets its own."""
    block, node = blocks.incidence.nonzero()
    numbered = csr_array((np.arange(hats.nnz) + 1, hats.indices, hats.indptr), hats.shape)[node].tocoo()
    # Two entries of a hat are joined if their nodes lie in one block.
    joints = np.unique(
        block[numbered.row].astype(np.int64) * hats.shape[1] + numbered.col, return_inverse=True
    )[1]
    size = hats.nnz + joints.max() + 1
    graph = csr_array((np.ones(len(joints), bool), (numbered.data - 1, hats.nnz + joints)), (size, size))
    pieces = connected_components(graph, directed=False)[1][: hats.nnz]
    columns = np.unique(hats.indices.astype(np.int64) * size + pieces, return_inverse=True)[1]
    return csr_array((hats.data, columns, hats.indptr), (hats.shape[0], columns.max() + 1))


def _grid_lines(blocks: Blocks) -> list[Floats]:
    mesh = blocks.mesh
    extents = np.ptp(mesh.bounds, axis=0)
    width = np.median(blocks.sums(mesh.volumes)) ** (1 / mesh.dim)
    counts = blocks.boxes or np.maximum(np.round(extents / width), 1).astype(int).tolist()
    shares = [np.linspace(0, 1, count + 1) for count in counts]
    if mesh.edges is not None:  # the lines follow the sides of cells, as blocks do
        return [
            edges[np.unique(np.ceil(own * (len(edges) - 1) - 0.5 - _ROUND_OFF)).astype(int)]
            for own, edges in zip(shares, mesh.edges, strict=True)
        ]
    return [start + extent * own for start, extent, own in zip(mesh.bounds[0], extents, shares, strict=True)]
