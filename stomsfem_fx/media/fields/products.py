"""Products with a covariance matrix that is too large to form."""

from collections.abc import Callable
from functools import partial

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.media.fields.circulant import covariance_product
from stomsfem_fx.media.fields.factorise import factorise
from stomsfem_fx.media.fields.field import RandomField, batches
from stomsfem_fx.media.fields.grid import Grid
from stomsfem_fx.media.kernels import CovarianceKernel

_GRID_POINTS_PER_POINT = 12
"""The FFT works on the whole grid around the points, so that grid must not be nearly empty."""


def times_covariance(kernel: CovarianceKernel, points: Floats) -> Callable[[Floats], Floats]:
    """The map rows -> rows @ C on these (dim, n) points: by FFT on a grid, else through a factor of C."""
    most = _GRID_POINTS_PER_POINT * points.shape[1]
    if kernel.stationary and (grid := Grid.through(points).evenly_spaced(most)):
        return covariance_product(kernel, grid)
    return partial(times_own_covariance, factorise(kernel, points)[0])


def times_own_covariance(field: RandomField, rows: Floats) -> Floats:
    """``rows @ G'G``, where G is the field's factor."""
    return np.vstack([field.sample(field.adjoint(rows[part])) for part in batches(len(rows), field.size)])
