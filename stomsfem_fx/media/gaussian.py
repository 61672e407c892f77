"""Media whose beta is a Gaussian field with a given covariance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case import GaussianSpec
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.media.facies import facies_transform
from stomsfem_fx.media.fields.circulant import CirculantField
from stomsfem_fx.media.fields.factorise import GOOD_ERROR, factorise
from stomsfem_fx.media.fields.field import RandomField
from stomsfem_fx.media.fields.focused import MOST_CELLS, FocusedField
from stomsfem_fx.media.kernels import (
    KEY,
    CovarianceKernel,
    build_kernel,
    not_a_covariance,
    with_even_variance,
    with_nugget,
)
from stomsfem_fx.media.leading import has_long_tail
from stomsfem_fx.media.medium import Medium, near_cell
from stomsfem_fx.media.positivity import check_gaussian
from stomsfem_fx.media.transform import Transform
from stomsfem_fx.parallel.reporting import log


@dataclass(frozen=True, eq=False)
class GaussianMedium(Medium):
    """beta = base + a zero-mean Gaussian field, taken at the cells' midpoints."""

    kernel: CovarianceKernel
    """The covariance of beta. ``kernel.between(x, y)`` gives it for points of shape (dim, ...)."""

    @property
    def description(self) -> str:
        """One line for users."""
        return f"Gaussian, covariance {self.kernel.name}"

    @cached_property
    def field(self) -> RandomField:
        """beta less its mean, by the cheapest factor of the covariance that is accurate. Built on first
        use."""
        points = np.ascontiguousarray(self.mesh.midpoints.T)
        field, error = factorise(self.kernel, points, layered=self.mesh.grid_lines is not None)
        if isinstance(field, CirculantField) and has_long_tail(field) and 0 < len(self.focus) <= MOST_CELLS:
            field = FocusedField(field, self.focus)
        summary = f"{field.method}, {field.size:,} variables, covariance within {error:.1e} of the variance"
        if error > 2 * GOOD_ERROR:
            log.warning(
                "The random field is only approximate (%s); boxes with short lengths are exact", summary
            )
        else:
            log.info("Random field: %s", summary)
        return field

    def _random_part(self) -> tuple[object, ...]:
        # A function has no content but its values.
        values = self.kernel.between(*_probe_pairs(self.mesh, self.kernel.stationary))
        return self.kernel.name, values, *([self.focus] if len(self.focus) else [])


def gaussian_medium(
    spec: GaussianSpec, mesh: Mesh, base: Floats, scale: Floats, transform: Transform
) -> GaussianMedium:
    """The medium before any measurements. Facies replace ``transform``, since they depend on the variance."""
    kernel = build_kernel(
        spec.covariance, spec.lengths, spec.variance, spec.smoothness, mesh.dim, spec.angles
    )
    points = mesh.midpoints[: 1 if kernel.stationary else None].T
    variance = kernel.between(points, points)
    x, y = _probe_pairs(mesh, few=True)
    across, slack = kernel.between(x, y), 1e-9 * np.abs(variance).max()
    if (
        variance.min() < 0
        or (across**2 > (kernel.between(x, x) + slack) * (kernel.between(y, y) + slack)).any()
    ):
        raise not_a_covariance()
    if np.abs(across - kernel.between(y, x)).max() > slack:
        raise InputError("the function is not a covariance: it is not symmetric in its two points", KEY)
    if spec.nugget:
        kernel, variance = with_nugget(kernel, spec.nugget), variance + spec.nugget
    if spec.values and spec.proportions:
        if variance.min() == 0:
            where = "" if kernel.stationary else f" {near_cell(mesh, int(variance.argmin()))}"
            raise InputError(f"the field has no variance{where} to cut into facies", "medium.variance")
        # One set of thresholds serves all cells, so all need the same variance.
        if np.ptp(variance) > slack:
            kernel = with_even_variance(kernel, float(variance.max()))
        transform = facies_transform(spec.values, spec.proportions, float(np.sqrt(variance.max())))
    medium = GaussianMedium(mesh, base, scale, transform, kernel)
    check_gaussian(medium, np.sqrt(variance))
    return medium


def _probe_pairs(mesh: Mesh, few: bool) -> tuple[Floats, Floats]:
    """Some cells, or all, each with itself, with the next cell, and with one at any distance."""
    count, random = len(mesh.cells), np.random.default_rng(0)
    first = random.integers(count, size=2000) if few else np.arange(count)
    far = (count ** random.random(len(first))).astype(int)
    second = np.concatenate([first, first + 1, first + far]) % count
    return mesh.midpoints[np.tile(first, 3)].T, mesh.midpoints[second].T
