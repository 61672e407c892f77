"""The equations of a local problem, projected on given functions for each term of kappa."""

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.fem import AffineProblem
from stomsfem_fx.interfaces import Floats
from stomsfem_plugins.surrogates.reduced_basis.energy import Energy


class Galerkin:
    """Projects A u + C' lambda = F and C u = D, as in equations (27) and (31) of Hou, Li and Zhang.

    A solution is its lift, which meets the constraints, plus reduced functions with C u = 0. If C is the
    same for every kappa, that is all: the multipliers drop out.

    Otherwise the reduced system gains two unknowns for each constraint. One multiplies a *supremizer* S, a
    solution in the mean medium that changes only that constraint, and the other is the multiplier. They
    are scaled, and their equations combined, so that their block in the mean medium is [[S'AS + I, I],
    [-I, 0]]. Its pivots are positive even if A is singular.
    """

    def __init__(self, problem: AffineProblem, energy: Energy, root: csr_array, mean: Floats) -> None:
        """``energy`` is the patch's stiffness, and ``root`` gives the norm |root u| of reduced functions."""
        self._equations = equations = problem.equations
        self._operator = equations.operator or energy
        self._at_mean = equations.constraints.at(mean)
        count, nodes = self._at_mean.shape
        self._responses = np.zeros((nodes, count))
        if count:
            self._responses = problem.responses(mean[None], self._responses, np.eye(count))[0]
        self.border = 0 if equations.constraints.is_constant else 2 * count
        """The unknowns that the constraints add."""
        self.is_square = bool(self.border or (equations.operator and not equations.operator.is_symmetric))
        """Whether the reduced matrix is not symmetric."""
        self._extra, self._multipliers = np.zeros((nodes, 0)), np.zeros((count, 0))
        if self.border:
            triangle = np.linalg.qr(root @ self._responses, mode="r")
            self._extra = np.hstack([self._responses @ np.linalg.inv(triangle), 0 * self._responses])
            self._multipliers = triangle.T

    def homogeneous(self, functions: Floats) -> Floats:
        """The (nodes, count) functions, less the supremizers that make C u = 0 in the mean medium."""
        return (
            functions - self._responses @ (self._at_mean @ functions) if self._responses.size else functions
        )

    def unknowns(self, functions: Floats) -> Floats:
        """What each reduced unknown adds to u: these functions, and those of the `border`."""
        return np.hstack([self.homogeneous(functions), self._extra])

    def products(self, terms: Floats, vectors: Floats, sketches: Floats, size: int, mixing: Floats) -> Floats:
        """The residuals of ``vectors``, tested by them and the sketches: (tests, vectors, terms).

        The first ``size`` vectors are `unknowns`. The last are lifts, whose right-hand sides are the
        problem's times ``mixing``, which is (columns + particular solutions, lifts).
        """
        equations, tests = self._equations, np.hstack([vectors, sketches])
        products, lifts = self._operator.products(terms, tests, vectors), slice(-mixing.shape[1], None)
        if mixing[equations.loads.columns].any():
            products[:, lifts] -= equations.loads.products(terms, tests, mixing)
        if self.border:
            scaled, border = self._multipliers, slice(size - self.border, size)
            constraints = equations.constraints.products(terms, scaled, tests)
            products[:, size - len(scaled) : size] += constraints.swapaxes(0, 1)
            misses = constraints[:, : vectors.shape[1]]
            misses[:, lifts, 0] -= scaled.T @ equations.targets @ mixing[: equations.targets.shape[1]]
            products[border] += np.concatenate([misses, -misses])
        return products
