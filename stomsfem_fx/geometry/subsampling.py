"""Weighted points inside cells or facets, to see what a field does between the points where it is taken."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary, proxy

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.geometry.mesh import Mesh

_RUN = 64
"""Consecutive cells that share one box, so that a million cells are searched as 16,000 boxes."""
_PATCHES = 512
"""Patches that are halved at once. With random choice among more, estimates are good to about a tenth."""
_HALVINGS = 22
"""Enough to find a zone of a millionth of a cell's width."""
_ERROR = 0.1
"""The bound on the relative standard error at which halving stops. The true error is under half of it."""
_TAIL = 1e-9
"""Of a peak's height: lower values add nothing to its size, and following them would cost time."""
_AS_CUBE = {(1, 2): [0, 1], (2, 3): [0, 1, 2, 2], (3, 4): [0, 1, 2, 2, 3, 3, 3, 3]}
"""By dimension and number of vertices: a simplex is a cube some of whose corners coincide."""


_WHOLE: WeakKeyDictionary[Mesh, "Pieces"] = WeakKeyDictionary()


def all_cells(mesh: Mesh) -> "Pieces":
    """Kept while the mesh lives, since every mode of a medium needs the same."""
    if mesh not in _WHOLE:
        _WHOLE[mesh] = Pieces(proxy(mesh))
    return _WHOLE[mesh]


class Subsample(NamedTuple):
    """A random quadrature rule."""

    points: Floats
    """(points, dim)"""
    weights: Floats
    """(points,): the length, area or volume for which each stands."""
    owners: Ints
    """(points,): the position among the elements of the one that holds each."""


class Pieces:
    """Some cells or facets, here called elements. Random points are the same in each run and on each rank."""

    def __init__(self, mesh: Mesh, cells: Ints | None = None, facets: Ints | None = None) -> None:
        self.mesh, self.are_facets = mesh, facets is not None
        self.is_whole = cells is None
        self.cells = np.arange(len(mesh.cells), dtype=np.int32) if cells is None else cells
        self.nodes = facets if facets is not None else mesh.cells if cells is None else mesh.cells[cells]
        self._dim = mesh.dim - self.are_facets
        self._bits = (np.arange(2**self._dim)[:, None] >> np.arange(self._dim)) & 1

    @cached_property
    def midpoints(self) -> Floats:
        if self.are_facets:
            return self.mesh.points[self.nodes].mean(axis=1)
        return self.mesh.midpoints if self.is_whole else self.mesh.midpoints[self.cells]

    @cached_property
    def sizes(self) -> Floats:
        if self.are_facets:
            return self._measure(self._corners(np.arange(len(self.cells))))
        return self.mesh.volumes if self.is_whole else self.mesh.volumes[self.cells]

    @cached_property
    def glance(self) -> Subsample:
        """Enough points to see within a millisecond that a zone of a fiftieth of the mesh is resolved."""
        return self.scattered(2048)

    def scattered(self, count: int, among: Ints | None = None) -> Subsample:
        """At most this many points: equally many in each element, or one in each of a random choice."""
        random, total = np.random.default_rng(0), len(self.cells if among is None else among)
        each = max(count // total, 1)
        owners: Ints = np.arange(total) if total <= count else np.sort(random.integers(total, size=count))
        owners = owners if among is None else among[owners]
        # Steps by irrational numbers spread the points of one element evenly.
        xi = random.random((len(owners), 1, self._dim)) + np.outer(
            range(each), np.sqrt([2, 3, 5])[: self._dim]
        )
        xi %= 1
        corners = self.mesh.points[self.nodes[owners]]
        if corners.shape[1] == self._dim + 1:
            shapes = np.diff(np.sort(xi, axis=2), axis=2, append=1)
        else:
            shapes = self._shapes(xi)[..., 1:]
        points = corners[:, :1] + shapes @ (corners[:, 1:] - corners[:, :1])
        weights = self.sizes[owners] * total / (len(owners) * each)
        return Subsample(points.reshape(-1, self.mesh.dim), weights.repeat(each), owners.repeat(each))

    def reached(self, bounds: Callable[[Floats, Floats], tuple[Floats, Floats]]) -> Ints:
        """The elements that a function from 0 to 1 may reach, given its bounds over boxes, and some more."""
        runs = np.flatnonzero(bounds(*self._boxes)[1] > _TAIL)
        members = (_RUN * runs[:, None] + np.arange(_RUN)).ravel()
        return members[members < len(self.cells)]

    def adapted(
        self,
        owners: Ints,
        function: Callable[[Floats], Floats],
        bounds: Callable[[Floats, Floats], tuple[Floats, Floats]],
    ) -> Subsample:
        """A rule on these elements for a function from 0 to 1, however narrow.

        Patches in which the bounds leave the function open are halved along each axis. If they are too
        many, a random choice of them stands for all.
        """
        random = np.random.default_rng(0)
        corners, weights = self._corners(owners), self.sizes[owners]
        parts, known = [], 0.0
        for halvings in range(_HALVINGS + 1):
            by_corner = np.ascontiguousarray(corners.transpose(1, 0, 2))
            least, most = bounds(by_corner.min(axis=0), by_corner.max(axis=0))
            doubt = weights * (most - least)
            done = doubt <= 1e-9 * doubt.max()
            parts.append(Subsample(by_corner.mean(axis=0)[done], weights[done], owners[done]))
            known += float(weights[done] @ least[done])
            if done.all():
                break
            chance = np.where(done, 0, np.minimum(doubt * _PATCHES / doubt.sum(), 1))
            kept = np.flatnonzero(random.random(len(chance)) < chance)
            corners, weights, owners = corners[kept], weights[kept] / chance[kept], owners[kept]
            shapes = self._shapes(random.random((len(kept), 1, self._dim)))[..., 1:]
            points = (corners[:, :1] + shapes @ (corners[:, 1:] - corners[:, :1]))[:, 0]
            error = np.linalg.norm(weights * most[kept]) if halvings else np.inf
            if error <= _ERROR * (known + weights @ function(points)) or halvings == _HALVINGS:
                parts.append(Subsample(points, weights, owners))
                break
            halves = self._shapes((self._bits[:, None] + self._bits) / 2)
            first = corners[:, None, :1]
            corners = (first + halves @ (corners[:, None] - first)).reshape(-1, *corners.shape[1:])
            shares = self._measure(corners).reshape(len(kept), -1) + np.finfo(float).tiny
            weights = (shares * (weights / shares.sum(axis=1))[:, None]).ravel()
            owners = owners.repeat(len(halves))
        return Subsample(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    @cached_property
    def _boxes(self) -> tuple[Floats, Floats]:
        mesh, starts = self.mesh, np.arange(0, len(self.cells), _RUN)
        if mesh.grid is not None and not self.are_facets:
            points = self.midpoints
            reach = (mesh.bounds[1] - mesh.bounds[0]) / mesh.grid * (0.75 if mesh.reference.simplex else 0.5)
        else:
            points, starts, reach = mesh.points[self.nodes.ravel()], starts * self.nodes.shape[1], np.zeros(1)
        return np.minimum.reduceat(points, starts) - reach, np.maximum.reduceat(points, starts) + reach

    def _corners(self, chosen: Ints) -> Floats:
        order = _AS_CUBE.get((self._dim, self.nodes.shape[1]))
        return self.mesh.points[self.nodes[chosen] if order is None else self.nodes[chosen][:, order]]

    def _shapes(self, xi: Floats) -> Floats:
        """(..., corners): the cube's shape functions at (..., dim)."""
        shapes = np.ones((*xi.shape[:-1], 1))
        for axis in range(self._dim):
            along = xi[..., axis, None]
            shapes = np.concatenate([shapes * (1 - along), shapes * along], axis=-1)
        return shapes

    def _measure(self, corners: Floats) -> Floats:
        """Of patches, from their tangents at the centre."""
        tangents = (2 * self._bits.T - 1) / 2 ** (self._dim - 1) @ (corners - corners[:, :1])
        return np.sqrt(np.abs(np.linalg.det(tangents @ tangents.mT)))
