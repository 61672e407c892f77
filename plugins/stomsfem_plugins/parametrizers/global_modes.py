"""A few global variables: orthonormal directions in the latent space of the medium's field."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from stomsfem_fx.interfaces import Floats, Ints, LocalMedium, Parametrization
from stomsfem_fx.media import AffineMedium, Draws, Laws, Medium, RandomField
from stomsfem_plugins.parametrizers.combined import CombinedVariables

_LEFT_OUT_STREAMS = 2**40
"""Added to a draw's stream, for random numbers that nothing else uses."""


class GlobalModes:
    """Variable k is ``latent @ directions[k]``, and its mode is its covariance with beta."""

    def __init__(self, medium: Medium, directions: Floats, span: Floats | None = None) -> None:
        """``span``: the KL directions that these were rotated from, if some were then dropped."""
        self.medium, self.directions = medium, directions
        self.span = directions if span is None else span

    def __len__(self) -> int:
        return len(self.directions)

    def on(self, cells: Ints, chosen: Ints | slice = slice(None)) -> Floats:
        """(chosen variables, cells)"""
        medium = self.medium
        if isinstance(medium, AffineMedium):
            variables, shapes = medium.modes_on(cells)
            return (self.directions[:, variables][chosen] * medium.deviations[variables]) @ shapes
        if medium.field.is_local:
            return medium.field.sample(self.directions[chosen], cells)
        return self._everywhere[:, cells][chosen]

    @cached_property
    def _everywhere(self) -> Floats:
        return self.medium.field.sample(self.directions)


def parametrization_of(
    modes: GlobalModes, patches: Sequence[Ints], supports: Sequence[Ints]
) -> Parametrization:
    """``supports`` lists the variables that each patch keeps."""
    medium = modes.medium
    if isinstance(medium, AffineMedium):
        everything = np.arange(len(medium.laws))
        normal = (medium.laws.gaussian & ~medium.laws.logarithmic & ~medium.laws.truncated).all()
        unmixed = (np.count_nonzero(np.abs(modes.directions) > 1e-10, axis=1) == 1).all()
        if unmixed or not normal:
            return CombinedVariables(
                medium, patches, [(everything, row) for row in modes.directions], supports
            )
    return GaussianModes(modes, patches, supports)


class GaussianModes(Parametrization):
    """Orthonormal combinations of independent Gaussians are independent, of each other and of the rest."""

    def __init__(self, modes: GlobalModes, patches: Sequence[Ints], supports: Sequence[Ints]) -> None:
        self._modes, self._medium, self._patches, self._supports = modes, modes.medium, patches, supports
        self.laws = Laws.standard_normal(len(modes))

    def local_medium(self, patch: int) -> LocalMedium:
        medium, cells, chosen = self._medium, self._patches[patch], self._supports[patch]
        return LocalMedium(
            self.laws[chosen], medium.mean[cells], self._modes.on(cells, chosen), medium.transform
        )

    def variables(self, patch: int) -> Ints:
        return self._supports[patch]

    def kappa(self, draws: Draws) -> Floats:
        medium, directions = self._medium, self._modes.directions
        latent = draws.values @ directions
        if len(directions) < medium.field.size:
            rest = left_out_latent(medium.field, draws)
            latent += rest - (rest @ directions.T) @ directions
        return medium.transform(medium.mean + medium.field.sample(latent))

    def project(self, kappa: Floats) -> Floats:
        """Volume-weighted least squares on the KL functions, to which the left-out part is orthogonal."""
        in_span = np.linalg.solve(self._gram, self._against_span(self._medium.fluctuation(kappa)).T).T
        return in_span @ self._modes.span @ self._modes.directions.T

    def _against_span(self, fields: Floats) -> Floats:
        return self._medium.field.adjoint(fields * self._medium.mesh.volumes) @ self._modes.span.T

    @cached_property
    def _gram(self) -> Floats:
        rows = [self._against_span(self._medium.field.sample(row[None])) for row in self._modes.span]
        return np.reshape(rows, (len(rows), len(rows)))


def left_out_latent(field: RandomField, draws: Draws) -> Floats:
    """Latent variables that belong to these draws but are independent of their values."""
    if draws.seed is None:
        return np.zeros((len(draws), field.size))
    stream = draws.stream + _LEFT_OUT_STREAMS
    return Laws.standard_normal(field.size).draw(draws.seed, draws.start, len(draws), stream)


def polar(matrix: Floats) -> Floats:
    """The nearest matrix with orthonormal rows."""
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def pivots(columns: Floats) -> tuple[Floats, Floats, Ints]:
    """A pivoted QR factorisation, with a fixed slight preference so that round-off breaks no tie."""
    return qr(
        columns * (1 + 1e-3 * np.random.default_rng(0).random(columns.shape[1])),
        pivoting=True,
        mode="economic",
    )


def localising_rotation(rows: Floats) -> Floats:
    """The rotation that makes each row peak at a column of its own. Disjoint shapes come apart exactly."""
    return polar(rows[:, np.sort(pivots(rows)[2][: len(rows)])].T)


def unmixed(directions: Floats, groups: Ints) -> Floats:
    """Where any basis of a group of directions is as good, the one nearest to single latent variables."""
    directions = directions.copy()
    for group in np.unique(groups):
        members = directions[groups == group]
        directions[groups == group] = localising_rotation(members) @ members
    return directions
