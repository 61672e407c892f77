"""Energy inner products, and proper orthogonal decomposition in them."""

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.fem import Operator
from stomsfem_fx.interfaces import Floats, Ints

_ROUND_OFF = 1e-13
_SNAPSHOTS_AT_ONCE = 256
_ONE_PASS_LIMIT = 1e-10


class Energy:
    """u' A(kappa) v = sum of kappa[cell] (G u) (G v), where G u holds a few scaled differences for each cell.

    In this form constants have exactly no energy, and products keep their digits at high contrast.
    """

    def __init__(self, connectivity: Ints, matrices: Floats, cells: Ints, nodes: int) -> None:
        """``cells`` gives the place in kappa of each element."""
        self.gradient, elements = Operator(connectivity, matrices).gradient(nodes)
        self.cells = cells[elements]

    def root(self, kappa: Floats) -> csr_array:
        """R with R' R = A(kappa)."""
        root = self.gradient.copy()
        root.data *= np.repeat(np.sqrt(kappa[self.cells]), np.diff(root.indptr))
        return root

    def products(self, terms: Floats, left: Floats, right: Floats) -> Floats:
        """left' A(term) right for each term of (terms, cells), with the terms along the last axis."""
        slopes, left_slopes = self.gradient @ right, None
        products = np.zeros((left.shape[1], right.shape[1], len(terms)))
        for index, term in enumerate(terms):
            weights = term[self.cells]
            used = np.flatnonzero(weights)
            if len(used) > len(left):
                products[:, :, index] = left.T @ (self.gradient.T @ (weights[:, None] * slopes))
            elif len(used):
                left_slopes = self.gradient @ left if left_slopes is None else left_slopes
                products[:, :, index] = left_slopes[used].T @ (weights[used, None] * slopes[used])
        return products


class Decomposition:
    """The leading modes of a growing set of snapshots, orthonormal in the norm |root u|."""

    def __init__(self, root: csr_array, most: int, finest: float) -> None:
        """Modes that matter less than ``finest`` need not be found."""
        self._root, self._most, self._finest = root, most, finest
        self.modes: Floats = np.zeros((root.shape[1], 0))
        self.values: Floats = np.zeros(0)
        self.snapshots = 0

    def add(self, snapshots: Floats) -> None:
        """(nodes, count), each relative to a function of about unit norm."""
        for start in range(0, snapshots.shape[1], _SNAPSHOTS_AT_ONCE):
            known = np.hstack([self.modes * self.values, snapshots[:, start : start + _SNAPSHOTS_AT_ONCE]])
            self._decompose(known)
        self.snapshots += snapshots.shape[1]

    def _decompose(self, vectors: Floats) -> None:
        images = self._root @ vectors
        squares, axes = np.linalg.eigh(vectors.T @ (self._root.T @ images))
        if self._finest**2 < _ONE_PASS_LIMIT * squares[-1]:
            self._refine(vectors, images, squares, axes)
            return
        kept = np.flatnonzero(squares > (self._finest / 100) ** 2)[::-1][: self._most]
        self.values = np.sqrt(squares[kept])
        self.modes = vectors @ (axes[:, kept] / self.values)

    def _refine(self, vectors: Floats, images: Floats, squares: Floats, axes: Floats) -> None:
        """A Gram matrix resolves only half the digits, so whiten the vectors and decompose them again."""
        sizes = np.sqrt(np.maximum(squares, 1e-14 * max(squares[-1], _ROUND_OFF)))
        images = images @ (axes / sizes)
        squares, turns = np.linalg.eigh(images.T @ images)
        found = squares > 1e-14
        turns, lengths = turns[:, found], np.sqrt(squares[found])
        left, values, _ = np.linalg.svd(lengths[:, None] * turns.T * sizes, full_matrices=False)
        count = min(self._most, np.count_nonzero(values > _ROUND_OFF * max(1, values.max(initial=0))))
        self.modes = vectors @ ((axes / sizes) @ (turns / lengths) @ left[:, :count])
        self.values = values[:count]

    def needed(self, level: float) -> int:
        """The modes that leave a root mean square error of ``level`` in the snapshots."""
        tails = np.cumsum(self.values[::-1] ** 2)
        return int(np.count_nonzero(tails > level**2 * self.snapshots))
