"""Stationary fields on a grid that is even along all axes but one, such as a reservoir's unequal layers.

Along the even axes this is a circulant embedding. Each wave then has a small covariance matrix among the
layers, whose eigenvectors say how the wave changes from layer to layer.
"""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy import fft

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.media.fields.field import SECONDS_PER_SPARSE_PRODUCT, WholeField
from stomsfem_fx.media.fields.grid import Grid
from stomsfem_fx.media.kernels import CovarianceKernel
from stomsfem_fx.media.spectrum import falling_order

_ACCEPTABLE = 1e-3
"""The share of negative eigenvalues, which bounds the error in the covariance, as for `CirculantField`."""
_PADDINGS = (1, 1.5, 2.25)
"""Multiples of the shortest periods. Beyond them a sparse factor is cheaper to draw from."""
_MOST_ENTRIES = 80_000_000
"""640 MB on each rank."""
_MOST_WORK = 1e10
"""Waves times layers cubed. It bounds the eigenproblems to some tens of seconds."""
_SECONDS_PER_POINT = 2e-8
"""Of the FFT and the gathering around it, in counted seconds."""


class LayeredField(WholeField):
    """Each wave and eigenvector has two latent variables, for the cosine and the sine.

    ``vectors`` (waves, layers, layers) and ``values`` are the eigenpairs for the waves of a real FFT over
    ``periods``. ``index`` gives each cell's place along those axes and then its layer.
    """

    def __init__(self, periods: Sequence[int], values: Floats, vectors: Floats, index: Ints) -> None:
        self._periods, self._axes, self._layers = tuple(periods), range(len(periods)), values.shape[1]
        self._weights = _multiplicities(periods)[:, None]
        vectors *= np.sqrt(values.clip(0) / self._weights / prod(periods))[:, None]
        self._factors, self._index = vectors, tuple(index)
        variances = (values * self._weights).ravel()
        self._order = falling_order(variances)[: np.count_nonzero(variances > 0)]
        self.size, self.cell_count = 2 * len(self._order), index.shape[1]
        points = prod(periods) * self._layers
        self.seconds = _SECONDS_PER_POINT * points + SECONDS_PER_SPARSE_PRODUCT * vectors.size
        self.method = f"circulant embedding of {self._layers} layers in {points:,} points"

    def _sample(self, latent: Floats) -> Floats:
        draws = len(latent)
        coefficients = np.zeros((len(self._factors) * self._layers, draws, 2))
        coefficients[self._order] = latent.reshape(draws, -1, 2).swapaxes(0, 1)
        waves = (self._factors @ coefficients.reshape(-1, self._layers, 2 * draws)).view(complex)
        waves = waves.reshape(*self._periods[:-1], -1, self._layers, draws)
        return fft.irfftn(waves, self._periods, self._axes, norm="forward")[self._index].T

    def _adjoint(self, weights: Floats) -> Floats:
        count = len(weights)
        periodic = np.zeros((*self._periods, self._layers, count))
        periodic[self._index] = weights.T
        waves = fft.rfftn(periodic, axes=self._axes).view(float).reshape(-1, self._layers, 2 * count)
        coefficients = (self._factors.mT @ waves * self._weights[..., None]).reshape(-1, count, 2)
        return coefficients[self._order].swapaxes(0, 1).reshape(count, -1)


def embed_layers(kernel: CovarianceKernel, grid: Grid, max_points: int) -> LayeredField | None:
    """None unless just one axis is uneven, and the embedding is small and accurate enough."""
    lines = [Grid([axis], index[None]) for axis, index in zip(grid.axes, grid.index, strict=True)]
    evened = [line.evenly_spaced(2 * line.size) for line in lines]
    if evened.count(None) != 1:
        return None
    across, even = evened.index(None), [line for line in evened if line is not None]
    levels, steps = grid.axes[across], [np.ptp(line.axes[0]) / max(line.size - 1, 1) for line in even]
    for padding in _PADDINGS:
        periods = [fft.next_fast_len(int(2 * padding * (line.size - 1)) + 1, real=True) for line in even]
        weights = _multiplicities(periods)
        entries = len(weights) * len(levels) ** 2
        if prod(periods) * len(levels) > max_points or entries > min(_MOST_ENTRIES, _MOST_WORK / len(levels)):
            break
        values, vectors = np.linalg.eigh(_spectra(kernel, periods, steps, across, levels))
        if -(weights @ values.clip(max=0)).sum() <= _ACCEPTABLE * (weights @ values).sum():
            index = np.array([*(line.index[0] for line in even), grid.index[across]])
            return LayeredField(periods, values, vectors, index)
    return None


def _multiplicities(periods: Sequence[int]) -> Floats:
    """Each wave of a real FFT stands for itself and, unless that is listed too, for the opposite one."""
    last = np.arange(periods[-1] // 2 + 1)
    return np.tile(np.where(2 * last % periods[-1] == 0, 1.0, 2.0), prod(periods[:-1]))


def _spectra(
    kernel: CovarianceKernel, periods: Sequence[int], steps: Sequence[float], across: int, levels: Floats
) -> Floats:
    """(waves, layers, layers), below the diagonal. They are real unless the kernel dips across the layers."""
    lags = [step * np.round(fft.fftfreq(n) * n) for step, n in zip(steps, periods, strict=True)]
    along = np.array(np.meshgrid(*lags, indexing="ij"))
    spectra = np.zeros((len(levels), len(levels), len(_multiplicities(periods))))
    for upper, lower in zip(*np.tril_indices(len(levels)), strict=True):
        row = kernel.at_lags(np.insert(along, across, levels[upper] - levels[lower], axis=0))
        spectra[upper, lower] = fft.rfftn(row).real.ravel()
    return spectra.transpose(2, 0, 1)
