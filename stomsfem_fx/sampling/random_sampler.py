"""The options and the stopping rule that samplers with a standard error share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import Field, field_validator

from stomsfem_fx.arrays import Bools, Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.interfaces.sampler import Estimate, Level, Sampler, SamplingContext
from stomsfem_fx.limits import MAX_SAMPLES
from stomsfem_fx.linalg import LANES
from stomsfem_fx.parallel import on_root
from stomsfem_fx.parallel.memory import machine_bytes
from stomsfem_fx.parallel.reporting import log
from stomsfem_fx.sampling.given_draws import with_seed_and_start
from stomsfem_fx.sampling.scales import Scales
from stomsfem_fx.sampling.series import Series
from stomsfem_fx.sampling.statistics import ErrorRule, independent_error, mean_and_std, summarise
from stomsfem_fx.sampling.tails import ENOUGH_CARRIERS, tails_of, unseen_error

DEFAULT_SAMPLES = 1000
"""Without a tolerance. It gives a mean to 3% of the standard deviation."""
DEFAULT_CAP = 10_000_000
"""With a tolerance, so that one which cannot be met still ends. It gives a mean to 0.03% of the spread."""

_FIRST_SAMPLES = 100
"""These give a normal output's spread to 7%, which is enough to forecast the count."""
_MOST_VALUES = 2**27
"""The default cap is lowered to keep the table of outputs within 1 GiB."""
_ZERO_WITHIN_ERRORS = 3
"""A mean that is truly zero lies within three standard errors in 99.7% of runs."""
_MOST_GROWTH = 8
"""Of the count in one step, so that a poor early estimate of the mean cannot order a huge run."""
_BOOKKEEPING_BYTES = 12
"""For each sample, beside its outputs: the flags of a `Tally`, and a working copy of one column."""
_ROUND_OFF = 1e-12
"""Of the datum. Solves leave about this much, so no smaller error is asked for."""
_SECONDS_FOR_TAILS = 20.0
_SAMPLES_FOR_TAILS = 1024, 2**17
"""Rare draws are sought for these counted seconds, with samples between these limits. It is a budget: a wait
that a user hardly minds, after a tolerance that seems met.
"""


class RandomSampler(Sampler):
    """The base of samplers that take a number of samples, or go on until a tolerance is met.

    It brings the options ``samples``, ``seed`` and ``tolerance``, and the stopping rule. A subclass makes a
    `Series` of its draws in `sample`, and returns `run` of it.
    """

    zero_resolution: ClassVar[float] = 0.01
    """The error allowed in a mean that cannot be told from zero, in standard deviations."""
    convergence_rate: ClassVar[float] = 0.5
    """The error is expected to fall as this power of the number of samples."""

    samples: int | None = Field(
        None,
        ge=1,
        le=MAX_SAMPLES,
        description=f"Default {DEFAULT_SAMPLES:,}; with a tolerance, the cap: by default {DEFAULT_CAP:,}",
    )
    seed: int = Field(0, ge=0, description="Fixes the draws")
    tolerance: float | None = Field(
        None, gt=0, lt=1, description="Wanted relative standard error of every output's mean"
    )

    @field_validator("samples", "seed", mode="before")
    @classmethod
    def _not_a_flag(cls, value: object) -> object:
        if isinstance(value, bool):
            raise ValueError("should be a whole number")
        return value

    def validate_for(self, context: SamplingContext) -> None:
        """Refuse a number of samples whose outputs would not fit in the machine's memory."""
        needed = (8 * len(context.columns) + _BOOKKEEPING_BYTES) * (self.samples or 0)
        memory = machine_bytes()
        if needed > memory and not self.adapts(context.columns):
            cause = (
                f"storing so many takes {needed / 1e9:,.0f} GB, and this machine has {memory / 1e9:,.0f} GB"
            )
            raise InputError(cause, "sampler.samples")

    def expected_samples(self, variation: Callable[[], float]) -> int:
        """``samples``, or the count that the tolerance needs if errors fall at `convergence_rate`."""
        if self.tolerance is None:
            return self.samples or DEFAULT_SAMPLES
        needed = (variation() / self.tolerance) ** (1 / self.convergence_rate)
        return math.ceil(min(max(needed, _FIRST_SAMPLES), self.samples or DEFAULT_CAP))

    def cap(self, columns: Sequence[str]) -> int:
        """The most samples to take, for a case with these output columns."""
        if self.adapts(columns):
            return self.samples or min(DEFAULT_CAP, _MOST_VALUES // (len(columns) or 1))
        return self.samples or DEFAULT_SAMPLES

    def adapts(self, columns: Sequence[str]) -> bool:
        """Whether a tolerance decides the number of samples, which needs at least one output."""
        return self.tolerance is not None and len(columns) > 0

    def run(
        self,
        series: Series,
        error: ErrorRule = independent_error,
        first: int = _FIRST_SAMPLES,
        doubling: bool = False,
    ) -> Estimate:
        """Collective. Extend a series of one level as the options ask, and summarise it.

        Under a tolerance it starts with ``first`` samples, then doubles them or aims at the count that
        an error falling as 1/sqrt(samples) needs.
        """
        comm, columns = series.context.comm, series.context.columns
        cap, rest = self.cap(columns), Scales.of(series.context).at_rest

        def next_count() -> int:
            table = series.outputs()
            errors = error(table)
            excess = 2.0
            if errors is not None:
                errors = np.hypot(errors, unseen(len(table)))
                excess = float(self.excess(*mean_and_std(table), errors, rest).max(initial=0))
            if excess <= 1:
                return (
                    min(cap, 2 * series.count) if self.lacks_tails(table, series.levels[0]) else series.count
                )
            growth = 2 if doubling else min(1.05 * excess * excess, _MOST_GROWTH)
            return min(cap, math.ceil(growth * series.count))

        series.draws = with_seed_and_start(series.draws, self.seed)
        on_root(comm, lambda: self._warn_if_impossible(series, min(first, cap)))
        series.extend(min(first, cap) if self.adapts(columns) else cap)
        if series.count < cap:
            unseen = unseen_error(series.context)
        while series.count < cap and (count := on_root(comm, next_count)) > series.count:
            series.extend(count)
        return self.judged(summarise(series, error), columns, f"{cap:,} samples (sampler.samples)", rest)

    def _warn_if_impossible(self, series: Series, count: int) -> None:
        values = series.draws(0, min(count, LANES)).values
        laws = series.context.laws[: values.shape[1]]
        with np.errstate(invalid="ignore", divide="ignore"):
            is_possible = laws.gaussian | (laws.width == 0) | (abs(laws.to_standard(values)) <= 1 + 1e-9)
        if not is_possible.all():
            log.warning(
                "The sampler %s draws values that their laws do not allow, so its statistics are not the "
                "case's. Draws hold physical values, as from laws.quantile.",
                self.name,
            )

    def lacks_tails(self, table: Floats, level: Level) -> bool:
        """Whether so few draws carry the spread that the error cannot be trusted, and more are affordable."""
        affordable = _SECONDS_FOR_TAILS / (getattr(level, "work", None) or np.finfo(float).eps)
        if len(table) >= np.clip(affordable, *_SAMPLES_FOR_TAILS):
            return False
        return bool((tails_of(table).carriers < ENOUGH_CARRIERS).any())

    def excess(self, mean: Floats, std: Floats, error: Floats, rest: Floats | float = 0.0) -> Floats:
        """Each standard error divided by what is `allowed`. The tolerance is met where it is at most 1."""
        with np.errstate(over="ignore"):
            return error / self.allowed(mean, std, error, rest)

    def allowed(self, mean: Floats, std: Floats, error: Floats, rest: Floats | float = 0.0) -> Floats:
        """The standard error that the tolerance allows each mean, which is measured from ``rest``.

        No relative error can be met for a mean of zero. A mean that cannot be told from zero is
        allowed `zero_resolution` times its standard deviation, or the tolerance if that is looser.
        """
        assert self.tolerance is not None
        floor = np.where(_seems_zero(mean - rest, error), max(self.tolerance, self.zero_resolution) * std, 0)
        floor = np.maximum(floor, _ROUND_OFF * np.abs(rest) + np.finfo(float).tiny)
        return np.maximum(self.tolerance * abs(mean - rest), floor)

    def judged(
        self, estimate: Estimate, columns: Sequence[str], cap: str, rest: Floats | float = 0.0
    ) -> Estimate:
        """Warn where the tolerance was missed, and record the verdict. ``cap`` names the limit."""
        if self.tolerance is None:
            return estimate
        if not columns:
            log.warning(
                "sampler.tolerance needs outputs to measure; took %s samples", f"{estimate.samples:,}"
            )
            return estimate
        mean, std, error = estimate.mean, estimate.std, estimate.standard_error
        missed, zero = np.ones(len(columns), bool), np.zeros(len(columns), bool)
        if std is not None and error is not None:
            missed, zero = self.excess(mean, std, error, rest) > 1, _seems_zero(mean - rest, error)
        if missed.any():
            log.warning(
                "sampler.tolerance = %g is not met for %s: sampling stopped at its cap of %s",
                self.tolerance,
                _listed(columns, missed),
                cap,
            )
        if (zero & ~missed).any():
            log.warning(
                "the mean of %s cannot be told from zero, so its error was held to its spread instead",
                _listed(columns, zero & ~missed),
            )
        verdict = {
            "tolerance_met": not missed.any(),
            "cap": self.cap(columns),
            "zero_mean": [column for column, flag in zip(columns, zero, strict=True) if flag],
        }
        return replace(estimate, details={**estimate.details, **verdict})


def _seems_zero(mean: Floats, error: Floats) -> Bools:
    return abs(mean) < _ZERO_WITHIN_ERRORS * error


def _listed(columns: Sequence[str], chosen: Bools) -> str:
    names = [columns[index] for index in np.flatnonzero(chosen).tolist()]
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
