"""A field plus noise that is independent from cell to cell."""

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.media.fields.field import (
    SECONDS_PER_PRODUCT,
    SECONDS_PER_SPARSE_PRODUCT,
    LinearMap,
    RandomField,
    every,
)


class NuggetField(RandomField):
    """The latent variables are those of ``prior``, then one for each cell."""

    def __init__(self, prior: RandomField, nugget: float) -> None:
        self.prior, self.nugget, self.deviation = prior, nugget, float(np.sqrt(nugget))
        self.cell_count = prior.cell_count
        self.size = prior.size + self.cell_count
        self.seconds = prior.seconds + 20 * SECONDS_PER_PRODUCT * self.cell_count
        self.fewest_leading = prior.fewest_leading
        self.method = f"{prior.method} and a nugget" if prior.size else "a nugget alone"

    def sample(self, latent: Floats, cells: Ints | None = None) -> Floats:
        shared, own = latent[:, : self.prior.size], latent[:, self.prior.size :]
        return self.prior.sample(shared, cells) + self.deviation * own[:, every(cells)]

    def leading(self, functionals: csr_array, count: int) -> LinearMap:
        shared = min(count, self.prior.size)
        prior, own = (
            self.prior.leading(functionals, shared),
            self.deviation * functionals[:, : count - shared],
        )
        return LinearMap(
            lambda latent: prior.apply(latent[:, :shared]) + latent[:, shared:] @ own.T,
            prior.seconds + SECONDS_PER_SPARSE_PRODUCT * own.nnz,
        )

    def adjoint(self, weights: Floats, cells: Ints | None = None) -> Floats:
        latent = np.zeros((len(weights), self.size))
        latent[:, : self.prior.size] = self.prior.adjoint(weights, cells)
        latent[:, self.prior.size :][:, every(cells)] = self.deviation * weights
        return latent
