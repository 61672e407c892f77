"""The levels of a multilevel estimate: those that reach its tolerance for the least counted work."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.fem import FineSolution
from stomsfem_fx.offline.plan.averaged import AveragedModels, Rung, Tried
from stomsfem_fx.offline.plan.brief import Brief
from stomsfem_fx.offline.plan.plan import Plan
from stomsfem_fx.offline.plan.trials import Trials
from stomsfem_fx.sampling import RandomSampler

_SOBOL_GAIN = 4.0
"""In variance. It is far more for a mean, but quantiles gain little."""
_FEWEST_SAMPLES, _FEWEST_CORRECTIONS = 128, 8
"""About what the multilevel sampler starts with, whatever the variances."""
_USUAL_CORRECTIONS = 256
"""A guess at the samples of a middle level, used only to choose which sizes to try."""
_COARSEST_BLOCKS = 200
"""With fewer, drawing the variables costs more than the solve."""
_LEAST_GAIN = 0.9
"""A finer level is tried only while the last one cut the time to this share."""
_LEAST_SAVING = 3
"""A level must be this many times cheaper than the fine model."""
_USUAL_SHARE_OF_ACCURACY = 0.3
"""A multiscale model usually does this much better than its tolerance."""


class _Chain(NamedTuple):
    levels: Sequence[Tried]
    seconds: float
    fine_solves: float


class Hierarchies:
    """Giles's allocation: with variances V and costs C, the terms take (sum of sqrt(V C))^2 / tolerance^2."""

    def __init__(self, brief: Brief, trials: Trials) -> None:
        sampler = brief.methods.sampler
        assert isinstance(sampler, RandomSampler)
        self._brief, self._trials = brief, trials
        self._differences: dict[tuple[int, int], Floats] = {}
        self._variance = self._variances(trials.truth, None) / (_SOBOL_GAIN if sampler.tolerance else 1)
        largest = float(self._variance.max(initial=0))
        if sampler.tolerance:
            self._allowed = sampler.tolerance**2
            wanted = max(largest / self._allowed, _FEWEST_SAMPLES)
        else:
            wanted = sampler.expected_samples(trials.variation)
            self._allowed = largest / wanted or 1.0
        self.samples = int(min(wanted, sampler.samples or wanted))
        """About how many the lowest level gets."""

    def corrections_of(self, accuracy: float) -> float:
        """Counted seconds of the fine solves that correct a model of this accuracy."""
        needed = 2 * (_USUAL_SHARE_OF_ACCURACY * accuracy) ** 2 / self._allowed
        return max(needed, _FEWEST_CORRECTIONS) * self._trials.fine_seconds

    def averaged(self, models: AveragedModels) -> Plan | None:
        """The best chain of averaged models, tried from the coarsest. Its corrections count as offline."""
        tried: list[Tried] = []
        best: _Chain | None = None
        for rung in self._rungs(models):
            tried.append(models.tried(rung))
            before, best = best, min(self._chains(tried), key=lambda chain: chain.seconds)
            has_stalled = before and best.seconds > _LEAST_GAIN * before.seconds and len(tried) > 2
            saving = (best.fine_solves - _FEWEST_CORRECTIONS) * self._trials.fine_seconds
            if has_stalled or saving < 2 * models.set_up:
                break
        if best is None:
            return None
        lowest, *others = (level.plan for level in best.levels)
        why = f"of {len(tried)} sizes of averaged blocks tried, these reach the tolerance soonest"
        plan = lowest.adding("sampler", {"levels": [{"coarse": own.tables["coarse"]} for own in others]}, why)
        return replace(
            plan.because("upscaler", "it needs no offline stage, and the finer levels remove its error"),
            prepared=[own.prepared[0] for own in (lowest, *others)],
            samples=self.samples,
            offline=max(best.seconds - self.samples * plan.sample, 0) + len(tried) * models.set_up,
            stands_alone=False,
        )

    def _rungs(self, models: AveragedModels) -> Iterator[Rung]:
        """Each at least halves the blocks' width, and more while its samples cost less than another level."""
        problem, least, samples = self._brief.problem, float(_COARSEST_BLOCKS), self.samples
        growth = 0.75 * 2**problem.mesh.dim
        if problem.case.coarse.is_given:
            yield Rung(None, 0.0)
            least, samples = growth * len(problem.blocks), _USUAL_CORRECTIONS
        most = self._trials.fine_seconds / _LEAST_SAVING
        rungs = [rung for rung in reversed(models.ladder) if models.expected_seconds(rung) < most]
        while rungs := [rung for rung in rungs if prod(rung.counts or ()) >= least]:
            cheap = [rung for rung in rungs if samples * models.expected_seconds(rung) < models.set_up]
            yield (rung := cheap[-1] if cheap else rungs[0])
            least, samples = growth * prod(rung.counts or ()), _USUAL_CORRECTIONS

    def _chains(self, tried: Sequence[Tried]) -> Iterator[_Chain]:
        for size in range(1, len(tried) + 1):
            for levels in combinations(tried, size):
                if levels[0] is tried[0] or not self._brief.case.coarse.is_given:
                    yield self._counted(levels)

    def _counted(self, chain: Sequence[Tried]) -> _Chain:
        trials = self._trials
        levels = [*((own.found, own.plan.sample) for own in chain), (trials.truth, trials.fine_seconds)]
        variances, costs = [self._variance], [levels[0][1]]
        for (lower, cheaper), (upper, dearer) in pairwise(levels):
            if (pair := (id(upper), id(lower))) not in self._differences:
                self._differences[pair] = self._variances(upper, lower)
            variances.append(self._differences[pair])
            costs.append(cheaper + dearer)
        table, prices = np.array(variances), np.array(costs)[:, None]
        optimal = np.sqrt(table / prices) * np.sqrt(table * prices).sum(axis=0) / self._allowed
        counts = np.maximum(
            optimal.max(axis=1, initial=0), [_FEWEST_SAMPLES] + [_FEWEST_CORRECTIONS] * len(chain)
        )
        return _Chain(chain, float(counts @ costs), float(counts[-1]))

    def _variances(self, upper: FineSolution, lower: FineSolution | None) -> Floats:
        """Relative ones of a level or of a difference: for each output, then for each load's field."""
        trials = self._trials
        u, outputs = upper if lower is None else (upper.u - lower.u, upper.outputs - lower.outputs)
        of_outputs = outputs.var(axis=0, ddof=1) / trials.mean_sizes**2
        if not self._brief.case.results.fields:
            return of_outputs
        deviations = trials.relative_fields(u - u.mean(axis=0))
        return np.r_[of_outputs, (deviations**2).sum(axis=(0, 2)) / (len(u) - 1)]
