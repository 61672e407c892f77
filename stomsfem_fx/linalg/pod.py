"""Proper orthogonal decomposition: a few orthonormal functions that span many snapshots."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from stomsfem_fx.arrays import Floats, Ints

_SNAPSHOTS_AT_ONCE = 384
"""Bounds the Gram matrix, whose cost grows with the square of its size."""
_MIXTURES, _SPARE_MIXTURES = 32, 8
"""Halko, Martinsson and Tropp advise five to ten spare ones; a batch should be mostly useful ones."""
_GRAM_PRECISION = 1e-8
"""A Gram matrix is trusted down to this share of its largest entry, which is half the digits."""
_MOST_PASSES = 6
"""A pass gains four digits, so four reach round-off. This ends the work on a tolerance below that."""
_LEAST_NEW_SHARE = 1e-4
"""A unit vector that keeps less of its squared norm when it is orthogonalised again was round-off."""


class POD:
    """The proper orthogonal decomposition of snapshots that arrive in batches, in any inner product.

    For snapshots S, one in each column, and the inner product (u, v) = u' M v, the POD consists of the left
    singular vectors of S in that product. By the theorem of Eckart and Young, no k functions leave less of
    the snapshots than the first k of them: the squared errors sum to sigma_(k+1)^2 + sigma_(k+2)^2 + ...
    Hou, Li and Zhang use it in equation (25), as the KL expansion of the cell solutions.

    It is found in two steps, and S is never stored:

    1. `add` appends orthonormal functions Q until no snapshot is farther than a tolerance from their span,
       and gives the coordinates C = Q' M S. The new functions come from a pivoted Cholesky factorisation
       of the Gram matrix of S - Q C.
    2. `rotate` takes the SVD of the small matrix C = U diag(sigma) V', and replaces Q by Q U.

    Use `add` alone while earlier coordinates must stay valid. `update` does both steps for each batch,
    which is the incremental SVD of Brand (Linear Algebra Appl. 415, 2006).
    """

    def __init__(self, start: Floats, product: Callable[[Floats], Floats] | None = None) -> None:
        """``start`` is (nodes, k), with k >= 0: orthonormal functions that stay first and never change.

        ``product`` multiplies (nodes, columns) by M. Without it, M is the identity.
        """
        self._product = product or (lambda functions: functions)
        self._fixed = start.shape[1]
        self.functions: Floats = start
        """(nodes, rank): orthonormal in the inner product."""
        self.values: Floats = np.zeros(0)
        """The singular values of the functions after ``start``, largest first, as of the last `rotate`."""
        self._duals = self._product(start) if start.size else start
        self._updates = 0

    def add(self, snapshots: Floats, tolerance: float) -> Floats:
        """Span each column to this absolute error, and give the coordinates, (rank, columns)."""
        starts = range(0, snapshots.shape[1], _SNAPSHOTS_AT_ONCE)
        parts = [self._absorb(snapshots[:, at : at + _SNAPSHOTS_AT_ONCE], tolerance) for at in starts]
        coordinates = np.zeros((self.functions.shape[1], snapshots.shape[1]))
        for at, part in zip(starts, parts, strict=True):
            coordinates[: len(part), at : at + part.shape[1]] = part
        return coordinates

    def add_mixtures(self, snapshots: Floats, tolerance: float) -> None:
        """Span the columns to about this root mean square error. For many columns it is faster than `add`.

        A Gaussian mixture of the columns misses the span by as much as all of them together, on average.
        So mixtures are added until a batch leaves room to spare. This is the randomised range finder of
        Halko, Martinsson and Tropp (SIAM Review 53, 2011), with a fixed seed.
        """
        random, count, gained = np.random.default_rng(0), snapshots.shape[1], _MIXTURES
        while gained > _MIXTURES - _SPARE_MIXTURES:
            before = self.functions.shape[1]
            self._absorb(snapshots @ random.standard_normal((count, _MIXTURES)), tolerance * count**0.5)
            gained = self.functions.shape[1] - before

    def rotate(self, coordinates: Floats, most: int | None = None) -> Floats:
        """Turn the functions after ``start`` into the POD of the snapshots with these coordinates.

        At most ``most`` of them stay. The result is the matrix that maps old coordinates to new ones.
        """
        fixed, free = self._fixed, coordinates[self._fixed :]
        square = np.linalg.qr(free.T, mode="r").T if free.shape[1] > len(free) else free
        axes, values, _ = np.linalg.svd(square, full_matrices=False)
        self.values = values[:most]
        rotation = np.eye(len(coordinates), fixed + len(self.values))
        rotation[fixed:, fixed:] = axes[:, :most]
        self.functions, self._duals = self.functions @ rotation, self._duals @ rotation
        return rotation.T

    def update(self, snapshots: Floats, tolerance: float, most: int | None = None) -> None:
        """Make the functions the POD of the snapshots of all updates so far, and keep ``most`` of them."""
        for at in range(0, snapshots.shape[1], _SNAPSHOTS_AT_ONCE):
            new = self._absorb(snapshots[:, at : at + _SNAPSHOTS_AT_ONCE], tolerance)
            earlier = np.eye(len(new), len(self.values), -self._fixed) * self.values
            self.rotate(np.hstack([earlier, new]), most)
        self._updates += snapshots.shape[1]

    def needed(self, error: float) -> int:
        """How many functions after ``start`` leave this root mean square error in all updates' snapshots."""
        tails = np.cumsum(self.values[::-1] ** 2)
        return int(np.count_nonzero(tails > error**2 * self._updates))

    def _absorb(self, snapshots: Floats, tolerance: float) -> Floats:
        """A Gram matrix resolves only a few digits, so each pass works on what the last one left."""
        coordinates: Floats = self._duals.T @ snapshots
        residual: Floats = snapshots - self.functions @ coordinates if len(coordinates) else snapshots
        for _ in range(_MOST_PASSES):
            duals = self._product(residual)
            squares = np.einsum("ij,ij->j", residual, duals)
            floor = max(tolerance**2, _GRAM_PRECISION * squares.max())
            large = np.flatnonzero(squares > floor)
            if not len(large) or self.functions.shape[1] >= len(self.functions):
                break
            taken = large if len(large) < len(squares) else slice(None)
            chosen, inverse = _independent(residual[:, taken].T @ duals[:, taken], floor)
            self._append(residual[:, large[chosen]] @ inverse)
            if floor == tolerance**2:
                break
            coordinates = self._corrected(coordinates, residual)
            residual = snapshots - self.functions @ coordinates
        return self._corrected(coordinates, residual)

    def _corrected(self, coordinates: Floats, residual: Floats) -> Floats:
        """At high contrast the functions are orthonormal to a few digits only, so projections are refined."""
        update = self._duals.T @ residual
        update[: len(coordinates)] += coordinates
        return update

    def _append(self, new: Floats) -> None:
        new -= self.functions @ (self._duals.T @ new)
        duals = self._product(new)
        chosen, inverse = _independent(new.T @ duals, _LEAST_NEW_SHARE)
        self.functions = np.hstack([self.functions, new[:, chosen] @ inverse])
        self._duals = np.hstack([self._duals, duals[:, chosen] @ inverse])


def _independent(gram: Floats, floor: float) -> tuple[Ints, Floats]:
    """Vectors that span the others to a squared error of ``floor``, and what makes them orthonormal."""
    if gram.diagonal().max(initial=0) <= floor:  # LAPACK takes its first pivot whatever its size
        return np.zeros(0, int), np.zeros((0, 0))
    factor, pivots, rank, _ = lapack.dpstrf(gram, tol=floor)
    return pivots[:rank] - 1, np.triu(lapack.dtrtri(factor[:rank, :rank])[0])
