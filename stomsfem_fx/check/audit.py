"""What the model's error does to a run's statistics: fine solves of its own draws, the rare ones included."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.interfaces import LEAST_SPREAD, Estimate, Level, Tails
from stomsfem_fx.interfaces.sampler import Drawn
from stomsfem_fx.media import Draws
from stomsfem_fx.offline import streams
from stomsfem_fx.offline.norms import nodal_norms, sizes_of
from stomsfem_fx.offline.plan.check_budget import Effort
from stomsfem_fx.parallel import on_root
from stomsfem_fx.problem import Problem
from stomsfem_fx.sampling import (
    QUANTILES,
    Correction,
    Pairs,
    Series,
    Strata,
    corrected_variance,
    independent_error,
    mean_and_std,
    tails_of,
)
from stomsfem_fx.sampling.context import StudyContext

_SHARE_OF_SAMPLING_ERROR, _SHARE_OF_BIAS = 0.3, 0.15
"""Once the bias is known to within either, more fine solves would hardly narrow the interval."""
_FEWEST_USUAL, _SOLVES_PER_RARE_STRATUM = 4, 8
"""The fewest solves that give a stratum a scatter, and one tile of lanes."""
_TRUSTED_SHARE = 0.05
"""Of the standard deviation, and of the distance between the outer quantiles."""
_MOST_HEAVY_DRAWS = 8
"""One tile of lanes, since each needs direct upscaling to split its error by cause."""
_ROUND_OFFS_IN_A_SPREAD = 1e3
"""A spread has no three digits until it is this many times the round-off."""


@dataclass(frozen=True, eq=False)
class Audit:
    """Arrays have a value for each column."""

    solves: int
    draws: int
    strata: int
    bias: Floats
    """The model's mean less the fine model's."""
    bias_error: Floats
    sampling_error: Floats | None
    """Of the fine model's mean over the run's draws; None if the audit made draws of its own."""
    tails: Tails
    rms: Floats
    size: Floats
    """The fine outputs' root mean square, from their values at rest."""
    round_off: Floats
    std: Floats
    """The fine model's."""
    untrusted: Sequence[Sequence[str]]
    """Which of ``std`` and ``quantiles`` are clearly not the fine model's."""
    fields: dict[str, dict[str, float]]
    """For each load, the relative L2 errors of the ``mean`` and the ``std`` of u."""
    heavy: tuple[Draws, Floats, Floats]
    """The draws that make most of the error, with their fine outputs and their weights."""

    def summary(self, columns: Sequence[str]) -> dict[str, Any]:
        names = "bias", "bias_error", "std", "untrusted"
        return {
            "fine_solves": self.solves,
            "draws": self.draws,
            "strata": self.strata,
            "outputs": {
                column: {name: getattr(self, name)[at] for name in names} for at, column in enumerate(columns)
            },
            "fields": self.fields,
        }


def audit(
    context: StudyContext,
    problem: Problem,
    pair: Sequence[Level],
    estimate: Estimate | None,
    effort: Effort,
    seed: int,
) -> Audit:
    """Collective. ``pair`` is the model and the fine model."""
    comm, drawn = context.comm, estimate and estimate.drawn
    if estimate and drawn and on_root(comm, lambda: _is_plain_mean(estimate)):
        is_pool, table, count = False, np.asarray(estimate.table), estimate.samples
    else:
        drawn = Drawn(
            pair[0], partial(Draws.random, context.laws, seed, stream=streams.CHECK_POOL), independent_error
        )
        pool = Series(context, pair[:1], drawn.draws, "pool", keep="nothing", title="Drawing for the check")
        pool.extend(effort.pool)
        is_pool, table, count = True, pool.outputs(), effort.pool
    strata = Strata(context, drawn, count)
    on_root(comm, lambda: strata.grow(table))
    correction = Correction(
        *(context, [drawn.level, pair[1]], strata, "check"),
        title="Solving for the check",
        fewest=max(_FEWEST_USUAL, effort.first // 2),
        most=count,
    )
    known = estimate.standard_error if estimate else on_root(comm, lambda: independent_error(pool.outputs()))

    def findings() -> Audit:
        assert drawn
        return _findings(problem, correction, table, drawn, is_pool)

    correction.extend(effort.first)
    wanted = effort.first + _SOLVES_PER_RARE_STRATUM * (len(correction.series) - 1)
    while True:
        correction.extend(min(wanted, effort.most))
        found = on_root(comm, findings)
        if correction.count >= min(effort.most, correction.room) or _is_sharp(found, known):
            break
        wanted = 2 * correction.count
    return replace(
        found, fields=on_root(comm, lambda: _field_errors(problem, correction) if context.fields else {})
    )


def _is_plain_mean(estimate: Estimate) -> bool:
    """A sampler that weighs its samples has drawn them from another law."""
    table = estimate.table
    return table is not None and np.allclose(mean_and_std(table)[0], estimate.mean, rtol=1e-12, atol=0)


def _is_sharp(found: Audit, known: Floats | None) -> bool:
    sampling = next(error for error in (found.sampling_error, known, np.zeros(1)) if error is not None)
    enough = np.maximum(_SHARE_OF_SAMPLING_ERROR * sampling, _SHARE_OF_BIAS * abs(found.bias))
    return bool((found.bias_error <= np.maximum(enough, found.round_off)).all())


def _findings(problem: Problem, correction: Correction, table: Floats, drawn: Drawn, is_pool: bool) -> Audit:
    pairs = correction.pairs()
    if is_pool:  # solving all of a pool's draws would still leave the error of so few
        pairs = replace(pairs, covered=0 * pairs.covered)
    fine, error = table + correction.changes(), pairs.error(pairs.change)
    # A pool serves only to average the model's error; the sampler has its own error for the rest.
    sampled = correction.changes(own=False) if is_pool else fine
    sampling, tails = drawn.error(sampled), tails_of(sampled)
    if is_pool:  # the strata's means lack the spread within them, beside which a rare draw must stand out
        repeats = np.rint(pairs.weights * len(table)).astype(int)
        tails = Tails(tails.reach, tails_of(np.repeat(pairs.change, repeats, axis=0)).carriers)
    sampling = np.zeros_like(error) if sampling is None else sampling
    variances = pairs.variance(pairs.lower), pairs.variance(pairs.upper)
    variance = corrected_variance(table.var(axis=0), *variances)
    std = np.sqrt(np.where(variance < 0, variances[1], variance) * len(table) / max(len(table) - 1, 1))
    round_off = problem.scales.round_off(pairs.upper)
    squares = pairs.weights[:, None] * pairs.change**2
    shares = (squares / np.maximum(squares.sum(axis=0), round_off**2 + 1e-300)).sum(axis=1)
    rows = np.argsort(-shares, kind="stable")[:_MOST_HEAVY_DRAWS]
    rows = rows[np.argsort(correction.numbers()[rows])]
    return Audit(
        solves=correction.count,
        draws=len(table),
        strata=len(pairs.counts),
        bias=-pairs.mean(pairs.change),
        bias_error=np.hypot(error, sampling) if is_pool else error,
        sampling_error=None if is_pool else sampling,
        tails=Tails(np.hypot(tails.reach, pairs.reach(pairs.change)), tails.carriers),
        rms=np.sqrt(squares.sum(axis=0)),
        size=np.sqrt(pairs.mean((pairs.upper - problem.scales.at_rest) ** 2)),
        round_off=round_off,
        std=std,
        untrusted=_untrusted(pairs, table, fine, std, round_off),
        fields={},
        heavy=(Draws.picked(drawn.draws, correction.numbers()[rows]), pairs.upper[rows], pairs.weights[rows]),
    )


def _untrusted(pairs: Pairs, table: Floats, fine: Floats, std: Floats, round_off: Floats) -> list[list[str]]:
    """A statistic is named if it is off by more than `_TRUSTED_SHARE`, beyond the noise of the few solves."""
    own = mean_and_std(table)[1]
    lower, upper = ((values - pairs.mean(values)) ** 2 for values in (pairs.lower, pairs.upper))
    noise = np.minimum(pairs.error(upper - lower) / np.maximum(own + std, 1e-300), std)
    # An output that hardly varies has a spread that nobody reads.
    least = _ROUND_OFFS_IN_A_SPREAD * round_off
    of_std = abs(own - std) - noise > _TRUSTED_SHARE * std + least
    before, after = (np.quantile(values, QUANTILES, axis=0) for values in (table, fine))
    shifts = abs(after - before).max(axis=0) - pairs.error(pairs.change)
    of_quantiles = shifts > _TRUSTED_SHARE * (after[-1] - after[0]) + least
    of_quantiles &= after[-1] - after[0] > least
    return [
        ["std"] * int(one) + ["quantiles"] * int(other)
        for one, other in zip(of_std, of_quantiles, strict=True)
    ]


def _field_errors(problem: Problem, correction: Correction) -> dict[str, dict[str, float]]:
    (lower_mean, lower_variance), (mean, variance) = correction.field_moments(0), correction.field_moments(1)
    sizes, std = sizes_of(problem, mean), np.sqrt(variance)
    spreads = np.maximum(nodal_norms(problem, std), LEAST_SPREAD * sizes)
    of_mean = nodal_norms(problem, lower_mean - mean) / sizes
    of_std = nodal_norms(problem, np.sqrt(lower_variance) - std) / spreads
    return {
        load.name: {"mean": float(of_mean[at]), "std": float(of_std[at])}
        for at, load in enumerate(problem.loads)
    }
