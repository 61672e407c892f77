"""The medium on each block's patch, in a few variables: section 2.1 of Hou, Li and Zhang."""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from stomsfem_fx.arrays import Floats, Ints, digest
from stomsfem_fx.fem import work
from stomsfem_fx.interfaces import Parametrization, Parametrizer, Upscaler
from stomsfem_fx.interfaces.registry import registry
from stomsfem_fx.media import Draws, EnsembleMedium
from stomsfem_fx.offline.realisations import AtRealisations
from stomsfem_fx.offline.with_loads import WithLoadVariables
from stomsfem_fx.parallel import shared_map, together
from stomsfem_fx.problem import Problem


def parametrized(problem: Problem, parametrizer: Parametrizer, patches: Sequence[Ints]) -> Parametrization:
    """Collective."""
    medium = problem.medium
    parametrization = parametrizer.parametrize(problem.comm, medium, patches)
    if isinstance(medium, EnsembleMedium) and not medium.is_resampled:
        parametrization = AtRealisations(medium, parametrization)
    if len(problem.variables):
        return WithLoadVariables(parametrization, problem.variables, list(problem.case.variables))
    return parametrization


class LocalMedia:
    """Collective. The upscaler names each block's patch, and the parametrizer gives it its variables."""

    def __init__(self, problem: Problem, parametrizer: Parametrizer, upscaler: Upscaler) -> None:
        self._comm, self._medium = problem.comm, problem.medium
        self.identity = digest(registry().identity(parametrizer), registry().identity(upscaler))
        """Of the two methods, with their options."""
        with together(problem.comm):
            self.patches = upscaler.patches(problem.blocks)
        self.sizes = [len(patch) for patch in self.patches]
        self.parametrization = parametrized(problem, parametrizer, self.patches)
        self.of_block = cache(self.parametrization.local_medium)
        """Meant for one block of each family: those of all blocks can outweigh the mesh."""
        self.variables = [self.parametrization.variables(block) for block in range(len(self.patches))]
        self.dimensions: Ints = np.array([len(own) for own in self.variables])
        self.is_reduced = parametrizer.can_be_fitted
        """False if the local variables are just kappa on the patch's cells."""

    @cached_property
    def keys(self) -> list[str]:
        """Collective. Equal for blocks whose patches have the same local medium."""
        local_medium = self.parametrization.local_medium
        return shared_map(self._comm, lambda block: local_medium(block).fingerprint(), self.sizes)

    def values(self, draws: Draws) -> Floats:
        """(draws, variables of all patches)"""
        return self.parametrization.local_values(self.parametrization.laws.values_of(draws))

    @property
    def drawing_seconds(self) -> float:
        """Counted, from a seed to the local values."""
        if not self.is_reduced:
            return work.fine_kappa(self._medium)
        return work.drawing(self.parametrization.laws) + self.parametrization.counted_seconds


def parametrize(problem: Problem) -> LocalMedia:
    """Collective. With the methods of the problem's case."""
    with together(problem.comm):
        methods = problem.methods
    return LocalMedia(problem, methods.parametrizer, methods.upscaler)
