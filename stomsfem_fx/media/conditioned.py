"""Gaussian media that honour measurements."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from stomsfem_fx.arrays import Floats, Ints, digest, rounded
from stomsfem_fx.case.medium_spec import MeasurementSpec, MeasurementTable
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.measurement_table import KEY
from stomsfem_fx.media.facies import Facies
from stomsfem_fx.media.fields.conditioned import ConditionedField
from stomsfem_fx.media.fields.factorise import GOOD_ERROR
from stomsfem_fx.media.fields.own_covariance import covariance_among
from stomsfem_fx.media.gaussian import GaussianMedium
from stomsfem_fx.media.kernels import CovarianceKernel
from stomsfem_fx.media.kriging import Kriging, measurement_factor
from stomsfem_fx.media.measurements import Measurements, locate_measurements
from stomsfem_fx.media.medium import near_cell
from stomsfem_fx.media.positivity import check_gaussian
from stomsfem_fx.media.truncated_normal import mean_within
from stomsfem_fx.parallel.reporting import log

# Of the measurements' correlation matrix. Fields drop the finest waves, so theirs may be a little worse.
_LEAST_EIGENVALUE = 1e-10
_LEAST_OWN_EIGENVALUE = 1e-13
_MOST_IN_FOCUS = 500
"""Kriging spreads a measured cell's short waves far, so coarse models need them. Each costs every sample."""
_SURPRISING_DEVIATIONS = 6
"""Even among the most measurements allowed, chance gives this in under one case in 100,000."""


@dataclass(frozen=True, eq=False)
class ConditionedMedium(GaussianMedium):
    """``base`` is the kriged mean of beta, and ``kernel`` the covariance that the measurements leave."""

    prior: GaussianMedium
    measurements: Measurements
    kriging: Kriging

    @property
    def description(self) -> str:
        count = len(self.measurements.cells)
        return f"{self.prior.description}, measured in {count:,} cell{'s' * (count > 1)}"

    @cached_property
    def field(self) -> ConditionedField:
        data, points = self.measurements, self.mesh.midpoints.T
        covariance = covariance_among(self.prior.field, data.cells, points)
        factor = _factor(covariance, self.prior, data, _LEAST_OWN_EIGENVALUE)
        field = ConditionedField(self.prior.field, data.cells, data.noise, factor)
        if (error := self._covariance_error(field)) > 2 * GOOD_ERROR:
            log.warning(
                "Given the measurements, the field's covariance is only within %.1e of the variance; "
                "noise or a nugget makes close measurements less sensitive",
                error,
            )
        return field

    def focused_on(self, cells: Ints) -> Self:
        return replace(self, focus=cells, prior=self.prior.focused_on(np.union1d(self.prior.focus, cells)))

    def fingerprint(self) -> str:
        # Unlike the kriged mean, the measurements carry no solver's round-off.
        data = self.measurements
        numbers = rounded(np.array([data.lower, data.upper, data.noise]))
        return digest(type(self).__name__, self.prior.fingerprint(), data.cells, numbers)

    def _covariance_error(self, field: ConditionedField) -> float:
        """Kriging can magnify the prior's error, so it is measured again."""
        count, points = field.cell_count, self.mesh.midpoints.T
        cells = np.random.default_rng(0).choice(count, min(count, 2000), replace=False)
        few = cells[: min(24, 2 + 1_000_000 // count)]
        columns = field.sample(field.adjoint(np.eye(len(few)), few), cells)
        exact = self.kernel.between(points[:, few, None], points[:, None, cells])
        variance = self.prior.kernel.between(points[:, cells], points[:, cells]).max()
        return float(np.abs(columns - exact).max() / (variance or 1))


def conditioned_medium(
    prior: GaussianMedium, spec: list[MeasurementSpec] | MeasurementTable
) -> ConditionedMedium:
    """The prior given the measurements: its mean and covariance are those of simple kriging.

    A measured class of facies only bounds beta, which is then fixed at its mean within all the bounds.
    """
    data, mesh = locate_measurements(spec, prior), prior.mesh
    if len(data.cells) <= _MOST_IN_FOCUS:
        prior = prior.focused_on(np.sort(data.cells))
    points = np.ascontiguousarray(mesh.midpoints.T)
    sites, trend = points[:, data.cells], prior.base[data.cells]
    covariance = prior.kernel.between(sites[:, :, None], sites[:, None])
    for cell in data.cells[covariance.diagonal() <= 0][:1]:
        cause = f"the medium has no variance {near_cell(mesh, cell)}, so a measurement cannot change it"
        raise InputError(cause, KEY, data.file)
    kriging = Kriging(prior.kernel, sites, _factor(covariance, prior, data, _LEAST_EIGENVALUE))
    measured: Floats = data.lower - trend
    if isinstance(prior.transform, Facies):
        measured = mean_within(covariance, data.lower - trend, data.upper - trend)
    mean = prior.base + kriging.mean(measured, points)
    kernel = CovarianceKernel(f"{prior.kernel.name}, conditioned", kriging.between, False)
    medium = ConditionedMedium(mesh, mean, prior.scale, prior.transform, kernel, prior, data, kriging)
    _check_plausible(medium, measured)
    return medium


def _factor(covariance: Floats, prior: GaussianMedium, data: Measurements, floor: float) -> Floats:
    noise = "" if isinstance(prior.transform, Facies) else "give them noise, "
    remedy = f"{noise}add a nugget, or leave some out"
    sites = prior.mesh.midpoints[data.cells].T
    try:
        return measurement_factor(covariance + np.diag(data.noise**2), sites, floor, remedy)
    except InputError as error:
        raise InputError(error.cause, error.key, data.file if error.key == KEY else None) from None


def _check_plausible(medium: ConditionedMedium, measured: Floats) -> None:
    """Data that the covariance all but rules out make the kriged mean swing far beyond them."""
    data, surprises = medium.measurements, medium.kriging.surprises(measured)
    finding = (
        f"the measurement {near_cell(medium.mesh, data.cells[surprises.argmax()])} lies "
        f"{surprises.max():,.1f} standard deviations from what the others and the medium predict"
    )
    remedy = "check its units and the base, or allow for it with noise, a nugget or a rougher covariance"
    try:
        check_gaussian(medium, 0.0)
    except InputError:
        cause = f"the kriged kappa is zero or infinite in floating point: {finding}; {remedy}"
        raise InputError(cause, KEY, data.file) from None
    if surprises.max() > _SURPRISING_DEVIATIONS:
        span = f"the kriged beta runs from {medium.base.min():.3g} to {medium.base.max():.3g}"
        log.warning("%s: %s, and %s; %s", KEY, finding, span, remedy)
