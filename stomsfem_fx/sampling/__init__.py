"""What samplers are built from: shared, resumable series of samples, their statistics, and stopping rules."""

from stomsfem_fx.io.grids.tables import Table, read_table
from stomsfem_fx.limits import MAX_GRID_POINTS, MAX_SAMPLES
from stomsfem_fx.sampling.correction import Correction, Turn
from stomsfem_fx.sampling.moments import FieldMoments
from stomsfem_fx.sampling.pairs import Pairs, corrected_variance
from stomsfem_fx.sampling.random_sampler import RandomSampler
from stomsfem_fx.sampling.scales import Scales
from stomsfem_fx.sampling.series import Series
from stomsfem_fx.sampling.statistics import (
    QUANTILES,
    ErrorRule,
    estimate_on_root,
    independent_error,
    mean_and_std,
    student_factor,
    summarise,
)
from stomsfem_fx.sampling.strata import Strata
from stomsfem_fx.sampling.tails import tails_of, unseen_error

__all__ = [
    "MAX_GRID_POINTS",
    "MAX_SAMPLES",
    "QUANTILES",
    "Correction",
    "ErrorRule",
    "FieldMoments",
    "Pairs",
    "RandomSampler",
    "Scales",
    "Series",
    "Strata",
    "Table",
    "Turn",
    "corrected_variance",
    "estimate_on_root",
    "independent_error",
    "mean_and_std",
    "read_table",
    "student_factor",
    "summarise",
    "tails_of",
    "unseen_error",
]
