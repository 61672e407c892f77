"""The sources for which each block has a particular solution."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from stomsfem_fx.fem import Discretisation
from stomsfem_fx.interfaces import Bools, Floats, Ints, digest, rounded
from stomsfem_plugins.upscalers.gmsfem.skeleton import Skeleton

_DEPENDENT = 1e-7
"""A source that adds less than this share to the earlier ones gets no particular solution."""
_ROUND_OFF = 1e-11
"""A remainder below this share of its load is noise."""
_ROUGH = 0.2
"""Where more than this share of a load is not linear, its shape matters, and the block pools only with its
like."""


class Interior(NamedTuple):
    """Loads on a block's nodes are measured as ``weights * load``, whose norm is the source's L2 norm."""

    weights: Floats
    """Zero on the skeleton."""
    linear: Floats
    """(nodes, at most 1 + dim): orthonormal, and spanning the weighted loads of 1, x, y and z."""


class Sources:
    """Every block solves for linear sources, and for the rest of a load only where that rest matters."""

    def __init__(self, fem: Discretisation, skeleton: Skeleton, rhs: Floats) -> None:
        self._fem, self._skeleton, self._rhs = fem, skeleton, rhs
        self._blocks = blocks = skeleton.blocks
        self.geometries: list[str] = []
        """Equal for blocks that are translates, with the same nodes on the skeleton."""
        self._interiors: dict[str, Interior] = {}
        for block in range(len(blocks)):
            key = digest(fem.fingerprint(blocks.cells(block)), skeleton.contains[skeleton.nodes_of(block)])
            self.geometries.append(key)
            if key not in self._interiors:
                self._interiors[key] = self._describe(block)

    def unit(self, block: int) -> Floats:
        """(nodes, 1): the load of a constant source with L2 norm 1, or of none if there is no interior."""
        interior = self._interior(block)
        return _unweighted(interior, interior.linear[:, :1].sum(axis=1, keepdims=True))

    def features(self, block: int) -> str:
        """Tells apart blocks whose loads are rough, or far stronger than elsewhere."""
        whole, rest = self._norms[:, block]
        rough = rest > _ROUGH * whole
        shapes = self._split(block)[1][:, rough] / rest[rough]
        return digest(self._strengths[block], rough, rounded(shapes, 1e-6))

    def needed(self, gains: Floats, allowed: Floats) -> Bools:
        """(blocks, loads), true where the linear part of a load is not enough.

        ``gains`` bound the norm of each block's particular solution for a source of norm 1. The smallest
        remainders are left out, until their effect on each load's u reaches the ``allowed`` L2 error.
        """
        whole, rest = self._norms
        effects = (gains[:, None] * rest) ** 2
        order = np.argsort(effects, axis=0, kind="stable")
        ranked = np.take_along_axis(effects, order, axis=0)
        least = np.where(np.cumsum(ranked, axis=0) > allowed**2, ranked, np.inf).min(axis=0)
        return (effects >= (1 - 1e-6) * least) & (rest > _ROUND_OFF * whole)  # translates go together

    def particular(self, block: int, needed: Bools) -> tuple[Floats, Floats]:
        """The block's weighted sources (nodes, e), and how much of each every load holds (e, loads)."""
        shapes = self._interior(block).linear
        loads, rest = self._split(block)
        if needed.any():
            shapes = _orthonormal(shapes, rest[:, needed])
        return shapes, shapes.T @ loads

    def loads(self, block: int, needed: Bools) -> Floats:
        """(nodes, e): the nodal loads of the block's particular solutions."""
        return _unweighted(self._interior(block), self.particular(block, needed)[0])

    def fingerprint(self, block: int, shapes: Floats) -> str:
        """Of the block's geometry, which settles the linear sources, and of the ``shapes`` beyond them."""
        others = shapes[:, self._interior(block).linear.shape[1] :]
        return self.geometries[block] + (digest(rounded(others, 1e-9)) if others.size else "")

    def _interior(self, block: int) -> Interior:
        return self._interiors[self.geometries[block]]

    def _split(self, block: int) -> tuple[Floats, Floats]:
        weights, linear = self._interior(block)
        loads = weights[:, None] * self._rhs[:, self._skeleton.nodes_of(block)].T
        return loads, loads - linear @ (linear.T @ loads)

    @cached_property
    def _norms(self) -> Floats:
        """(2, blocks, loads): of each load, and of what its linear part leaves."""
        return np.stack([np.linalg.norm(self._split(block), axis=1) for block in range(len(self._blocks))], 1)

    @cached_property
    def _strengths(self) -> Ints:
        """(blocks, loads): by how many factors of four a load's density exceeds its usual one."""
        volumes = self._blocks.sums(self._fem.mesh.volumes)
        squares = self._norms[0] ** 2
        usual = np.maximum(squares.sum(axis=0) / volumes.sum(), np.finfo(float).tiny)
        return np.log2(np.maximum(squares / volumes[:, None] / usual / 1.01, 1)).astype(int) // 4

    def _describe(self, block: int) -> Interior:
        cells = self._blocks.cells(block)
        nodes, connectivity = self._fem.local_numbering(cells)
        midpoints = self._fem.mesh.midpoints[cells]
        offsets = midpoints - midpoints.mean(axis=0)
        offsets[
            :,
            np.ptp(offsets, axis=0)
            < _DEPENDENT * np.ptp(self._fem.mesh.points[nodes[connectivity]], axis=(0, 1)),
        ] = 0
        integrals = self._fem.integrals(cells)
        densities = [np.ones(len(cells)), *offsets.T]
        loads = np.array(
            [
                np.bincount(connectivity.ravel(), (f[:, None] * integrals).ravel(), len(nodes))
                for f in densities
            ]
        )
        weights = 1 / np.sqrt(np.where(self._skeleton.contains[nodes], np.inf, loads[0]))
        sizes = np.abs(densities).max(axis=1) * np.sqrt(loads[0].sum())
        return Interior(weights, _orthonormal(np.zeros((len(nodes), 0)), (weights * loads).T, sizes))


def _orthonormal(basis: Floats, vectors: Floats, sizes: Floats | None = None) -> Floats:
    """Extend an orthonormal basis by the columns of ``vectors`` that add to it, against their ``sizes``."""
    for vector, size in zip(
        vectors.T, np.linalg.norm(vectors, axis=0) if sizes is None else sizes, strict=True
    ):
        for _ in range(2):
            vector = vector - basis @ (vector @ basis)
        if (norm := np.sqrt(vector @ vector)) > _DEPENDENT * size:
            basis = np.column_stack([basis, vector / norm])
    return basis


def _unweighted(interior: Interior, shapes: Floats) -> Floats:
    weights = interior.weights[:, None]
    return np.divide(shapes, weights, out=np.zeros_like(shapes), where=weights > 0)
