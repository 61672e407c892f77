"""Energy inner products."""

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.fem import PatchElements
from stomsfem_fx.interfaces import Floats


class Energy:
    """u' A(kappa) v = sum of kappa[cell] (G u) (G v), where G u holds a few scaled differences for each cell.

    In this form constants have exactly no energy, and products keep their digits at high contrast.
    """

    def __init__(self, elements: PatchElements, nodes: int) -> None:
        self.gradient, self._owners = elements.gradient(nodes)

    def factors(self, kappa: Floats, fixed: float = 1.0) -> Floats:
        """(..., cells) -> (..., rows of G). ``fixed`` is the factor of the terms that have no kappa."""
        return np.concatenate([kappa, np.full_like(kappa[..., :1], fixed)], axis=-1)[..., self._owners]

    def root(self, kappa: Floats) -> csr_array:
        """R with R' R = A(kappa)."""
        root = self.gradient.copy()
        root.data *= np.repeat(np.sqrt(self.factors(kappa)), np.diff(root.indptr))
        return root

    def products(self, terms: Floats, left: Floats, right: Floats) -> Floats:
        """left' A(term) right for each term of (terms, cells), with the terms along the last axis.

        What kappa does not multiply goes with the first term, whose factor is 1.
        """
        slopes, left_slopes = self.gradient @ right, None
        products = np.zeros((left.shape[1], right.shape[1], len(terms)))
        for index, term in enumerate(terms):
            weights = self.factors(term, index == 0)
            used = np.flatnonzero(weights)
            if len(used) > len(left):
                products[:, :, index] = left.T @ (self.gradient.T @ (weights[:, None] * slopes))
            elif len(used):
                left_slopes = self.gradient @ left if left_slopes is None else left_slopes
                products[:, :, index] = left_slopes[used].T @ (weights[used, None] * slopes[used])
        return products
