"""Media given by realisations: used as they are, or through a Gaussian beta with their statistics."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from stomsfem_fx.arrays import Floats, Ints, digest
from stomsfem_fx.case import EnsembleSpec
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.media.fields.field import MatrixField
from stomsfem_fx.media.medium import Medium, near_cell
from stomsfem_fx.media.positivity import check_gaussian
from stomsfem_fx.media.realisation_files import KEY, MAX_VALUES, read_realisations
from stomsfem_fx.media.spectrum import Truncation, factor_eigenpairs
from stomsfem_fx.media.transform import Transform
from stomsfem_fx.parallel.reporting import log


@dataclass(frozen=True, eq=False)
class EnsembleMedium(Medium):
    """A medium that is known through realisations of kappa.

    ``base`` is the sample mean of beta. The random part is the Gaussian field with the unbiased sample
    covariance, written in the principal components of the realisations.
    """

    is_resampled: ClassVar[bool] = True
    """Whether samples are drawn from the Gaussian look-alike, and are not the realisations themselves."""

    realisations: int
    """The number of realisations."""
    components: Floats
    """(variables, grid cells): the principal components, whose Gram matrix is the sample covariance"""
    grid_cell: Ints
    """(cells,): each mesh cell's column of ``components``"""
    content: str
    """A hash of the realisations, which unlike the components carry no eigensolver's round-off."""
    _kappa: Floats | None = dataclasses.field(default=None, init=False, repr=False)
    """(realisations, grid cells), for a medium that was built from them"""

    @property
    def description(self) -> str:
        """One line for users."""
        return f"Gaussian, estimated from {self.realisations:,} realisations"

    @property
    def field(self) -> MatrixField:
        """The Gaussian look-alike, with one latent variable for each principal component."""
        return MatrixField(self.components, "principal components", self.grid_cell)

    def kappa_of(self, indices: Sequence[int] | Ints) -> Floats:
        """(indices, cells): kappa / scale of these realisations, numbered from 0, exactly as read."""
        if self._kappa is None:
            raise ValueError("this medium was made from principal components, and holds no realisations")
        return self._kappa[np.asarray(indices, dtype=np.intp)].take(self.grid_cell, axis=1)

    def _random_part(self) -> tuple[object, ...]:
        return self.content, self.grid_cell


class RealisationsMedium(EnsembleMedium):
    """Sample i is realisation i. The principal components are computed only if they are asked for."""

    is_resampled = False
    _kappa: Floats

    def __init__(
        self, mesh: Mesh, scale: Floats, transform: Transform, kappa: Floats, grid_cell: Ints
    ) -> None:
        Medium.__init__(self, mesh, _centred(kappa, transform)[0][grid_cell], scale, transform)
        vars(self).update(realisations=len(kappa), grid_cell=grid_cell, content=digest(kappa), _kappa=kappa)

    @property
    def description(self) -> str:
        return f"{self.realisations:,} given realisation{'s' * (self.realisations > 1)}, each used once"

    @cached_property
    def components(self) -> Floats:
        return _principal_components(_centred(self._kappa, self.transform)[1])


def ensemble_medium(spec: EnsembleSpec, mesh: Mesh, scale: Floats, transform: Transform) -> EnsembleMedium:
    kappa, grid_cell, files = read_realisations(spec, mesh)
    if len(kappa) < 2 and spec.draws == "gaussian":
        raise InputError("a covariance needs at least two realisations, and there is one", KEY, files[0])
    if not (valid := np.isfinite(transform.inverse(kappa)) & (kappa > 0)).all():
        index, column = np.argwhere(~valid)[0]
        value, where = kappa[index, column], near_cell(mesh, int(np.argmax(grid_cell == column)))
        allowed = f"above {max(transform.minimum, 0):g}"
        allowed += f" and below {transform.maximum:g}" if transform.name == "tanh" else ""
        raise InputError(
            f"realisation {index + 1} {'has no value' if np.isnan(value) else f'is {value:g}'} {where}; "
            f"realisations hold kappa/scale, not beta, and must be finite and {allowed}",
            KEY,
            files[index],
        )
    if spec.draws == "realisations":
        return RealisationsMedium(mesh, scale, transform, kappa, grid_cell)
    mean, fluctuations = _centred(kappa, transform)
    components = _principal_components(fluctuations)
    medium = EnsembleMedium(
        mesh, mean[grid_cell], scale, transform, len(kappa), components, grid_cell, digest(kappa)
    )
    object.__setattr__(medium, "_kappa", kappa)
    check_gaussian(medium, np.sqrt(medium.field.variance()))
    return medium


def _centred(kappa: Floats, transform: Transform) -> tuple[Floats, Floats]:
    """The sample mean of beta, and a new array of beta less that mean."""
    beta = kappa.copy() if transform.name == "none" else transform.inverse(kappa)
    first = beta[0].copy()
    beta -= first  # exact zeros where all realisations agree
    mean = beta.mean(axis=0)
    beta -= mean
    return first + mean, beta


def _principal_components(fluctuations: Floats) -> Floats:
    """Overwrites its argument."""
    count, width = fluctuations.shape
    if count == 1:
        return np.empty((0, width))
    if count * width * min(count, width) > 2e11 or count * width > MAX_VALUES / 4:
        size = f"{count:,} realisations of {width:,} values"
        log.warning("%s may take minutes, and %.1f GB on each rank", size, 40e-9 * count * width)
    fluctuations /= np.sqrt(count - 1)
    values, vectors = factor_eigenpairs(fluctuations, Truncation(energy=1))
    vectors *= np.sqrt(values)[:, None]
    vectors[:, ~fluctuations.any(axis=0)] = 0
    return vectors
