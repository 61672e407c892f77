"""One-dimensional rules for a standard variable: N(0, 1), or uniform on [-1, 1]."""

from collections.abc import Sequence
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh_tridiagonal
from scipy.special import ndtri

from stomsfem_fx.arrays import Floats
from stomsfem_fx.polynomials.orthonormal import orthonormal, recurrence

type RuleName = Literal["clenshaw-curtis", "trapezoidal", "gauss"]
"""The families of one-dimensional rules. All but ``gauss`` are nested: a level keeps the nodes below it."""


class Rule(NamedTuple):
    """Nodes in one standard variable, with the means to interpolate and integrate on them."""

    nodes: Floats
    """A nested rule lists the nodes of the level below first."""
    expansion: Floats
    """Values at the nodes -> their interpolant in orthonormal functions that all levels share.
    Function 0 is the constant."""

    @property
    def weights(self) -> Floats:
        """The quadrature weights. They sum to 1, as the integral is an expectation."""
        return self.expansion[0]


def rule_size(name: RuleName, level: int) -> int:
    """The number of nodes: level + 1 for ``gauss``; for the nested rules 1 at level 0, then 2^level + 1."""
    return level + 1 if name == "gauss" or level == 0 else 2**level + 1


def highest_level(name: RuleName, gaussian: bool) -> int:
    """The last level of a rule. Beyond it the rule is too ill-conditioned or too large to be of use."""
    if name == "gauss":
        return 40 if gaussian else 200
    return 5 if gaussian and name == "clenshaw-curtis" else 10


@cache
def rule(name: RuleName, gaussian: bool, level: int) -> Rule:
    """The rule of this family and level, for N(0, 1) if ``gaussian``, else for the uniform law on [-1, 1].

    Gauss nodes are the eigenvalues of the recurrence's tridiagonal matrix (Golub and Welsch, Math. Comp. 23,
    1969). Clenshaw-Curtis nodes are the extrema of a Chebyshev polynomial. They need a bounded range, so a
    Gaussian variable takes symmetric weighted Leja nodes instead. ``trapezoidal`` integrates the
    piecewise-linear interpolant.
    """
    size = rule_size(name, level)
    if level == 0:
        return Rule(np.zeros(1), np.ones((1, 1)))
    if name == "trapezoidal":
        return _trapezoidal(gaussian, level)
    steps = recurrence(gaussian, size - 1)
    if name == "gauss":
        roots = eigh_tridiagonal(np.zeros(size), steps, eigvals_only=True)
        nodes = (roots - roots[::-1]) / 2
    else:
        nodes = _hermite_leja_pairs(size) if gaussian else np.sin(np.pi / 2 * dyadic_nodes(level))
    table = orthonormal(nodes, steps)
    balance = 1 / np.linalg.norm(table, axis=1)
    return Rule(nodes, np.linalg.inv(table * balance[:, None]) * balance)


def dyadic_nodes(level: int) -> Floats:
    """Equally spaced nodes on [-1, 1], in the order in which levels add them: 0; -1, 1; -1/2, 1/2; ..."""
    finer = [np.arange(1, 2**stage, 2) / 2 ** (stage - 1) - 1 for stage in range(2, level + 1)]
    return np.concatenate([[0.0], [-1.0, 1.0] if level else [], *finer])


def leja_order(candidates: Floats, weight: Floats, count: int, first: Sequence[float] = ()) -> Floats:
    """A weighted Leja sequence of ``count`` nodes, chosen from the candidates.

    After ``first``, each node maximises its weight times the product of its distances to the earlier nodes.
    Any leading part of the sequence is then good for interpolation (Narayan and Jakeman, SIAM J. Sci. Comput.
    36, 2014).
    """
    nodes = list(first)
    with np.errstate(divide="ignore"):
        merit = np.log(weight) + np.log(np.abs(candidates[:, None] - np.array(nodes))).sum(axis=1)
        while len(nodes) < count:
            # Rounding settles ties between mirror images alike on every machine.
            nodes.append(candidates[np.argmax(np.round(merit, 9))])
            merit += np.log(np.abs(candidates - nodes[-1]))
    return np.array(nodes[:count])


def _hermite_leja_pairs(size: int) -> Floats:
    """Symmetric. Starting from a Gauss rule would give the next nodes no weight, and hide the error."""
    squares = np.linspace(0, 14, 14001)[1:] ** 2
    radii = np.sqrt(leja_order(squares, np.sqrt(squares) * np.exp(-squares / 4), size // 2 + 1, (0.0,)))
    return np.concatenate([[0.0], np.outer(radii[1:], [-1, 1]).ravel()])


def _trapezoidal(gaussian: bool, level: int) -> Rule:
    """Integrates the piecewise-linear interpolant exactly; past the outer nodes that is constant."""
    nodes = _gaussian_trapezoidal_nodes(level) if gaussian else dyadic_nodes(level)
    breaks = np.sort(np.concatenate([nodes, np.linspace(-9, 9, 37)]) if gaussian else nodes)
    offsets, shares = np.polynomial.legendre.leggauss(8 if gaussian else 2)
    halves = np.diff(breaks)[:, None] / 2
    points = (breaks[:-1, None] + halves * (1 + offsets)).ravel()
    weights = (halves * shares).ravel() * (np.exp(-(points**2) / 2) if gaussian else 1)
    # Function j is the hat of node j among the nodes up to j, so that all levels share the functions.
    hats, at_nodes = np.empty((len(points), len(nodes))), np.empty((len(nodes), len(nodes)))
    for index, node in enumerate(nodes):
        known = np.sort(nodes[: index + 1])
        hats[:, index] = np.interp(points, known, known == node)
        at_nodes[:, index] = np.interp(nodes, known, known == node)
    factor = cholesky(hats.T @ (hats * (weights / weights.sum())[:, None]))
    return Rule(nodes, np.linalg.solve(at_nodes.T, factor.T).T)


def _gaussian_trapezoidal_nodes(level: int) -> Floats:
    """Quantiles of N(0, 3), the spacing that suits linear pieces, by halving gaps in probability."""
    order = dyadic_nodes(level + 1)
    halving = order[(order > 0) & (order < 1)]
    # Within a level of halving, go inwards from the tail, which would else stay uncovered.
    stages = np.floor(np.log2(np.arange(1, len(halving) + 1)))
    shares = halving[np.lexsort((-halving, stages))][: 2 ** (level - 1)]
    radii = np.sqrt(3) * ndtri((1 + shares) / 2)
    return np.concatenate([[0.0], np.outer(radii, [-1, 1]).ravel()])
