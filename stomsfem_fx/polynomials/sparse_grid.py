"""Combinations of tensor rules: their points, weights and orthogonal expansions."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from math import comb

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.polynomials.index_sets import Index
from stomsfem_fx.polynomials.rules import Rule, RuleName, rule, rule_size


def smolyak_size(name: RuleName, variables: int, level: int) -> int:
    """The number of distinct points in the Smolyak grids of all levels up to ``level``, without making
    them."""
    # Nodes that each level adds in one variable; odd Gauss rules share only the midpoint.
    sizes = [rule_size(name, stage) for stage in range(level + 1)]
    added = [0] + [size - (size % 2 if name == "gauss" else below) for below, size in pairwise(sizes)]
    total, ways = 1, [1] + [0] * level
    for moved in range(1, min(variables, level) + 1):
        ways = [sum(ways[n - step] * added[step] for step in range(1, n + 1)) for n in range(level + 1)]
        total += comb(variables, moved) * sum(ways)
    return total


class SparseGrid:
    """The distinct points of the tensor rules added so far, numbered in order of arrival.

    An index gives each variable a level of the one-dimensional `rule`, and so names a tensor rule. A
    `combination` of tensor rules is the quadrature E[f] = sum of w_i f(x_i) of Hou, Li and Zhang, equation
    (39).
    """

    def __init__(self, name: RuleName, gaussian: Bools) -> None:
        """An empty grid. ``gaussian`` tells for each variable whether it is N(0, 1) or uniform on [-1, 1]."""
        self.name = name
        """The family of the one-dimensional rules."""
        self.gaussian = gaussian
        """Whether each variable is Gaussian."""
        self._numbers: dict[int, int] = {}
        self._members: dict[Index, Ints] = {}
        self._arrivals: list[tuple[Index, Ints]] = []

    def __len__(self) -> int:
        return len(self._numbers)

    def add(self, index: Index) -> None:
        """Add those points of this tensor rule that the grid lacks."""
        if index not in self._members:
            before = len(self)
            self._members[index] = _number(self._numbers, index, [r.nodes for r in self._rules(index)])
            self._arrivals.append((index, np.flatnonzero(self._members[index] >= before)))

    def points(self, start: int = 0) -> Floats:
        """The standard variables of the points from number ``start`` on: (points, variables)."""
        points = np.zeros((len(self) - start, len(self.gaussian)))
        for index, places in self._arrivals:
            if index and len(places) and self._members[index][places[-1]] >= start:
                places = places[self._members[index][places] >= start]
                rules = self._rules(index)
                positions = np.unravel_index(places, [len(r.nodes) for r in rules])
                for (variable, _), (nodes, _), position in zip(index, rules, positions, strict=True):
                    points[self._members[index][places] - start, variable] = nodes[position]
        return points

    def tensor_rule(self, index: Index) -> tuple[Ints, Floats]:
        """The numbers of one tensor rule's points, and their weights."""
        weights = np.ones(1)
        for factor in self._rules(index):
            weights = np.outer(weights, factor.weights).ravel()
        return self._members[index], weights

    def weights(self, factors: Mapping[Index, int]) -> Floats:
        """Each point's quadrature weight in a `combination`. They sum to 1, and some are negative."""
        total = np.zeros(len(self))
        for index, factor in factors.items():
            members, weights = self.tensor_rule(index)
            total[members] += factor * weights
        return total

    def expansion(self, factors: Mapping[Index, int]) -> "GridExpansion":
        """The map from values at the points to the orthonormal expansion of a `combination`'s interpolant."""
        numbers = {0: 0}
        parts = []
        for index, factor in factors.items():
            rules = self._rules(index)
            terms = _number(numbers, index, [np.arange(len(r.nodes), dtype=float) for r in rules])
            parts.append((factor, self._members[index], terms, rules))
        return GridExpansion(len(numbers), parts)

    def _rules(self, index: Index) -> list[Rule]:
        return [rule(self.name, bool(self.gaussian[variable]), level) for variable, level in index]


class GridExpansion:
    """Values at a grid's points -> coefficients of orthonormal functions.

    Coefficient 0 is the mean, and the squares of the others sum to the variance, which is
    therefore never negative.
    """

    def __init__(self, size: int, parts: Sequence[tuple[int, Ints, Ints, Sequence[Rule]]]) -> None:
        self.size = size
        """The number of coefficients."""
        self._parts = parts

    def __call__(self, values: Floats) -> Floats:
        """The coefficients, (size, columns), of values that are given as (points, columns)."""
        coefficients = np.zeros((self.size, values.shape[1]))
        for factor, members, terms, rules in self._parts if values.size else ():
            tensor, done = values[members], 1
            for nodes, expansion in rules:
                tensor = expansion @ tensor.reshape(done, len(nodes), -1)
                done *= len(nodes)
            coefficients[terms] += factor * tensor.reshape(len(terms), -1)
        return coefficients


def _number(numbers: dict[int, int], index: Index, labels: Sequence[Floats]) -> Ints:
    """Number the entries of a tensor grid, finding earlier ones by a 64-bit hash of their non-zero labels."""
    keys = np.zeros(1, np.uint64)
    for (variable, _), label in zip(index, labels, strict=True):
        hashes = _scramble(_scramble((label + 0.0).view(np.uint64)) + np.uint64(variable))
        keys = np.add.outer(keys, np.where(label == 0, np.uint64(0), hashes)).ravel()
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys.tolist()])


def _scramble(bits: Ints) -> Ints:
    """The output function of the SplitMix64 generator."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
