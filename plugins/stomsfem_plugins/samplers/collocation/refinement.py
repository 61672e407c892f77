"""Growing a grid until its estimate settles: by whole levels, or dimension by dimension."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stomsfem_fx.interfaces import Floats, InputError
from stomsfem_fx.polynomials import (
    AdaptiveIndexSet,
    Index,
    RuleName,
    combination,
    difference_terms,
    highest_level,
    indices_of_level,
    rule_size,
    smolyak_size,
)
from stomsfem_plugins.samplers.collocation.density import KEY
from stomsfem_plugins.samplers.collocation.solutions import Solutions

_LEAST_ROUND = 64
"""A round has a fixed cost in look-up tables and messages, so it may always add this many points."""
_SHARE_REFINED = 0.9
"""A round refines the indices that hold this share of the error, so that there are few rounds."""
_FEW_VARIABLES, _UNFELT = 16, 1e-11
"""A second look costs more with each variable, and an urgency below ``_UNFELT`` is round-off."""


@dataclass
class Quadrature:
    """The final grid, and the estimates on the way to it."""

    factors: dict[Index, int] = field(default_factory=dict)
    """Of the final grid's tensor rules"""
    history: list[tuple[int, Floats, Floats | None]] = field(default_factory=list)
    """Points, means and their estimated errors at each stage"""
    level: int = 0


def weights(solutions: Solutions, factors: dict[Index, int]) -> Floats | None:
    """Under the true density, summing to 1. None if the grid finds no mass in that density."""
    signed = solutions.grid.weights(factors) * solutions.ratios
    return signed / signed.sum() if signed.sum() > 0 else None


def final_weights(solutions: Solutions, factors: dict[Index, int]) -> Floats:
    if (found := weights(solutions, factors)) is None:
        raise InputError("its integral on this grid is not positive; choose laws that lie closer to it", KEY)
    return found


def magnitudes(solutions: Solutions, mean: Floats) -> Floats:
    """What errors are relative to. A mean that is nearly zero is measured by its spread, or by round-off."""
    outputs, scales = solutions.outputs, solutions.scales
    floor = np.maximum(0.01 * outputs.std(axis=0), 100 * scales.round_off(outputs))
    return np.maximum(np.maximum(abs(mean - scales.at_rest), floor), np.finfo(float).tiny)


def settled(solutions: Solutions, quadrature: Quadrature, tolerance: float) -> bool:
    """Level 1 knows nothing of how variables interact, so it is never trusted."""
    _, mean, error = quadrature.history[-1]
    if error is None or (quadrature.level < 2 and len(solutions.grid) > 1):
        return False
    return bool((error <= tolerance * magnitudes(solutions, mean)).all())


@dataclass(frozen=True)
class GridSequence:
    """Smolyak or tensor grids. The error of a level is estimated by its difference from the one below."""

    rule: RuleName
    variables: Sequence[int]
    tensor: bool

    def size(self, level: int) -> int:
        """Points of this level and those below."""
        if not self.tensor:
            return smolyak_size(self.rule, len(self.variables), level)
        sizes = [rule_size(self.rule, stage) ** len(self.variables) for stage in range(level + 1)]
        return sum(sizes) - level // 2 if self.rule == "gauss" and self.variables else sizes[-1]

    def run(self, solutions: Solutions, highest: int, tolerance: float | None) -> Quadrature:
        quadrature = Quadrature()
        indices: list[Index] = []
        waiting = []
        for level in range(highest + 1):
            new = indices_of_level(self.variables, level) if not self.tensor else [self._whole(level)]
            for index in new:
                solutions.grid.add(index)
            indices += new
            waiting.append((len(solutions.grid), {new[0]: 1} if self.tensor else combination(indices)))
            if level == highest or (tolerance is not None and level >= 2):
                solutions.update(last=level == highest)
                quadrature.level, quadrature.factors = level, waiting[-1][1]
                for points, factors in waiting:
                    self._note(solutions, quadrature, points, factors)
                waiting = []
                if tolerance is not None and quadrature.history and settled(solutions, quadrature, tolerance):
                    break
        return quadrature

    def _whole(self, level: int) -> Index:
        return tuple((variable, level) for variable in self.variables if level)

    def _note(
        self, solutions: Solutions, quadrature: Quadrature, points: int, factors: dict[Index, int]
    ) -> None:
        if (found := weights(solutions, factors)) is not None:
            mean = found @ solutions.outputs
            error = abs(mean - quadrature.history[-1][1]) if quadrature.history else None
            quadrature.history.append((points, mean, error if self.variables else np.zeros_like(mean)))


class AdaptiveQuadrature:
    """Dimension-adaptive quadrature by `AdaptiveIndexSet`, in rounds that at most double the grid.

    Every index is solved for when it opens. Its indicator is the relative change that its term makes in the
    means, plus that in the mean squares, lest a mean that cancels hide a variable. Refinement stops when the
    indicators of the open indices sum to at most the tolerance, or at the cap on points.
    """

    def __init__(self, solutions: Solutions, variables: Sequence[int], level: int | None, cap: int) -> None:
        self._solutions = solutions
        self._variables = variables
        self._cap = cap
        self._level = level
        self._indices = AdaptiveIndexSet(variables)
        self._changes: dict[Index, Floats] = {}
        """What each changed in the integrals of 1, and of the outputs' offsets and their squares"""
        self._integrals: dict[Index, Floats] = {}

    def run(self, tolerance: float) -> Quadrature:
        solutions, quadrature = self._solutions, Quadrature()
        solutions.grid.add(())
        ranked: list[Index] = [()]
        is_second_look = False
        while (added := self._grow(ranked)) or not len(solutions.outputs):
            solutions.update()
            self._measure(added)
            quadrature.factors = combination(indices := list(self._indices.predecessors))
            quadrature.level = max(sum(level for _, level in index) for index in indices)
            if (found := weights(solutions, quadrature.factors)) is None:
                ranked = list(self._changes)
                continue
            mean = found @ solutions.outputs
            errors, urgency = self._errors(quadrature.factors, mean)
            moved = abs(mean - quadrature.history[-1][1]) if is_second_look else 0
            quadrature.history.append((len(solutions.grid), mean, np.maximum(errors.sum(axis=0), moved)))
            if urgency.sum(axis=0).max() > tolerance or not settled(solutions, quadrature, tolerance):
                ranked, is_second_look = self._most_urgent(urgency.max(axis=1)), False
            elif is_second_look or not (ranked := self._for_a_second_look(urgency.max(axis=1))):
                break
            else:
                is_second_look = True
        return quadrature

    def _grow(self, ranked: list[Index]) -> list[Index]:
        """Close indices in this order, until the grid has doubled; and others, if those admit nothing."""
        grid, added = self._solutions.grid, list[Index]()
        goal = len(grid) + max(len(grid), _LEAST_ROUND)
        ranks = {index: rank for rank, index in enumerate(ranked)}
        for index in self._indices.in_order(lambda index: ranks.get(index, len(ranks))):
            if len(grid) >= goal or (added and index not in ranks):
                break
            if not self._can_close(index):
                continue
            if len(grid) + sum(map(self._new_points, self._indices.opened_by(index))) > self._cap:
                break
            self._changes.pop(index, None)
            for new in self._indices.close(index):
                grid.add(new)
                added.append(new)
        return added

    def _can_close(self, index: Index) -> bool:
        grid = self._solutions.grid
        if self._level is not None and sum(level for _, level in index) >= self._level:
            return False
        return all(level < highest_level(grid.name, grid.gaussian[variable]) for variable, level in index)

    def _new_points(self, index: Index) -> int:
        name, count = self._solutions.grid.name, 1
        for _, level in index:
            size = rule_size(name, level)
            count *= size - (size % 2 if name == "gauss" else rule_size(name, level - 1))
        return count

    def _measure(self, added: list[Index]) -> None:
        solutions = self._solutions
        offsets = solutions.outputs - solutions.outputs[0]
        integrands = solutions.ratios[:, None] * np.stack([np.ones_like(offsets), offsets, offsets**2])
        for index in [(), *added]:
            members, factors = solutions.grid.tensor_rule(index)
            self._integrals[index] = factors @ integrands[:, members]
        for index in added:
            terms = [sign * self._integrals[term] for term, sign in difference_terms(index)]
            self._changes[index] = np.sum(terms, axis=0)

    def _errors(self, factors: dict[Index, int], mean: Floats) -> tuple[Floats, Floats]:
        """(open indices, columns): the change in each mean, and the relative change in both moments."""
        total = np.sum([factor * self._integrals[index] for index, factor in factors.items()], axis=0)
        changes = np.array(list(self._changes.values())).reshape(-1, *total.shape)
        moments = abs(changes[:, 1:] - changes[:, :1] * total[1:] / total[0]) / total[0]
        sizes = magnitudes(self._solutions, mean)
        spread = np.maximum(sizes, np.sqrt(abs(total[2] / total[0])))
        return moments[:, 0], moments[:, 0] / sizes + moments[:, 1] / spread / spread

    def _for_a_second_look(self, urgency: Floats) -> list[Index]:
        """An index can change nothing by chance, and so hide those above it. Among few variables that can be
        most of the error, so the grid grows once more, where it is cheapest, before it is believed."""
        if len(self._variables) > _FEW_VARIABLES:
            return []
        felt = [index for index, own in zip(self._changes, urgency, strict=True) if own > _UNFELT]
        return sorted(filter(self._can_close, felt), key=self._new_points)

    def _most_urgent(self, urgency: Floats) -> list[Index]:
        """Those that make up most of the error. Rounding keeps ties, so that ranks do not change the grid."""
        indices = list(self._changes)
        urgency = urgency * [self._can_close(index) for index in indices]
        rounded = np.round(np.log(np.maximum(urgency, 1e-13)), 2)
        order = np.argsort(-rounded, kind="stable")
        count = np.searchsorted(np.cumsum(urgency[order]), _SHARE_REFINED * urgency.sum()) + 1
        return [indices[place] for place in order[:count]]
