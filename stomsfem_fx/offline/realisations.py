"""An ensemble's true realisations, as the samples themselves."""

from collections.abc import Sequence

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.interfaces import LocalMedium, Parametrization
from stomsfem_fx.media import Draws, EnsembleMedium
from stomsfem_fx.media.realisation_laws import RealisationLaws


class AtRealisations(Parametrization):
    """The local variables of another parametrization, found by projecting each true realisation."""

    supports_collocation = False
    laws: RealisationLaws

    def __init__(self, medium: EnsembleMedium, inner: Parametrization) -> None:
        self._medium, self._inner = medium, inner
        self.laws = RealisationLaws.among(medium.realisations)

    def local_medium(self, patch: int) -> LocalMedium:
        return self._inner.local_medium(patch)

    def variables(self, patch: int) -> Ints:
        return self._inner.variables(patch)

    def local_values(self, values: Floats) -> Floats:
        return self.project(self.kappa(Draws(values)))

    def kappa(self, draws: Draws) -> Floats:
        return self._medium.kappa_of(self.laws.indices(draws.values))

    def project(self, kappa: Floats) -> Floats:
        return self._inner.project(kappa)

    def names(self) -> Sequence[str]:
        return ["realisation"]
