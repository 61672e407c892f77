"""Three ways to draw the local KL coefficients of all patches of a Gaussian medium jointly."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from stomsfem_fx.interfaces import (
    Comm,
    Floats,
    InputError,
    Ints,
    LocalMedium,
    Parametrization,
    log,
    shared_map,
)
from stomsfem_fx.media import Draws, Expansion, JointCoefficients, LatentLaws, Laws, Medium, leading_count
from stomsfem_plugins.parametrizers.global_modes import left_out_latent

MAX_COEFFICIENTS = 6000
"""Their dense Cholesky factor then takes 290 MB on each rank."""
_SECONDS_PER_ENTRY = 5e-11
"""One entry of that factor for one draw, in the counted seconds of `RandomField.seconds`."""
_RIDGE = 1e-11
"""Overlapping patches can make the coefficients' covariance, whose diagonal is 1, singular."""
_LONG_SECONDS = 15
"""A set-up that is expected to take longer is announced, lest it look like a hang."""


class ThroughField(Parametrization):
    """The global variables are the latent ones of the medium's field, whatever the patches."""

    def __init__(self, medium: Medium, patches: Sequence[Ints], expansions: Sequence[Expansion]) -> None:
        self._medium, self._patches, self._expansions = medium, patches, expansions
        self._coefficients = JointCoefficients(medium.field, patches, expansions)
        self.laws = Laws.standard_normal(medium.field.size)
        self.supports_collocation = len(self.laws) == 0

    def local_medium(self, patch: int) -> LocalMedium:
        medium, modes = self._medium, self._expansions[patch].modes
        base = medium.mean[self._patches[patch]]
        return LocalMedium(Laws.standard_normal(len(modes)), base, modes, medium.transform)

    def variables(self, patch: int) -> Ints:
        return np.arange(*self._coefficients.starts[patch : patch + 2])

    def local_values(self, values: Floats) -> Floats:
        return self._coefficients.from_latent(values)

    @cached_property
    def counted_seconds(self) -> float:  # type: ignore[override]
        return self._coefficients.seconds

    def kappa(self, draws: Draws) -> Floats:
        medium = self._medium
        return medium.transform(medium.mean + medium.field.sample(self._latent(draws)))

    def project(self, kappa: Floats) -> Floats:
        return self._coefficients.from_field(self._medium.fluctuation(kappa))

    def _latent(self, draws: Draws) -> Floats:
        return draws.values


class LeadingLatents(ThroughField):
    """The global variables are only the latent ones that the coefficients feel; the seed fixes the others."""

    def __init__(self, medium: Medium, patches: Sequence[Ints], expansions: Sequence[Expansion]) -> None:
        super().__init__(medium, patches, expansions)
        field, functionals = medium.field, self._coefficients.functionals()
        sizes = np.sqrt(np.concatenate([expansion.eigenvalues for expansion in expansions]))
        volumes = medium.mesh.volumes * np.bincount(np.concatenate(patches), minlength=field.cell_count)
        self.laws = LatentLaws.between(0, leading_count(field, functionals, sizes, volumes, medium.focus))
        self._map = field.leading(functionals, len(self.laws))
        self.counted_seconds = self._map.seconds

    def local_values(self, values: Floats) -> Floats:
        return self._map.apply(values)

    def _latent(self, draws: Draws) -> Floats:
        return LatentLaws.between(0, self._medium.field.size).values_of(draws)


class CoefficientsFirst(ThroughField):
    """One global variable for each coefficient, through the Cholesky factor of their covariance.

    The fine field is then drawn given the coefficients, by correcting a free draw (Matheron's rule).
    """

    def __init__(
        self, comm: Comm, medium: Medium, patches: Sequence[Ints], expansions: Sequence[Expansion]
    ) -> None:
        super().__init__(medium, patches, expansions)
        field, count = medium.field, int(self._coefficients.starts[-1])
        if count > MAX_COEFFICIENTS:
            raise InputError(
                f"{count:,} local variables in all are over the limit of {MAX_COEFFICIENTS:,}; "
                'use "leading", or a lower energy',
                "parametrizer.draw",
            )
        if (seconds := 3 * count * field.seconds / comm.size) > _LONG_SECONDS:
            log.warning(
                "The covariance of %d local variables takes roughly %.0f s, in every run", count, seconds
            )

        def rows(patch: int) -> Floats:
            cells, functionals = patches[patch], expansions[patch].functionals()
            parts = [self._coefficients.from_latent(field.adjoint(row[None], cells)) for row in functionals]
            return np.reshape(parts, (-1, count))

        covariance = np.vstack(shared_map(comm, rows, [len(each.modes) for each in expansions]))
        covariance[np.diag_indices(count)] += _RIDGE
        self._factor = cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
        self.laws = Laws.standard_normal(count)
        self.counted_seconds = _SECONDS_PER_ENTRY * count**2

    def local_values(self, values: Floats) -> Floats:
        return values @ self._factor.T

    def _latent(self, draws: Draws) -> Floats:
        field, factor = self._medium.field, self._factor
        latent = left_out_latent(field, draws)
        misfit = draws.values.T - solve_triangular(
            factor, self._coefficients.from_latent(latent).T, lower=True
        )
        multipliers = solve_triangular(factor, misfit, lower=True, trans="T").T
        weights = np.zeros((len(draws), field.cell_count))
        for patch, (cells, expansion) in enumerate(zip(self._patches, self._expansions, strict=True)):
            weights[:, cells] += multipliers[:, self.variables(patch)] @ expansion.functionals()
        return latent + field.adjoint(weights)
