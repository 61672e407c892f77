"""A rough field whose values on a few cells follow exactly from its leading latent variables.

Coarse models draw only the long waves, but wells and measurements feel the short ones in their own cells. So
the short waves' sum on those cells gets latent variables of its own, and the short waves are conditioned on
it by Matheron's rule. That changes which draw is which, but not the field's law.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.media.fields.circulant import CirculantField
from stomsfem_fx.media.fields.field import SECONDS_PER_PRODUCT, LinearMap, WholeField
from stomsfem_fx.media.latent_laws import SAMPLED_LATENTS
from stomsfem_fx.media.spectrum import Truncation, eigenpairs

MOST_CELLS = 2000
"""Their covariance matrix is dense."""
_LONG_SHARE, _MOST_LONG = 64, 16_384
"""One wave in so many counts as long: those of over 14 cells, in 2D. Conditioning reaches about as far, so
fewer would spread a model's error, and more would cost its every sample."""
_RESOLVED = 1e-7
"""Of the largest eigenvalue. Smaller ones are left to the waves, whose covariance is hardly more exact."""
_MOST_STORED_ENTRIES = 20_000_000
"""160 MB. Without the stored rows, a draw costs three of the prior's instead of one."""


class FocusedField(WholeField):
    """The latent variables are the long waves', then the cells' own, then the short waves'.

    The cells' own take the place of the short waves' Karhunen-Loeve coefficients on those cells.
    """

    def __init__(self, prior: CirculantField, cells: Ints) -> None:
        self.prior, self._cells = prior, cells
        self._short = prior.after(int(np.clip(prior.size // _LONG_SHARE, SAMPLED_LATENTS, _MOST_LONG)))
        covariance = np.array([self._short.covariance_with(cell, cells) for cell in cells])
        values, vectors = eigenpairs(covariance, Truncation(energy=1))
        kept = values > _RESOLVED * values.max(initial=0)
        self._reader = vectors[kept].T / np.sqrt(values[kept])
        """(cells, own variables): from the short waves' sum on the cells to its coefficients."""
        count, self._long = int(kept.sum()), prior.size - self._short.size
        self._own = slice(self._long, self._long + count)
        self.size, self.cell_count = prior.size + count, prior.cell_count
        self.fewest_leading = self._own.stop
        self.method = f"{prior.method}, with {len(cells):,} cells first"
        self._stores_rows = count * self.cell_count <= _MOST_STORED_ENTRIES
        by_rows = SECONDS_PER_PRODUCT * count * self.cell_count
        self.seconds = prior.seconds + (by_rows if self._stores_rows else 2 * prior.seconds)

    def _sample(self, latent: Floats) -> Floats:
        free = self.prior.sample(np.delete(latent, self._own, axis=1))
        misfits = self._misfits(latent, free[:, self._cells])
        if self._stores_rows:
            return free + misfits @ self._rows
        return free + self._short.sample(self._short.adjoint(misfits @ self._reader.T, self._cells))

    def _adjoint(self, weights: Floats) -> Floats:
        long, short = np.split(self.prior.adjoint(weights), [self._long], axis=1)
        own = self._short.sample(short, self._cells) @ self._reader
        return np.hstack([long, own, short - self._short.adjoint(own @ self._reader.T, self._cells)])

    def leading(self, functionals: csr_array, count: int) -> LinearMap:
        """The waves give the functionals and the cells at once, and kriging corrects the first."""
        if count < self._own.stop:
            long = self.prior.leading(functionals, waves := min(count, self._long))
            return LinearMap(lambda latent: long.apply(latent[:, :waves]), long.seconds)
        results, cells = functionals.shape[0], len(self._cells)
        at_cells = csr_array((np.ones(cells), (np.arange(cells), self._cells)), (cells, self.cell_count))
        prior = self.prior.leading(csr_array(vstack([functionals, at_cells])), count - self._reader.shape[1])
        rows = self._rows @ functionals.T if self._stores_rows else self._covariance(functionals)

        def apply(latent: Floats) -> Floats:
            values = prior.apply(np.delete(latent, self._own, axis=1))
            return values[:, :results] + self._misfits(latent, values[:, results:]) @ rows

        return LinearMap(apply, prior.seconds + SECONDS_PER_PRODUCT * cells * (self._long + results))

    def _misfits(self, latent: Floats, on_cells: Floats) -> Floats:
        """The own variables, less the coefficients of what the short waves add to these values."""
        return (
            latent[:, self._own] - (on_cells - latent[:, : self._long] @ self._long_on_cells) @ self._reader
        )

    @cached_property
    def _long_on_cells(self) -> Floats:
        return self.prior.waves_on(self._cells, self._long)

    @cached_property
    def _rows(self) -> Floats:
        return self._covariance(None)

    def _covariance(self, functionals: csr_array | None) -> Floats:
        """Of the coefficients with these functionals of the short waves, or with all their cells."""
        rows = (self._short.covariance_with(cell) for cell in self._cells)
        return self._reader.T @ np.array([row if functionals is None else functionals @ row for row in rows])
