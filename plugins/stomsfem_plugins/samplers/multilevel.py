"""Multilevel Monte Carlo."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat

from stomsfem_fx.interfaces import (
    Drawn,
    Estimate,
    Floats,
    InputError,
    Ints,
    Level,
    RunError,
    SamplingContext,
    log,
    on_root,
)
from stomsfem_fx.media import Draws, Laws
from stomsfem_fx.sampling import (
    MAX_SAMPLES,
    Correction,
    RandomSampler,
    Scales,
    Series,
    Strata,
    Turn,
    estimate_on_root,
    independent_error,
    summarise,
    unseen_error,
)
from stomsfem_plugins.samplers.allocation import Allocation
from stomsfem_plugins.samplers.sobol import REPLICATES, SobolDraws, replicate_error
from stomsfem_plugins.samplers.terms import LevelTerms

_FIRST_SAMPLES = 8 * REPLICATES
"""Eight for each Sobol replicate: a power of two, and one full batch of the solvers."""
_LONGEST_TURN = 32
"""Corrections take the first draws in turns, so that they share none. This caps a turn's length."""


class TermErrors(NamedTuple):
    """Of the statistics that decide the sample counts."""

    errors: Floats
    """(terms, statistics): standard errors"""
    allowed: Floats
    sizes: Floats
    """Against which an error may be round-off."""


class Multilevel(RandomSampler):
    """Corrects the surrogate model by a few fine solves on the same draws, so no model error is left.

    With levels P_0, ..., P_L, of which the last is the fine model,

        E[P_L] = E[P_0] + sum over l of E[P_l - P_(l-1)],

    and likewise for the variance. For two levels this is Hou, Li and Zhang, equations (37) and (38); for
    more, see Giles (Oper. Res. 56, 2008). The differences vary little, so they need few samples. Each
    correction evaluates both of its levels on some of the cheapest level's draws, taken from every stratum,
    so that it finds the rare draws which may carry it.

    With ``samples``, term l gets a share in proportion to sqrt(variance_l / cost_l). With ``tolerance``, the
    term that removes the most error for its cost grows, until the total standard error meets it.
    """

    name = "multilevel"
    needs_model = True
    needs_fine = takes_levels = True
    probes: ClassVar[int] = 0
    """Nodes at which each sample keeps u."""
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
        levels, cap = self._levels(context), self.cap(context.columns)
        sobol = self._uses_sobol(self.adapts(context.columns))
        base = Series(context, levels[:1], self._draws(context.laws, sobol), key=self, probes=self.probes)
        rule = replicate_error if sobol else independent_error
        if len(levels) == 1:
            return replace(self.run(base, rule, _FIRST_SAMPLES, doubling=sobol), unbiased=True)

        first = min(_FIRST_SAMPLES, cap) if self.adapts(context.columns) else cap
        strata = Strata(context, Drawn(levels[0], base.draws, rule), first)
        corrections = [self._correction(context, levels, at, strata, first) for at in range(1, len(levels))]
        terms = partial(LevelTerms, base, corrections, rule, unseen_error(context))
        self._allocate(base, corrections, strata, first, lambda: self._next_counts(terms(), levels))
        coarse = summarise(base, rule)
        estimate = estimate_on_root(context.comm, lambda: self._corrected(coarse, terms(), levels))
        limit = f"{cap:,} samples (sampler.samples)"
        if corrections[-1].count >= self.max_fine:
            limit = f"{self.max_fine:,} fine solves (sampler.max_fine)"
        spread = on_root(context.comm, lambda: terms().spread())
        verdict = self.judged(
            replace(estimate, std=spread), context.columns, limit, Scales.of(context).at_rest
        )
        return replace(estimate, details=verdict.details)

    def _uses_sobol(self, adapts: bool) -> bool:
        return adapts if self.sobol is None else self.sobol

    def _draws(self, laws: Laws, sobol: bool) -> Callable[[int, int], Draws]:
        return SobolDraws(laws, self.seed) if sobol else partial(Draws.random, laws, self.seed)

    def _tables(self) -> list[dict[Any, dict[str, Any]]]:
        return self.levels if {} in self.levels else [{}, *self.levels]

    def _levels(self, context: SamplingContext) -> list[Level]:
        model, fine = context.model(), context.fine()
        if model is fine:
            return [fine]
        return [*(context.variant(**tables) if tables else model for tables in self._tables()), fine]

    def _correction(
        self, context: SamplingContext, levels: Sequence[Level], number: int, strata: Strata, first: int
    ) -> Correction:
        pair, terms, key = levels[number - 1 : number + 1], len(levels) - 1, (self, number)
        title = f"Correcting to {pair[1].name}"
        correction = Correction(
            *(context, pair, strata, key),
            title=title,
            fewest=self.pilot,
            most=self.max_fine if number == terms else MAX_SAMPLES,
            # The fine model's turn comes first, since the planner may have solved the first draws.
            turn=Turn(terms - number, terms, int(np.clip(first // (4 * terms), 1, _LONGEST_TURN))),
            probes=self.probes,
        )
        if context.directory is not None:
            draws = partial(Draws.random, context.laws, self.seed, stream=number)
            if (released := Series(context, pair, draws, key, title=title, probes=self.probes)).count:
                correction.take_over(released)
        return correction

    def _allocate(
        self,
        base: Series,
        corrections: Sequence[Correction],
        strata: Strata,
        first: int,
        next_counts: Callable[[], Ints],
    ) -> None:
        comm, cap = base.context.comm, self.cap(base.context.columns)
        counts = np.array([first, *[self.pilot] * len(corrections)])
        while True:
            base.extend(int(counts[0]))
            on_root(comm, lambda: strata.grow(base.outputs()))
            if not all(own.extend(int(count)) for own, count in zip(corrections, counts[1:], strict=True)):
                if base.count == cap:
                    raise RunError("the checkpoints do not fit together; remove their folder")
                counts[0] = min(2 * base.count, cap)
                continue
            reached = [base.count, *(own.count for own in corrections)]
            if cap == 1:
                return
            counts = on_root(comm, next_counts)
            if (counts <= reached).all():
                return

    def _costs(self, terms: LevelTerms, levels: Sequence[Level]) -> Floats:
        """Counted ones give the same sample counts in every run. The clock serves levels that count none."""
        if self.costs:
            return np.array(self.costs)
        counted = np.array([getattr(level, "work", None) or 0.0 for level in levels])
        if counted.all():
            return counted + np.r_[0, counted[:-1]]
        ratios = [1, *(own.cost / terms.base.cost for own in terms.corrections)]
        # The optimum is flat, so rounding costs loses little, and timing noise then seldom changes a count.
        return 4.0 ** np.round(np.log2(ratios) / 2)

    def _next_counts(self, terms: LevelTerms, levels: Sequence[Level]) -> Ints:
        base, columns = terms.base, terms.base.context.columns
        counts = np.array([base.count, *(own.count for own in terms.corrections)])
        caps = np.array([self.cap(columns), *(own.room for own in terms.corrections)])
        errors, allowed, sizes = self._errors(terms)
        # A correction that has used all the draws that it may gets more only from a longer run.
        is_waiting = np.r_[False, counts[1:] >= caps[1:]]
        is_waiting[-1] &= counts[-1] < self.max_fine
        pooled = np.where(is_waiting[:, None], 0, errors)
        pooled[0] = np.hypot(errors[0], np.linalg.norm(errors[is_waiting], axis=0))
        allocation = Allocation(counts, caps, self._costs(terms, levels), pooled, sizes)
        if not self.adapts(columns):
            return allocation.in_proportion()
        with np.errstate(over="ignore"):
            excess = np.linalg.norm(errors, axis=0) / allowed
        wanted = allocation.to_meet(excess, doubling=terms.rule is replicate_error)
        if (wanted <= counts).all() and self.lacks_tails(terms.table, levels[0]):
            wanted[0] = min(2 * base.count, caps[0])
        return wanted

    def _errors(self, terms: LevelTerms) -> TermErrors:
        allowed = np.full(len(terms.mean), np.inf)
        if self.tolerance:
            allowed = self.allowed(terms.mean, terms.spread(), terms.error, terms.at_rest)
        return TermErrors(terms.errors, allowed, terms.mean)

    def _corrected(self, coarse: Estimate, terms: LevelTerms, levels: Sequence[Level]) -> Estimate:
        sobol, several = terms.rule is replicate_error, coarse.samples > 1
        series: list[Series | Correction] = [terms.base, *terms.corrections]
        std, negative = terms.std()
        if negative:
            log.warning(
                "the corrected variance of %d outputs came out negative; their std is that of %d fine solves",
                negative,
                series[-1].count,
            )
        field_mean, field_std, nodes = terms.fields(not sobol) if terms.base.moments else (None, None, 0)
        if nodes:
            log.info("at %d nodes the corrected variance was negative; the fine solves' own is used", nodes)
        added = np.linalg.norm(terms.errors[1:], axis=0)
        stages = [terms.table[:count] for count, _, _ in coarse.history]
        return Estimate(
            samples=coarse.samples,
            mean=terms.mean,
            std=std if several else None,
            standard_error=terms.error if several else None,
            field_mean=field_mean,
            field_std=field_std,
            fallbacks=sum(own.fallbacks for own in series),
            history=[
                (len(own), own.mean(axis=0), np.hypot(terms.error_of(own), added) if several else None)
                for own in stages
            ],
            unbiased=True,
            details={
                "sobol": sobol,
                "fine_solves": series[-1].count,
                "strata": len(terms.pairs[-1].counts),
                "negative_variances": {"outputs": negative, "nodes": nodes},
                "levels": [
                    {
                        "name": level.name,
                        "samples": own.count,
                        "seconds_per_sample": own.cost,
                        "mean": mean.tolist(),
                        "standard_error": error.tolist() if several else None,
                    }
                    for level, own, mean, error in zip(levels, series, terms.means, terms.errors, strict=True)
                ],
            },
            tails=terms.tails(),
        )
