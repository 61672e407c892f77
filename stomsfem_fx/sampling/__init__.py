"""What samplers are built from: shared, resumable series of samples, their statistics, and stopping rules."""

from stomsfem_fx.case.tables import Table, read_table
from stomsfem_fx.limits import MAX_GRID_POINTS, MAX_SAMPLES
from stomsfem_fx.sampling.moments import FieldMoments
from stomsfem_fx.sampling.random_sampler import RandomSampler
from stomsfem_fx.sampling.series import Series
from stomsfem_fx.sampling.statistics import (
    QUANTILES,
    ErrorRule,
    estimate_on_root,
    independent_error,
    mean_and_std,
    summarise,
)

__all__ = [
    "MAX_GRID_POINTS",
    "MAX_SAMPLES",
    "QUANTILES",
    "ErrorRule",
    "FieldMoments",
    "RandomSampler",
    "Series",
    "Table",
    "estimate_on_root",
    "independent_error",
    "mean_and_std",
    "read_table",
    "summarise",
]
