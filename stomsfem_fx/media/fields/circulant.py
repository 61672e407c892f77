"""Stationary fields on an even grid, as part of a periodic field on a larger one.

This is the circulant embedding of Dietrich and Newsam (SIAM J. Sci. Comput. 18, 1997). A periodic covariance
is diagonal in the Fourier basis, and its eigenvalues are the FFT of one row. If none is negative, the sum of
the waves, each times the root of its eigenvalue and an N(0, 1) variable, has exactly that covariance.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from math import prod
from typing import Self

import numpy as np
from scipy import fft
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.geometry.hats import tensor_hats
from stomsfem_fx.media.fields.field import SECONDS_PER_SPARSE_PRODUCT, LinearMap, WholeField, batches
from stomsfem_fx.media.fields.grid import Grid
from stomsfem_fx.media.kernels import CovarianceKernel
from stomsfem_fx.media.spectrum import Truncation, falling_order

_ACCEPTABLE = 1e-3
"""The largest error in the covariance: a tenth of what the sparse factor, the next choice, aims for."""
_PADDING_STEP = 1.5
"""Geometric growth keeps the work of all trials within a few times that of the last."""
_SECONDS_PER_POINT = 1.2e-8
"""Of one FFT, in the counted seconds of `SECONDS_PER_PRODUCT`."""
_CACHED_SHARE = 32
"""Batches are this many times smaller than usual, so that their transforms stay in the cache."""
_POINTS_PER_WAVE = 2.5
"""On the shortest wave kept. Interpolation distorts it, but it hardly enters the functionals."""


class CirculantField(WholeField):
    """The real Fourier (Hartley) series of the periodic field: one latent variable for each wave."""

    def __init__(self, grid: Grid, eigenvalues: Floats) -> None:
        self._shape, flat = eigenvalues.shape, eigenvalues.ravel()
        order = falling_order(flat)
        self.size = Truncation(1 - _negligible(flat.size)).count(flat[order], float(flat[flat > 0].sum()))
        self._waves = order[: self.size].astype(np.int32)
        self._amplitudes = np.sqrt(flat[self._waves] / flat.size)
        self._places = _places(grid, self._shape)
        self._half_places = _places(grid, _half(self._shape))
        self.cell_count = len(self._places)
        self.seconds = _SECONDS_PER_POINT * flat.size
        self.method = f"circulant embedding in {' x '.join(map(str, self._shape[::-1]))} points"

    def _sample(self, latent: Floats) -> Floats:
        return _series(latent, self._amplitudes, self._waves, self._shape, self._half_places)

    def after(self, count: int) -> Self:
        """The field of the waves after about so many. Opposite waves stay together, so it is stationary."""
        count += int(np.isclose(self._amplitudes[count:], self._amplitudes[count - 1], 1e-9, 0).sum())
        rest = copy(self)
        rest._waves, rest._amplitudes, rest.size = (
            self._waves[count:],
            self._amplitudes[count:],
            self.size - count,
        )
        vars(rest).pop("_by_lag", None)
        return rest

    def waves_on(self, cells: Ints, count: int) -> Floats:
        """(count, cells): what each of the first latent variables adds to the field there."""
        waves, places = (
            np.array(np.unravel_index(own, self._shape)) for own in (self._waves[:count], self._places[cells])
        )
        angles = 2 * np.pi * (waves.T / self._shape) @ places
        return np.sqrt(2) * self._amplitudes[:count, None] * np.cos(angles - np.pi / 4)

    def covariance_with(self, cell: int, cells: Ints | None = None) -> Floats:
        """Of one cell with others, by default with all. It is looked up by their lags."""
        shift = np.unravel_index(self._places[cell], self._shape)
        if cells is None:
            return np.roll(self._by_lag, shift, range(len(shift))).ravel()[self._places]
        places = np.unravel_index(self._places[cells], self._shape)
        return self._by_lag[tuple(own - at for own, at in zip(places, shift, strict=True))]

    @cached_property
    def _by_lag(self) -> Floats:
        return fft.fftn(_scattered(self._amplitudes[None] ** 2, self._waves, self._shape)[0]).real.copy()

    def leading(self, functionals: csr_array, count: int) -> LinearMap:
        """Long waves are summed on a coarser periodic grid, and interpolated linearly to the cells."""
        waves = [
            (index + period // 2) % period - period // 2
            for index, period in zip(
                np.unravel_index(self._waves[:count], self._shape), self._shape, strict=True
            )
        ]
        shape = tuple(
            min(period, 2 * fft.next_fast_len(int(_POINTS_PER_WAVE / 2 * abs(own).max()) + 1, real=True))
            for own, period in zip(waves, self._shape, strict=True)
        )
        steps = np.divide(shape, self._shape)
        positions = np.array(np.unravel_index(self._places, self._shape), dtype=float) * steps[:, None]
        amplitudes = self._amplitudes[:count].copy()
        for own, points, along in zip(waves, shape, positions, strict=True):
            amplitudes /= _damping(np.arange(points // 2 + 1) / points, np.unique(along))[abs(own)]
        lines = [np.arange(float(points)) for points in _half(shape)]
        reader = functionals @ tensor_hats(lines[::-1], positions[::-1].T)
        read = np.unique(reader.indices)
        reader, places = reader[:, read], np.ravel_multi_index(waves, shape, mode="wrap")
        return LinearMap(
            lambda latent: _series(latent, amplitudes, places, shape, read) @ reader.T,
            _SECONDS_PER_POINT * prod(shape) + SECONDS_PER_SPARSE_PRODUCT * reader.nnz,
        )

    def _adjoint(self, weights: Floats) -> Floats:
        latent = np.empty((len(weights), self.size))
        for rows in batches(len(weights), prod(self._shape)):
            periodic = _scattered(weights[rows], self._places, self._shape)
            series = fft.fftn(periodic, self._shape).reshape(len(periodic), -1).take(self._waves, axis=1)
            latent[rows] = (series.real - series.imag) * self._amplitudes
        return latent


def _series(latent: Floats, amplitudes: Floats, waves: Ints, shape: Sequence[int], places: Ints) -> Floats:
    """The sum of these waves on a periodic grid, at ``places`` in its `_half`."""
    values = np.empty((len(latent), len(places)))
    for rows in batches(len(latent), _CACHED_SHARE * prod(shape)):
        coefficients = _scattered(latent[rows] * amplitudes, waves, shape)
        series = fft.rfftn(coefficients, shape).reshape(len(coefficients), -1).take(places, axis=1)
        values[rows] = series.real - series.imag
    return values


def _half(shape: Sequence[int]) -> tuple[int, ...]:
    """Cells lie in the first half of the x axis, which is all that a real transform gives."""
    return *shape[:-1], shape[-1] // 2 + 1


def _damping(frequencies: Floats, positions: Floats) -> Floats:
    """The share of each wave that linear interpolation from whole numbers to these positions keeps."""
    angles, offsets = 2 * np.pi * frequencies[:, None], positions % 1
    return ((1 - offsets) * np.cos(angles * offsets) + offsets * np.cos(angles * (1 - offsets))).mean(axis=1)


def embed(kernel: CovarianceKernel, grid: Grid, max_points: int) -> CirculantField | None:
    """Pad until the negative eigenvalues, whose sum bounds the error of the covariance, are negligible.

    None if ``max_points`` is too few to make them at least acceptable.
    """
    periods, best, least = _shortest_periods(grid), None, _ACCEPTABLE
    while prod(periods) <= max_points and least > _negligible(prod(periods)):
        row = _periodic_row(kernel, grid, periods)
        eigenvalues = fft.fftn(row).real
        error = -eigenvalues[eigenvalues < 0].sum() / eigenvalues.sum()
        if error < least / 10 or (best is None and error < least):
            best, least = eigenvalues, error
        # The fault is the kink where the row wraps around: pad the axes where it is largest.
        kinks = np.array(
            [np.abs(row.take(n // 2, axis=-1 - a)).max() * (n > 1) for a, n in enumerate(periods)]
        )
        if not kinks.any():
            break
        for axis in np.flatnonzero(kinks >= kinks.max() / 2):
            periods[axis] = fft.next_fast_len(int(_PADDING_STEP * periods[axis]) + 1, real=True)
    return None if best is None else CirculantField(grid, best.copy())


def covariance_product(kernel: CovarianceKernel, grid: Grid) -> Callable[[Floats], Floats]:
    """rows -> rows @ covariance, exactly: a product needs no padding."""
    row = _periodic_row(kernel, grid, _shortest_periods(grid))
    symbol, places = fft.rfftn(row).real, _places(grid, row.shape)

    def apply(vectors: Floats) -> Floats:
        result = np.empty_like(vectors)
        for rows in batches(len(vectors), row.size):
            waves = fft.rfftn(_scattered(vectors[rows], places, row.shape), row.shape)
            result[rows] = fft.irfftn(waves * symbol, row.shape).reshape(len(waves), -1)[:, places]
        return result

    return apply


def _negligible(points: int) -> float:
    """A share of the variance. Large embeddings dominate the cost of a sample, so they get more slack."""
    return 1e-8 if points < 2**17 else 2e-5


def _shortest_periods(grid: Grid) -> list[int]:
    return [fft.next_fast_len(2 * count - 1, real=True) for count in grid.counts]


def _periodic_row(kernel: CovarianceKernel, grid: Grid, periods: Sequence[int]) -> Floats:
    """The covariance at each lag of the periodic grid, indexed [z, y, x]."""
    steps = [np.ptp(axis) / max(len(axis) - 1, 1) for axis in grid.axes]
    lags = [step * np.round(fft.fftfreq(n) * n) for step, n in zip(steps, periods, strict=True)]
    row = np.empty(periods[::-1])
    for part in batches(len(row), row[0].size):
        row[part] = kernel.at_lags(np.array(np.meshgrid(lags[-1][part], *lags[-2::-1], indexing="ij")[::-1]))
    return row


def _places(grid: Grid, shape: Sequence[int]) -> Ints:
    return np.ravel_multi_index(tuple(grid.index[::-1]), shape)


def _scattered(values: Floats, places: Ints, shape: Sequence[int]) -> Floats:
    periodic = np.zeros((len(values), prod(shape)))
    for target, source in zip(periodic, values, strict=True):
        target[places] = source
    return periodic.reshape(-1, *shape)
