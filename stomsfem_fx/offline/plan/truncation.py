"""How many local Karhunen-Loeve terms to keep, judged by their effect on u and not by beta's variance."""

from bisect import bisect_left
from functools import cached_property

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.fem import FineSolution, work
from stomsfem_fx.media import Truncation, local_expansions
from stomsfem_fx.offline.plan.trials import MARGIN, Trials
from stomsfem_fx.parallel import together
from stomsfem_fx.problem import Problem

TERMS = (1, 2, 3, 4, 6, 8, 10, 15)
"""They include whole polynomial degrees in 2D and 3D. No surrogate here is cheap beyond the last."""
_SOLVES = 4
"""Of the trial draws, to find one of these by bisection."""


class TruncationTrials:
    """Solves the fine model with kappa truncated on each of the problem's blocks. Collective."""

    def __init__(self, problem: Problem, trials: Trials) -> None:
        self._problem, self._trials = problem, trials
        self.is_whole_near_wells = bool(len(problem.medium.focus)) and not problem.given.surrogate
        """Such patches have too many variables to fit, so the planner must be free to solve them directly."""
        self._found: dict[int, FineSolution] = {}

    @cached_property
    def seconds(self) -> float:
        """Counted, for the trials."""
        problem, trials = self._problem, self._trials
        return (
            work.local_expansions(problem.medium, problem.blocks)
            + _SOLVES * trials.count * trials.fine_seconds
        )

    def fewest_terms(self, accuracy: float, samples: int) -> tuple[int, float] | None:
        """With the error that they leave. None if even the most leave too much."""
        trials = self._trials

        def suffice(terms: int) -> bool:
            found = self._solved(terms)
            return trials.error(found) <= MARGIN * accuracy and not trials.is_biased(found, samples, accuracy)

        if not suffice(TERMS[-1]):
            return None
        terms = TERMS[bisect_left(TERMS[:-1], True, key=suffice)]
        return terms, trials.error(self._solved(terms))

    def _solved(self, terms: int) -> FineSolution:
        if terms not in self._found:
            medium, blocks = self._problem.medium, self._problem.blocks
            beta = np.tile(medium.mean, (self._trials.count, 1))
            for block, (coefficients, modes) in enumerate(self._expanded):
                kept = slice(terms if len(modes) <= TERMS[-1] else None)
                beta[:, blocks.cells(block)] += coefficients[:, kept] @ modes[kept]
            self._found[terms] = self._trials.solve(medium.transform(beta))
        return self._found[terms]

    @cached_property
    def _expanded(self) -> list[tuple[Floats, Floats]]:
        """For each block, the trial draws' coefficients on its patch, and the modes on its own cells."""
        problem = self._problem
        with together(problem.comm):
            patches = problem.methods.upscaler.patches(problem.blocks)
        expansions = local_expansions(
            problem.comm, problem.medium, patches, Truncation(terms=TERMS[-1]), self.is_whole_near_wells
        )
        fluctuation, found = problem.medium.field.sample(self._trials.variables), []
        for block, (patch, expansion) in enumerate(zip(patches, expansions, strict=True)):
            own = problem.blocks.cells(block)
            modes = expansion.modes if len(own) == len(patch) else expansion.modes[:, patch.searchsorted(own)]
            found.append((expansion.coefficients(fluctuation[:, patch]), modes))
        return found
