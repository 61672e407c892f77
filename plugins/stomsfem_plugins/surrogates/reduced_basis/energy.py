"""Energy inner products."""

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.fem import Operator
from stomsfem_fx.interfaces import Floats, Ints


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
