"""No reduction at all: a patch's variables are the values of kappa on its cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field
from scipy.sparse import csr_array

from stomsfem_fx.interfaces import (
    Comm,
    Floats,
    Ints,
    LocalMedium,
    Parametrization,
    Parametrizer,
    digest,
    rounded,
)
from stomsfem_fx.media import (
    AffineMedium,
    Draws,
    GaussianMedium,
    LatentLaws,
    Laws,
    LinearMap,
    Medium,
    Transform,
    checked_kappa,
    leading_count,
)
from stomsfem_plugins.parametrizers.closure import expected_logarithm
from stomsfem_plugins.parametrizers.given import GivenModes

_ANY_POSITIVE_VALUE = ("lognormal", 0.0, 100.0)
"""A stand-in for a law. Nothing is fitted on it, so it need only allow every positive kappa."""


class Cells(Parametrizer):
    """Uses kappa itself on each cell: exact for any medium, but no surrogate can be fitted.

    Nothing is truncated. A patch has as many variables as cells, so its cell problems are solved for every
    draw, or its kappa is averaged.
    """

    name = "cells"
    can_be_fitted = False

    draw: Literal["field", "leading"] = Field(
        "field", description="leading: for rough fields, only the waves that blocks feel; field: all of them"
    )
    closure: bool = Field(
        False, description="estimate geometric means of kappa from means of beta, for any transform"
    )

    def parametrize(self, comm: Comm, medium: Medium, patches: Sequence[Ints]) -> Parametrization:
        return CellValues(medium, patches, self.draw == "leading", self.closure)


@dataclass(frozen=True, eq=False)
class _CellMedium(LocalMedium):
    key: str = ""
    """Equal for patches on which kappa has the same law, since upscalers pool their training."""

    def kappa(self, values: Floats) -> Floats:
        return checked_kappa(values)

    def fingerprint(self) -> str:
        return self.key


class CellValues(Parametrization):
    """The global variables are an affine medium's own, or else the latent ones of the field."""

    supports_collocation = False

    def __init__(self, medium: Medium, patches: Sequence[Ints], nested: bool, closure: bool) -> None:
        self._medium, self._patches, self._nested, self._closure = medium, patches, nested, closure
        self._affine = GivenModes(medium, patches) if isinstance(medium, AffineMedium) else None

    @cached_property
    def laws(self) -> Laws:  # type: ignore[override]
        if self._affine:
            return self._affine.laws
        size = self._medium.field.size
        return LatentLaws.between(0, size) if self._nested else Laws.standard_normal(size)

    def local_medium(self, patch: int) -> LocalMedium:
        medium, cells = self._medium, self._patches[patch]
        is_stationary, count = isinstance(medium, GaussianMedium) and medium.kernel.stationary, len(cells)
        key = digest(rounded(medium.mean[cells]) if is_stationary else cells)
        identity = sliding_window_view(np.eye(1, 2 * count - 1, count - 1)[0], count)[::-1]  # a mere view
        laws = Laws.of([_ANY_POSITIVE_VALUE])[np.zeros(count, int)]
        return _CellMedium(laws, np.zeros(count), identity, Transform(), key)

    def variables(self, patch: int) -> Ints:
        return self._patches[patch]

    def local_values(self, values: Floats) -> Floats:
        return self.kappa(Draws(values))

    def kappa(self, draws: Draws) -> Floats:
        if self._affine:
            return self._affine.kappa(draws)
        medium = self._medium
        return medium.transform(medium.mean + medium.field.sample(self.laws.values_of(draws)))

    def project(self, kappa: Floats) -> Floats:
        return kappa

    def names(self) -> Sequence[str]:
        return self._affine.names() if self._affine else super().names()

    def log_means(self, shares: csr_array) -> tuple[Laws, LinearMap] | None:
        medium = self._medium
        is_linear = medium.transform == Transform("exp")
        if self._affine or not (is_linear or self._closure):
            return None
        field, volumes, laws = medium.field, medium.mesh.volumes, self.laws
        if self._nested:
            laws = laws[
                : leading_count(field, shares, np.sqrt((shares > 0) @ volumes), volumes, medium.focus)
            ]
        fluctuation, mean = field.leading(shares, len(laws)), shares @ medium.mean
        closure = np.asarray if is_linear else expected_logarithm(medium, shares)
        return laws, LinearMap(lambda latent: closure(mean + fluctuation.apply(latent)), fluctuation.seconds)
