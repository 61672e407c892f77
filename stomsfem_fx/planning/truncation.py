"""How many local Karhunen-Loeve terms to keep, judged by their effect on u and not by beta's variance."""

from bisect import bisect_left
from functools import cached_property

import numpy as np

from stomsfem_fx import work
from stomsfem_fx.arrays import Floats
from stomsfem_fx.fem import FineSolution
from stomsfem_fx.media import Truncation, local_expansions
from stomsfem_fx.parallel import together
from stomsfem_fx.pipeline.methods import Methods
from stomsfem_fx.pipeline.setting import Setting
from stomsfem_fx.planning.trials import MARGIN, Trials

TERMS = (1, 2, 3, 4, 6, 8, 10, 15)
"""They include whole polynomial degrees in 2D and 3D. No surrogate here is cheap beyond the last."""
_SOLVES = 4
"""Of the trial draws, to find one of these by bisection."""


class TruncationTrials:
    """Solves the fine model with kappa truncated on each of the setting's blocks. Collective."""

    def __init__(self, setting: Setting, trials: Trials) -> None:
        self._setting, self._trials = setting, trials
        self._found: dict[int, FineSolution] = {}

    @cached_property
    def seconds(self) -> float:
        """Counted, for the trials."""
        setting, trials = self._setting, self._trials
        return (
            work.local_expansions(setting.medium, setting.blocks)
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
            medium, blocks = self._setting.medium, self._setting.blocks
            beta = np.tile(medium.mean, (self._trials.count, 1))
            for block, (coefficients, modes) in enumerate(self._expanded):
                beta[:, blocks.cells(block)] += coefficients[:, :terms] @ modes[:terms]
            self._found[terms] = self._trials.solve(medium.transform(beta))
        return self._found[terms]

    @cached_property
    def _expanded(self) -> list[tuple[Floats, Floats]]:
        """For each block, the trial draws' coefficients on its patch, and the modes on its own cells."""
        setting = self._setting
        with together(setting.comm):
            patches = Methods.of(setting.case).upscaler.patches(setting.blocks)
        expansions = local_expansions(setting.comm, setting.medium, patches, Truncation(terms=TERMS[-1]))
        fluctuation, found = setting.medium.field.sample(self._trials.variables), []
        for block, (patch, expansion) in enumerate(zip(patches, expansions, strict=True)):
            own = setting.blocks.cells(block)
            modes = expansion.modes if len(own) == len(patch) else expansion.modes[:, patch.searchsorted(own)]
            found.append((expansion.coefficients(fluctuation[:, patch]), modes))
        return found
