"""Sparse grids for laws among which are truncated normal ones."""

from collections.abc import Mapping
from functools import lru_cache
from itertools import product, takewhile

import numpy as np
from scipy.special import ndtr, ndtri

from stomsfem_fx.interfaces import Floats, Ints
from stomsfem_fx.media import Laws
from stomsfem_fx.polynomials import (
    GridExpansion,
    Index,
    RuleName,
    SparseGrid,
    highest_level,
    leja_order,
    rule,
)

_LEJA: RuleName = "clenshaw-curtis"
"""The family that gives Gaussian variables Leja nodes."""
_REACH = 14.0
"""In standard deviations, as for an uncut law. The highest degree has no weight beyond it."""


def grid_for(name: RuleName, laws: Laws) -> SparseGrid:
    """An empty grid whose points are the laws' standard variables, and whose weights are theirs."""
    if not laws.truncated.any():
        return SparseGrid(name, laws.gaussian)
    return (_LejaGrid if name == _LEJA else _QuantileGrid)(name, laws)


class _QuantileGrid(SparseGrid):
    """A node for N(0, 1) moves to the same quantile of a truncated law, for which its weight then holds."""

    def __init__(self, name: RuleName, laws: Laws) -> None:
        super().__init__(name, laws.gaussian)
        self._laws = laws

    def points(self, start: int = 0) -> Floats:
        points, cut = super().points(start), self._laws.truncated
        nodes, lowest, highest = points[:, cut], self._laws.lowest[cut], self._laws.highest[cut]
        # Each node is measured from its nearer tail, where probabilities keep their digits.
        lost, kept = ndtr(np.where(nodes > 0, -highest, lowest)), ndtr(highest) - ndtr(lowest)
        points[:, cut] = np.where(nodes > 0, -1, 1) * ndtri(lost + kept * ndtr(-abs(nodes)))
        return points


class _LejaGrid(SparseGrid):
    """A truncated law has Leja nodes and weights of its own.

    Moving the nodes to their quantiles would bend the integrand at the cut, and Leja's weights, some of which
    are negative, magnify that to errors of 2%.
    """

    def __init__(self, name: RuleName, laws: Laws) -> None:
        super().__init__(name, laws.gaussian)
        self._cuts = {
            int(at): (max(laws.lowest[at], -_REACH), min(laws.highest[at], _REACH))
            for at in np.flatnonzero(laws.truncated)
        }

    def points(self, start: int = 0) -> Floats:
        points, uncut = super().points(start), _uncut_nodes()
        order = np.argsort(uncut)
        for variable, cuts in self._cuts.items():
            places = order[np.searchsorted(uncut, points[:, variable], sorter=order)]
            points[:, variable] = _leja_table(*cuts)[0][places]
        return points

    def tensor_rule(self, index: Index) -> tuple[Ints, Floats]:
        weights = np.ones(1)
        for variable, level in index:
            weights = np.outer(weights, self._expansion(variable, level)[0]).ravel()
        return super().tensor_rule(index)[0], weights

    def expansion(self, factors: Mapping[Index, int]) -> GridExpansion:
        numbers: dict[Index, int] = {(): 0}
        parts = []
        for index, factor in factors.items():
            rules = [
                rule(self.name, bool(self.gaussian[at]), level)._replace(expansion=self._expansion(at, level))
                for at, level in index
            ]
            terms = [
                tuple((at, degree) for (at, _), degree in zip(index, degrees, strict=True) if degree)
                for degrees in product(*(range(len(own.nodes)) for own in rules))
            ]
            places = np.array([numbers.setdefault(term, len(numbers)) for term in terms])
            parts.append((factor, super().tensor_rule(index)[0], places, rules))
        return GridExpansion(len(numbers), parts)

    def _expansion(self, variable: int, level: int) -> Floats:
        """Values at the nodes -> their interpolant in the polynomials that are orthonormal for the law."""
        uncut = rule(self.name, bool(self.gaussian[variable]), level)
        if variable not in self._cuts:
            return uncut.expansion
        return _inverse(*self._cuts[variable], len(uncut.nodes))


def _uncut_nodes() -> Floats:
    return rule(_LEJA, True, highest_level(_LEJA, True)).nodes


@lru_cache(maxsize=1024)
def _inverse(lowest: float, highest: float, size: int) -> Floats:
    table = _leja_table(lowest, highest)[1][:size, :size]
    balance = 1 / np.linalg.norm(table, axis=1)
    return np.linalg.inv(table * balance[:, None]) * balance


@lru_cache(maxsize=256)
def _leja_table(lowest: float, highest: float) -> tuple[Floats, Floats]:
    """The nodes, and the orthonormal polynomials at them, by Stieltjes' procedure on a fine Gauss rule."""
    uncut, fine = _uncut_nodes(), rule("gauss", False, 200)
    candidates = np.linspace(lowest, highest, 8001)
    first = list(takewhile(lambda node: lowest <= node <= highest, uncut.tolist()))
    nodes = leja_order(candidates, np.exp(-(candidates**2) / 4), len(uncut), first)
    points = np.concatenate([nodes, lowest + (highest - lowest) * (1 + fine.nodes) / 2])
    weights = np.concatenate([0 * nodes, fine.weights]) * np.exp(-(points**2) / 2)
    weights /= weights.sum()
    table = np.ones((len(points), len(nodes)))
    for degree in range(1, len(nodes)):
        known, following = table[:, max(degree - 2, 0) : degree], points * table[:, degree - 1]
        following -= known @ ((weights * following) @ known)
        table[:, degree] = following / np.sqrt(weights @ following**2)
    return nodes, table[: len(nodes)]
