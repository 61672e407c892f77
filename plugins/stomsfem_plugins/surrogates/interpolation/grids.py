"""The grids that grow by whole levels: tensor, Smolyak and piecewise-linear."""

from collections.abc import Iterable
from itertools import islice, product
from math import log10, prod
from typing import Protocol

import numpy as np

from stomsfem_fx.interfaces import InputError
from stomsfem_fx.polynomials import (
    AdaptiveIndexSet,
    Index,
    difference_terms,
    indices_of_level,
    rule_size,
    smolyak_size,
)
from stomsfem_plugins.surrogates.interpolation.axes import NodeFamily, hat_axis, polynomial_axis
from stomsfem_plugins.surrogates.interpolation.hierarchy import Hierarchy
from stomsfem_plugins.surrogates.interpolation.snapshots import CellSolutions

_HIGHEST_HAT_LEVEL = 10
"""1,025 nodes along a variable, where a second-order error is near 1e-6."""


class InterpolationGrid(Protocol):
    """A set of nodes that can grow, with the interpolant on them."""

    hierarchy: Hierarchy
    unresolved: float
    """An error that the grid knows it has left, which fresh points may miss."""

    def refine(self, threshold: float, at_least_once: bool) -> bool:
        """Grow where surpluses exceed ``threshold``. False if it did not grow."""


class TensorGrid:
    """``nodes`` along every variable; if None, more along those whose highest terms are still large."""

    unresolved = 0.0

    def __init__(
        self, snapshots: CellSolutions, max_points: int, family: NodeFamily, nodes: int | None
    ) -> None:
        self._snapshots = snapshots
        self._max_points = max_points
        self._family = family
        self._fixed = nodes is not None
        self._most = np.array([span.most_nodes for span in snapshots.domain.ranges], int)
        self._counts = np.minimum(nodes or 3, self._most)
        _refuse_above(max_points, prod(self._counts.tolist()), len(self._counts))
        self._solve()

    def refine(self, threshold: float, at_least_once: bool) -> bool:
        grown = False
        while not self._fixed and len(self._counts):
            if at_least_once and not grown:
                threshold = min(threshold, self._highest.max())
            wanted = np.where(self._highest >= threshold, self._counts + 2 + self._counts // 8 * 2, 0)
            counts = np.clip(wanted, self._counts, self._most)
            if (counts == self._counts).all() or prod(counts.tolist()) > self._max_points:
                break
            self._counts, grown = counts, True
            self._solve()
        return grown

    def _solve(self) -> None:
        spans = self._snapshots.domain.ranges
        axes = [
            polynomial_axis(span, self._family, int(n)) for span, n in zip(spans, self._counts, strict=True)
        ]
        self.hierarchy = Hierarchy(self._snapshots, axes)
        indices = np.array(list(product(*map(range, self._counts)))[1:])
        if len(indices):
            surpluses = self.hierarchy.add(indices)
            self._highest = np.where(indices == self._counts - 1, surpluses[:, None], 0).max(axis=0)


class LevelGrid:
    """A sparse grid on nested nodes, doubled at each level: Clenshaw-Curtis polynomials or hat functions.

    Polynomials take whole levels, as Smolyak did. Hats converge slowly, so unless ``level`` is given they
    follow `AdaptiveIndexSet`. The indicator of an open index is the largest surplus of its predecessors.
    Halving the step quarters a surplus, so refinement stops when no indicator exceeds four thresholds.
    """

    unresolved = 0.0

    def __init__(self, snapshots: CellSolutions, max_points: int, linear: bool, level: int | None) -> None:
        self._max_points = max_points
        self._linear = linear
        self._fixed = level is not None
        axes = [
            hat_axis(span.reach, _HIGHEST_HAT_LEVEL)
            if linear
            else polynomial_axis(span, "clenshaw-curtis", span.most_nodes)
            for span in snapshots.domain.ranges
        ]
        self._variables = range(len(axes))
        self._level = 1 if level is None else level
        _refuse_above(max_points, smolyak_size("clenshaw-curtis", len(axes), self._level), len(axes))
        self.hierarchy = Hierarchy(snapshots, axes)
        self._indices = AdaptiveIndexSet(
            self._variables, lambda index: all(_nodes_of(n).stop <= len(axes[v].nodes) for v, n in index)
        )
        self._indices.close(())
        self._surpluses: dict[Index, float] = {(): 0.0}
        for stage in range(1, self._level + 1):
            self._add(indices_of_level(self._variables, stage))

    def refine(self, threshold: float, at_least_once: bool) -> bool:
        if self._fixed or not self._variables:
            return False
        if not self._linear:
            self._level += at_least_once
            size = smolyak_size("clenshaw-curtis", len(self._variables), self._level)
            whole = at_least_once and size <= self._max_points
            return whole and self._add(indices_of_level(self._variables, self._level))
        grown = False
        while True:
            least = -1.0 if at_least_once and not grown else 4 * threshold
            ranked = islice(
                self._indices.in_order(lambda index: -self._forecast(index)), 2 * len(self._variables)
            )
            if not self._add([index for index in ranked if self._forecast(index) > least]):
                return grown
            grown = True

    def _forecast(self, index: Index) -> float:
        return max(self._surpluses[below] for below in self._indices.predecessors[index].values())

    def _add(self, levels: list[Index]) -> bool:
        """Add those of the levels that fit."""
        blocks, room = {}, self._max_points - len(self.hierarchy)
        for index in levels:
            spans = [range(1)] * len(self._variables)
            for variable, level in index:
                spans[variable] = _nodes_of(level)
            if (
                index in self._indices.open
                and prod(map(len, spans)) <= room
                and not self.hierarchy.snapshots.full
            ):
                self._indices.close(index)
                blocks[index] = list(product(*spans))
                room -= len(blocks[index])
        if blocks:
            surpluses = self.hierarchy.add(np.concatenate(list(blocks.values())))
            ends = np.cumsum([len(block) for block in blocks.values()])
            self._surpluses.update(zip(blocks, map(np.max, np.split(surpluses, ends[:-1])), strict=True))
            self._raise_predecessors(blocks)
        return bool(blocks)

    def _raise_predecessors(self, levels: Iterable[Index]) -> None:
        """A variable that acts only together with others must be refined along its own axis first."""
        for index in levels:
            for below, _ in difference_terms(index):
                self._surpluses[below] = max(self._surpluses[below], self._surpluses[index])


def _nodes_of(level: int) -> range:
    """The numbers of the nodes that a level above 0 adds along one variable."""
    return range(rule_size("trapezoidal", level - 1), rule_size("trapezoidal", level))


def _refuse_above(max_points: int, points: int, variables: int) -> None:
    if points > max_points:
        count = f"{points:,}" if points < 10**15 else f"over 1e{int(log10(points))}"
        raise InputError(
            f"this grid has {count} points on a block with {variables} variables, and max_points is "
            f'{max_points:,}; use grid = "adaptive", a smaller grid, or the reduced-basis surrogate',
            "surrogate.grid",
        )
