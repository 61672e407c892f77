"""A medium's parametrization, with the loads' variables after its own."""

from collections.abc import Sequence
from functools import cached_property

from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.interfaces import LocalMedium, Parametrization
from stomsfem_fx.media import Draws, Laws, LinearMap
from stomsfem_fx.media.load_variables import LawsWithLoads, split


class WithLoadVariables(Parametrization):
    """Samplers see all the variables. No patch sees the loads', so they add no dimension to a surrogate."""

    def __init__(self, inner: Parametrization, laws: Laws, names: Sequence[str]) -> None:
        self._inner, self._laws, self._names = inner, laws, names
        self.supports_collocation = inner.supports_collocation

    @cached_property
    def laws(self) -> Laws:  # type: ignore[override]
        return LawsWithLoads.beside(self._inner.laws, self._laws)

    @property
    def counted_seconds(self) -> float:  # type: ignore[override]
        return self._inner.counted_seconds

    def local_medium(self, patch: int) -> LocalMedium:
        return self._inner.local_medium(patch)

    def variables(self, patch: int) -> Ints:
        return self._inner.variables(patch)

    def local_values(self, values: Floats) -> Floats:
        return self._inner.local_values(values[:, : -len(self._laws)])

    def kappa(self, draws: Draws) -> Floats:
        return self._inner.kappa(split(draws, len(self._laws))[0])

    def log_means(self, shares: csr_array) -> tuple[Laws, LinearMap] | None:
        if (found := self._inner.log_means(shares)) is None:
            return None
        laws, means = found
        own = LinearMap(lambda values: means.apply(values[:, : len(laws)]), means.seconds)
        return LawsWithLoads.beside(laws, self._laws), own

    def project(self, kappa: Floats) -> Floats:
        return self._inner.project(kappa)

    def names(self) -> Sequence[str]:
        return [*self._inner.names(), *self._names]
