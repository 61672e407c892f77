"""The levels of a multilevel estimate: those that reach its tolerance for the least counted work."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, pairwise
from math import prod

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.fem import FineSolution
from stomsfem_fx.planning.averaged import AveragedModels, Rung, Tried
from stomsfem_fx.planning.brief import Brief
from stomsfem_fx.planning.plan import Plan
from stomsfem_fx.planning.trials import Trials
from stomsfem_fx.sampling import RandomSampler

_SOBOL_GAIN = 4.0
"""In variance. It is far more for a mean, but quantiles gain little."""
_FEWEST_SAMPLES = 128
_FEWEST_CORRECTIONS = 16
_COARSEST_BLOCKS = 200
_LEAST_GAIN = 0.9
"""A finer level is tried only while the last one cut the time to this share."""
_USUAL_SHARE_OF_ACCURACY = 0.3


class Hierarchies:
    """Giles's allocation: with variances V and costs C, the terms take (sum of sqrt(V C))^2 / tolerance^2."""

    def __init__(self, brief: Brief, trials: Trials) -> None:
        sampler = brief.methods.sampler
        assert isinstance(sampler, RandomSampler)
        self._brief, self._trials, self._sampler = brief, trials, sampler
        self._gain = 1.0 if sampler.tolerance is None else _SOBOL_GAIN
        self._differences: dict[tuple[int, int], Floats] = {}
        self._variance = self._variances(trials.truth, None)
        largest = float(self._variance.max(initial=0))
        self._allowed = (
            (sampler.tolerance or 0.0) ** 2 or largest / sampler.expected_samples(trials.variation) or 1.0
        )
        self.samples = int(
            min(max(largest / self._gain / self._allowed, _FEWEST_SAMPLES), sampler.samples or np.inf)
        )
        """About how many the lowest level gets."""

    def corrections_of(self, accuracy: float) -> float:
        """Counted seconds of the fine solves that correct a model of this accuracy."""
        needed = 2 * (_USUAL_SHARE_OF_ACCURACY * accuracy) ** 2 / self._allowed
        return max(needed, _FEWEST_CORRECTIONS) * self._trials.fine_seconds

    def averaged(self, models: AveragedModels) -> Plan | None:
        """The best chain of averaged models, tried from the coarsest. Its corrections count as offline."""
        is_given = self._brief.case.coarse.is_given
        tried = [models.tried(Rung(None, 0.0))] if is_given else []
        best = self._best_chain(tried, models.set_up)
        blocks = len(self._brief.setting.blocks) if is_given else 0
        for rung in reversed(models.ladder):
            count = prod(rung.counts or ())
            if count < max(_COARSEST_BLOCKS, 0.75 * 2**self._brief.setting.mesh.dim * blocks):
                continue
            if (best and best[1] < 5 * models.set_up) or models.expected_seconds(
                rung
            ) > self._trials.fine_seconds / 3:
                break
            tried, blocks, before = [*tried, models.tried(rung)], count, best
            best = self._best_chain(tried, models.set_up)
            if before and best and best[1] > _LEAST_GAIN * before[1] and len(tried) > 2:
                break
        if best is None:
            return None
        chain, seconds = best
        levels = [{"coarse": own.plan.tables["coarse"]} for own in chain[1:]]
        why = f"of {len(tried)} sizes of averaged blocks tried, these reach the tolerance soonest"
        plan = chain[0].plan.adding("sampler", {"levels": levels}, why)
        plan = plan.because("upscaler", "it needs no offline stage, and the finer levels remove its error")
        prepared = [upscaling for own in chain for upscaling in own.plan.prepared]
        return replace(
            plan,
            prepared=prepared,
            samples=self.samples,
            offline=max(seconds - self.samples * plan.sample, 0),
            stands_alone=False,
        )

    def _best_chain(self, tried: Sequence[Tried], set_up: float) -> tuple[Sequence[Tried], float] | None:
        chains = [chain for size in range(1, len(tried) + 1) for chain in combinations(tried, size)]
        if self._brief.case.coarse.is_given:
            chains = [chain for chain in chains if chain[0] is tried[0]]
        return min(
            ((chain, self._seconds(chain) + set_up) for chain in chains),
            key=lambda pair: pair[1],
            default=None,
        )

    def _seconds(self, chain: Sequence[Tried]) -> float:
        trials = self._trials
        levels = [*((own.found, own.plan.sample) for own in chain), (trials.truth, trials.fine_seconds)]
        variances, costs = [self._variance / self._gain], [levels[0][1]]
        for (lower, cheaper), (upper, dearer) in pairwise(levels):
            if (pair := (id(upper), id(lower))) not in self._differences:
                self._differences[pair] = self._variances(upper, lower)
            variances.append(self._differences[pair])
            costs.append(cheaper + dearer)
        table, prices = np.array(variances), np.array(costs)[:, None]
        counts = np.sqrt(table / prices) * np.sqrt(table * prices).sum(axis=0) / self._allowed
        fewest = [_FEWEST_SAMPLES] + [_FEWEST_CORRECTIONS] * len(chain)
        return float(np.maximum(counts.max(axis=1, initial=0), fewest) @ prices[:, 0])

    def _variances(self, upper: FineSolution, lower: FineSolution | None) -> Floats:
        """Relative ones of a level or of a difference: for each output, then for each load's field."""
        trials = self._trials
        u, outputs = upper if lower is None else (upper.u - lower.u, upper.outputs - lower.outputs)
        of_outputs = outputs.var(axis=0, ddof=1) / trials.mean_sizes**2
        if not self._brief.case.results.fields:
            return of_outputs
        deviations = trials.relative_fields(u - u.mean(axis=0))
        return np.r_[of_outputs, (deviations**2).sum(axis=(0, 2)) / (len(u) - 1)]
