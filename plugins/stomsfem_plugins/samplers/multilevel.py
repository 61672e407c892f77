"""Multilevel Monte Carlo, after section 4 of Hou, Li and Zhang.

With levels P_0, ..., P_L, of which the last is the fine model,

    E[P_L] = E[P_0] + sum over l of E[P_l - P_(l-1)],

and likewise for the variance. Each term has draws of its own, on which both of its levels are evaluated.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat

from stomsfem_fx.interfaces import Estimate, Floats, InputError, Ints, Level, SamplingContext, log, on_root
from stomsfem_fx.media import Draws
from stomsfem_fx.sampling import (
    ErrorRule,
    RandomSampler,
    Series,
    estimate_on_root,
    independent_error,
    mean_and_std,
    summarise,
)
from stomsfem_plugins.samplers.allocation import Allocation
from stomsfem_plugins.samplers.sobol import REPLICATES, SobolDraws, replicate_error, student_factor

_FIRST_SAMPLES = 8 * REPLICATES
_ROUND_OFF = 1e-7


class Errors(NamedTuple):
    """Of the statistics that decide the sample counts."""

    errors: Floats
    """(terms, statistics): standard errors"""
    allowed: Floats
    sizes: Floats
    """Against which an error may be round-off."""


class Multilevel(RandomSampler):
    """The surrogate model, corrected by a few fine solves on the same draws: no model error is left."""

    name = "multilevel"
    needs_fine = takes_levels = True
    probes: ClassVar[int] = 0
    """Nodes at which each sample keeps u."""
    fine_stream: ClassVar[int | None] = None
    """For the draws of the last correction, in place of its number."""
    # An output that is zero but for round-off differs at random between levels, and is worth few fine solves.
    zero_resolution = 0.25

    levels: list[dict[Literal["coarse", "parametrizer", "upscaler", "surrogate"], dict[str, Any]]] = Field(
        [],
        max_length=100,
        description="Levels below the fine model, cheapest first, as tables that replace the case's;"
        " {} is the case's own model, which comes first if left out",
    )
    sobol: bool | None = Field(
        None, description="Scrambled Sobol points on the cheapest level (default: with a tolerance)"
    )
    pilot: int = Field(8, ge=2, description="The fewest samples of each correction")
    max_fine: int = Field(10_000, ge=2, description="The cap on fine solves")
    costs: list[PositiveFloat] | None = Field(
        None,
        description="Each term's cost per sample, in place of counted ones",
    )

    def validate_for(self, context: SamplingContext) -> None:
        super().validate_for(context)
        terms = len(self._tables()) + 1
        if self.costs is not None and len(self.costs) != terms:
            raise InputError(
                f"expected {terms} costs, one for each level and the fine model", "sampler.costs"
            )

    def sample(self, context: SamplingContext) -> Estimate:
        levels = self._levels(context)
        sobol = self.adapts(context.columns) if self.sobol is None else self.sobol
        draws = (
            SobolDraws(context.laws, self.seed) if sobol else partial(Draws.random, context.laws, self.seed)
        )
        base = Series(context, levels[:1], draws, key=self, probes=self.probes)
        rule = replicate_error if sobol else independent_error
        if len(levels) == 1:
            return replace(self.run(base, rule, _FIRST_SAMPLES, doubling=sobol), unbiased=True)

        terms = [base]
        for stream in range(1, len(levels)):
            own = (self.fine_stream or stream) if stream == len(levels) - 1 else stream
            draws = partial(Draws.random, context.laws, self.seed, stream=own)
            pair = levels[stream - 1 : stream + 1]
            title = f"Correcting to {pair[1].name}"
            terms.append(Series(context, pair, draws, (self, stream), title=title, probes=self.probes))
        self._allocate(terms, levels, rule)
        coarse = summarise(base, rule)
        estimate = estimate_on_root(context.comm, partial(self._corrected, coarse, terms, levels, rule))
        cap = f"{self.cap(context.columns):,} samples (sampler.samples)"
        if terms[-1].count >= self.max_fine:
            cap = f"{self.max_fine:,} fine solves (sampler.max_fine)"
        spread = on_root(context.comm, lambda: _spread(_term_statistics(terms, rule)[1]))
        verdict = self.judged(replace(estimate, std=spread), context.columns, cap)
        return replace(estimate, details=verdict.details)

    def _tables(self) -> list[dict[Any, dict[str, Any]]]:
        return self.levels if {} in self.levels else [{}, *self.levels]

    def _levels(self, context: SamplingContext) -> list[Level]:
        model, fine = context.model(), context.fine()
        if model is fine:
            return [fine]
        return [*(context.variant(**tables) if tables else model for tables in self._tables()), fine]

    def _allocate(self, terms: Sequence[Series], levels: Sequence[Level], rule: ErrorRule) -> None:
        context = terms[0].context
        caps = np.full(len(terms), self.cap(context.columns))
        caps[-1] = min(caps[-1], self.max_fine)
        counts = np.minimum(self.pilot, caps)
        counts[0] = min(_FIRST_SAMPLES, caps[0]) if self.adapts(context.columns) else caps[0]
        while True:
            for term, count in zip(terms, counts, strict=True):
                term.extend(int(count))
            if caps[0] == 1:
                return
            counts = on_root(
                context.comm, lambda: self._next_counts(terms, caps, self._costs(terms, levels), rule)
            )
            if all(count <= term.count for term, count in zip(terms, counts, strict=True)):
                return

    def _costs(self, terms: Sequence[Series], levels: Sequence[Level]) -> Floats:
        """Counted ones give the same sample counts in every run. The clock serves levels that count none."""
        if self.costs:
            return np.array(self.costs)
        counted = np.array([getattr(level, "work", None) or 0.0 for level in levels])
        if counted.all():
            return counted + np.r_[0, counted[:-1]]
        # The optimum is flat, so rounding costs loses little, and timing noise then seldom changes a count.
        return 4.0 ** np.round(np.log2([term.cost / terms[0].cost for term in terms]) / 2)

    def _next_counts(self, terms: Sequence[Series], caps: Ints, costs: Floats, rule: ErrorRule) -> Ints:
        errors, allowed, sizes = self._errors(terms, rule)
        allocation = Allocation(np.array([term.count for term in terms]), caps, costs, errors, sizes)
        if not self.adapts(terms[0].context.columns):
            return allocation.in_proportion()
        with np.errstate(over="ignore"):
            excess = np.linalg.norm(errors, axis=0) / allowed
        return allocation.to_meet(excess, doubling=rule is replicate_error)

    def _errors(self, terms: Sequence[Series], rule: ErrorRule) -> Errors:
        means, variances, errors = _term_statistics(terms, rule)
        mean, total = means.sum(axis=0), np.linalg.norm(errors, axis=0)
        allowed = (
            self.allowed(mean, _spread(variances), total) if self.tolerance else np.full(len(mean), np.inf)
        )
        return Errors(errors, allowed, mean)

    def _corrected(
        self, coarse: Estimate, terms: Sequence[Series], levels: Sequence[Level], rule: ErrorRule
    ) -> Estimate:
        sobol = rule is replicate_error
        means, variances, errors = _term_statistics(terms, rule)
        shift, added = means[1:].sum(axis=0), np.linalg.norm(errors[1:], axis=0)
        several = coarse.samples > 1
        std, negative = _root(means.sum(axis=0), variances.sum(axis=0), mean_and_std(terms[-1].outputs(1))[1])
        if negative:
            log.warning(
                "the corrected variance of %d outputs came out negative; their std is that of %d fine solves",
                negative,
                terms[-1].count,
            )
        field_mean, field_std, negative_nodes = _fields(terms, sobol) if terms[0].moments else (None, None, 0)
        return Estimate(
            samples=coarse.samples,
            mean=means.sum(axis=0),
            std=std if several else None,
            standard_error=np.linalg.norm(errors, axis=0) if several else None,
            field_mean=field_mean,
            field_std=field_std,
            fallbacks=sum(term.fallbacks for term in terms),
            history=[
                (count, mean + shift, None if error is None else np.hypot(error, added))
                for count, mean, error in coarse.history
            ],
            unbiased=True,
            details={
                "sobol": sobol,
                "fine_solves": terms[-1].count,
                "negative_variances": {"outputs": negative, "nodes": negative_nodes},
                "levels": [
                    {
                        "name": level.name,
                        "samples": term.count,
                        "seconds_per_sample": term.cost,
                        "mean": mean.tolist(),
                        "standard_error": error.tolist() if several else None,
                    }
                    for level, term, mean, error in zip(levels, terms, means, errors, strict=True)
                ],
            },
        )


def _spread(variances: Floats) -> Floats:
    """What a mean of zero is measured against: the fine model's spread, or the cheapest level's if larger."""
    return np.sqrt(np.maximum(variances.sum(axis=0), variances[0]))


def _term_statistics(terms: Sequence[Series], rule: ErrorRule) -> tuple[Floats, Floats, Floats]:
    """Each term's part of the mean and of the variance, and its standard error: all (terms, columns)."""
    table = terms[0].outputs()
    mean, std = mean_and_std(table)
    error = rule(table)
    error = np.zeros_like(mean) if error is None else error
    # The spread about the sample mean lacks that mean's own variance, whichever way the points were drawn.
    parts = [(mean, std**2 * (1 - 1 / len(table)) + error**2, error)]
    for term in terms[1:]:
        lower, upper = term.outputs(0), term.outputs(1)
        mean, std = mean_and_std(upper - lower)
        error = std * student_factor(max(2, term.count)) / np.sqrt(term.count)
        parts.append((mean, mean_and_std(upper)[1] ** 2 - mean_and_std(lower)[1] ** 2, error))
    means, variances, errors = map(np.array, zip(*parts, strict=True))
    return means, variances, errors


def _fields(terms: Sequence[Series], sobol: bool) -> tuple[Floats, Floats | None, int]:
    pairs = [term.moments for term in terms[1:]]
    mean = terms[0].moments[0].mean() + sum(upper.mean() - lower.mean() for lower, upper in pairs)
    if terms[0].count == 1:
        return mean, None, 0
    variance = terms[0].moments[0].variance(ddof=0 if sobol else 1)
    for lower, upper in pairs:
        variance += upper.variance() - lower.variance()
    scale = abs(mean).max(axis=1, keepdims=True)
    std, negative = _root(scale, variance, np.sqrt(pairs[-1][1].variance()))
    if negative:
        log.info("at %d nodes the corrected variance was negative; the fine solves' own is used", negative)
    return mean, std, negative


def _root(scale: Floats, variance: Floats, substitute: Floats) -> tuple[Floats, int]:
    """A sum of differences can fall below zero: there, use the fine solves' own spread, and count it."""
    std = np.where(variance < 0, substitute, np.sqrt(abs(variance)))
    return std, int((variance < -((_ROUND_OFF * scale) ** 2)).sum())
