"""Parametrizers describe the medium on each patch by a few variables."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints, digest, rounded
from stomsfem_fx.interfaces.method import Method
from stomsfem_fx.media import Draws, Laws, LinearMap, Medium, Transform
from stomsfem_fx.media.checked import checked_kappa
from stomsfem_fx.parallel import Comm


@dataclass(frozen=True, eq=False)
class LocalMedium:
    """kappa = transform(base + values @ modes) on the cells of one patch.

    Here and in all interfaces kappa is the scalar T(beta); the element matrices hold ``scale``.
    """

    laws: Laws
    """The independent laws of the patch's variables. A surrogate must cover the values that they draw."""
    base: Floats
    """(patch cells,): beta where all variables are zero."""
    modes: Floats
    """(variables, patch cells): the shape that each variable multiplies."""
    transform: Transform
    """The map T from beta to kappa, such as the exponential."""

    def kappa(self, values: Floats) -> Floats:
        """kappa on the patch for physical values: (draws, variables) -> (draws, patch cells)."""
        return checked_kappa(self.transform(self.base + values @ self.modes))

    def fingerprint(self) -> str:
        """Equal for patches with the same laws and the same map from their variables to kappa."""
        laws = self.laws
        shapes = [rounded(mode, 1e-9) for mode in self.modes]
        parameters = laws.gaussian, laws.logarithmic, rounded(laws.centre), rounded(laws.width)
        cuts = (rounded(laws.lowest), rounded(laws.highest)) if laws.truncated.any() else ()
        return digest(self.transform, rounded(self.base), *parameters, *cuts, *shapes)


class Parametrization(ABC):
    """Independent global variables, and what they give on each patch and on the whole mesh."""

    laws: Laws
    """The global variables that samplers draw."""
    supports_collocation: bool = True
    """False when the patches' variables are not themselves a few independent global variables."""
    counted_seconds: float = 0.0
    """Optional, for the planner: a rough cost of `local_values` for one draw, from counted operations."""

    @abstractmethod
    def local_medium(self, patch: int) -> LocalMedium:
        """kappa on the patch with this number, as a function of that patch's own variables."""

    @abstractmethod
    def variables(self, patch: int) -> Ints:
        """The columns of `local_values` that are this patch's variables."""

    def local_values(self, values: Floats) -> Floats:
        """The variables of all patches side by side: (draws, global variables) -> (draws, local
        variables).

        By default they are the global variables themselves.
        """
        return values

    @abstractmethod
    def kappa(self, draws: Draws) -> Floats:
        """The untruncated medium of these draws: (draws, cells)."""

    def log_means(self, shares: csr_array) -> tuple[Laws, LinearMap] | None:
        """Optional: weighted means of log kappa, as a map of these variables that touches no cell.

        ``shares`` is (means, cells). The laws are this parametrization's, or the leading ones.
        """
        return None

    def project(self, kappa: Floats) -> Floats:
        """Realisations (draws, cells) -> their `local_values`. Optional."""
        raise NotImplementedError(f"{type(self).__name__} cannot project realisations")

    def names(self) -> Sequence[str]:
        """The name of each global variable."""
        return [f"xi_{index + 1}" for index in range(len(self.laws))]


class Parametrizer(Method):
    """A way to write the medium on each patch in a few variables: section 2.1 of Hou, Li and Zhang.

    A subclass gives a ``name``, its options as pydantic fields, and `parametrize`.
    """

    can_be_fitted: ClassVar[bool] = True
    """False if the local variables are just kappa on the patch's cells, which no surrogate can fit."""

    @abstractmethod
    def parametrize(self, comm: Comm, medium: Medium, patches: Sequence[Ints]) -> Parametrization:
        """Collective. ``patches`` holds sorted cell indices, one array for each block.

        The result must be the same on every rank and for any number of ranks.
        Raise `InputError` for a medium that this method cannot describe.
        """
