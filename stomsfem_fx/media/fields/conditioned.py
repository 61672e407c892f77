"""A Gaussian field given its values, exact or noisy, at some cells.

Matheron's rule: a free draw, less the kriging of its own simulated measurements, has the conditional
law. Kriging with the covariance that the prior really has makes every draw zero at the exact
measurements, however roughly the prior follows its kernel.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve
from scipy.sparse import csr_array, vstack

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.media.fields.field import SECONDS_PER_PRODUCT, LinearMap, RandomField, batches, every
from stomsfem_fx.media.fields.own_covariance import covariance_rows

_MAX_STORED_ENTRIES = 20_000_000
"""160 MB. Without the stored rows, a draw costs three of the prior's instead of one."""


class ConditionedField(RandomField):
    """``prior - kriging_weights @ (the prior's covariance of the measured cells with every cell)``

    The latent variables are one for each noisy measurement, then those of ``prior``.
    """

    def __init__(self, prior: RandomField, cells: Ints, noise: Floats, factor: Floats) -> None:
        """``cells`` are distinct, and ``noise`` holds their standard deviations.

        ``factor`` is the lower Cholesky factor of the prior's covariance there plus that of the noise.
        """
        self.prior, self.cells, self.noise, self._factor = prior, cells, noise, factor
        self._noisy = np.flatnonzero(noise)
        self.noise_count = len(self._noisy)
        self.size, self.cell_count = self.noise_count + prior.size, prior.cell_count
        self.fewest_leading = self.noise_count + prior.fewest_leading
        self.method = f"{prior.method}, conditioned at {len(cells):,} cell{'s' * (len(cells) > 1)}"
        self.is_local = prior.is_local and len(cells) * prior.size <= _MAX_STORED_ENTRIES
        self._stores_rows = not self.is_local and len(cells) * self.cell_count <= _MAX_STORED_ENTRIES
        self.seconds = 3 * prior.seconds
        if self.is_local or self._stores_rows:
            width = 2 * prior.size if self.is_local else self.cell_count
            self.seconds = prior.seconds + SECONDS_PER_PRODUCT * len(cells) * (width + len(cells))

    def kriging_weights(self, prior_values: Floats, noise_latent: Floats) -> Floats:
        """(draws, measured cells), from the prior there and the first ``noise_count`` latent variables."""
        measured = np.array(prior_values)
        measured[:, self._noisy] += noise_latent * self.noise[self._noisy]
        return self._solve(measured)

    def covariance_with(self, functionals: Floats | csr_array, cells: Ints | None = None) -> Floats:
        """(measured cells, functionals): the covariance of the prior there with ``functionals @ prior``.

        The functionals are rows over ``cells``, by default all. On a large mesh a call costs up to two
        whole fields for each measurement, so give them all at once, as a sparse matrix.
        """
        if self._stores_rows:
            return (functionals @ self._rows[:, every(cells)].T).T
        covariance = np.empty((len(self.cells), functionals.shape[0]))
        if isinstance(functionals, np.ndarray) and (self.is_local or len(functionals) < len(self.cells)):
            for part in batches(len(functionals), self.size):
                covariance[:, part] = self._at_measured(self.prior.adjoint(functionals[part], cells)).T
        else:
            for part, rows in covariance_rows(self.prior, self.cells, cells):
                covariance[part] = (functionals @ rows.T).T
        return covariance

    def sample(self, latent: Floats, cells: Ints | None = None) -> Floats:
        values = np.empty((len(latent), self.cell_count if cells is None else len(cells)))
        for rows in batches(len(latent), self.size if self.is_local else self.size // 8):
            noise, free = latent[rows, : self.noise_count], latent[rows, self.noise_count :]
            if self._stores_rows:
                whole = self.prior.sample(free)
                weights = self.kriging_weights(whole[:, self.cells], noise)
                values[rows] = whole[:, every(cells)] - weights @ self._rows[:, every(cells)]
            else:
                weights = self.kriging_weights(self._at_measured(free), noise)
                values[rows] = self.prior.sample(free - self._from_measured(weights), cells)
        return values

    def adjoint(self, weights: Floats, cells: Ints | None = None) -> Floats:
        free = self.prior.adjoint(weights, cells)
        across = self.covariance_with(weights, cells).T if self._stores_rows else self._at_measured(free)
        kriged = self._solve(across)
        return np.hstack([-(kriged * self.noise)[:, self._noisy], free - self._from_measured(kriged)])

    def leading(self, functionals: csr_array, count: int) -> LinearMap:
        """The prior gives the functionals and the measured cells at once, and kriging corrects the first."""
        results, measured = functionals.shape[0], len(self.cells)
        if self.is_local or count < self.noise_count or results * measured > _MAX_STORED_ENTRIES:
            return super().leading(functionals, count)
        at_cells = csr_array(
            (np.ones(measured), (np.arange(measured), self.cells)), (measured, self.cell_count)
        )
        prior = self.prior.leading(csr_array(vstack([functionals, at_cells])), count - self.noise_count)
        covariance = self.covariance_with(functionals)

        def apply(latent: Floats) -> Floats:
            values = prior.apply(latent[:, self.noise_count :])
            weights = self.kriging_weights(values[:, results:], latent[:, : self.noise_count])
            return values[:, :results] - weights @ covariance

        return LinearMap(apply, prior.seconds + SECONDS_PER_PRODUCT * measured * (measured + results))

    def _solve(self, rows: Floats) -> Floats:
        return cho_solve((self._factor, True), rows.T, check_finite=False).T

    def _at_measured(self, latent: Floats) -> Floats:
        return latent @ self._image.T if self.is_local else self.prior.sample(latent, self.cells)

    def _from_measured(self, weights: Floats) -> Floats:
        return weights @ self._image if self.is_local else self.prior.adjoint(weights, self.cells)

    @cached_property
    def _image(self) -> Floats:
        """(measured cells, prior.size): what each latent variable adds to the prior there."""
        return self.prior.adjoint(np.eye(len(self.cells)), self.cells)

    @cached_property
    def _rows(self) -> Floats:
        """(measured cells, cells): the prior's covariance."""
        return np.vstack([rows for _, rows in covariance_rows(self.prior, self.cells)])
