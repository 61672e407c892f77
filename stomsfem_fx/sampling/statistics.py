"""Statistics of a series of equally weighted samples."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from stomsfem_fx.arrays import Floats
from stomsfem_fx.interfaces.sampler import Drawn, Estimate
from stomsfem_fx.parallel import Comm, together
from stomsfem_fx.sampling.series import Series
from stomsfem_fx.sampling.tails import tails_of

QUANTILES = (0.05, 0.5, 0.95)
"""The probabilities at which quantiles are reported: the median, and the ends of the central 90%."""

type ErrorRule = Callable[[Floats], Floats | None]
"""A function from a table (samples, columns) to the standard error of each column's mean, or to None if that
cannot be told.
"""


def mean_and_std(table: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of each column of (samples, columns). One sample has no spread."""
    ddof = min(1, len(table) - 1)
    # Column by column, NumPy sums pairwise and its copies stay small.
    moments = [(column.mean(), column.std(ddof=ddof)) for column in table.T]
    mean, std = np.array(moments).reshape(-1, 2).T.copy()
    return mean, std


def independent_error(table: Floats) -> Floats | None:
    """The `ErrorRule` for independent samples: the standard deviation over the root of their number."""
    return mean_and_std(table)[1] / np.sqrt(len(table)) if len(table) > 1 else None


def student_factor(count: float | Floats) -> Floats:
    """The factor that widens an error measured from ``count`` values, so that 1.96 times it is Student's 95%
    interval.
    """
    return np.asarray(stdtrit(count - 1, 0.975) / ndtri(0.975))


def summarise(series: Series, error: ErrorRule = independent_error) -> Estimate:
    """Collective. The `Estimate` from a series of one level, with standard errors by the rule ``error``.

    Its mean is the plain average, equation (35) of Hou, Li and Zhang.
    """
    estimate = estimate_on_root(series.context.comm, lambda: _estimate(series, error))
    return replace(estimate, drawn=Drawn(series.levels[0], series.draws, error))


def estimate_on_root(comm: Comm, work: Callable[[], Estimate]) -> Estimate:
    """Collective. Make an estimate on rank 0, and give the other ranks all but its table and fields."""
    with together(comm):
        whole = work() if comm.rank == 0 else None
    light = comm.bcast(whole and replace(whole, table=None, field_mean=None, field_std=None))
    return whole or light


def _estimate(series: Series, error: ErrorRule) -> Estimate:
    table, count = series.outputs(), series.count
    mean, std = mean_and_std(table)
    quantiles = np.array([np.quantile(column, QUANTILES) for column in table.T]).reshape(-1, len(QUANTILES))
    counts = [*(2**power for power in range(1, (count - 1).bit_length())), count]
    history = [(size, mean_and_std(table[:size])[0], error(table[:size])) for size in counts]
    fields = series.moments[0] if series.moments else None
    return Estimate(
        samples=count,
        mean=mean,
        std=std if count > 1 else None,
        standard_error=history[-1][2],
        quantiles=dict(zip(QUANTILES, quantiles.T, strict=True)),
        table=table,
        field_mean=fields.mean() if fields else None,
        field_std=np.sqrt(fields.variance()) if fields and count > 1 else None,
        fallbacks=series.fallbacks,
        history=history,
        tails=tails_of(table),
    )
