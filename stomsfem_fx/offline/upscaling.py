"""One upscaler and parametrizer applied to a problem: patches, local media, coarse spaces."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import numpy as np

from stomsfem_fx.arrays import Arrays, Floats, Ints, digest
from stomsfem_fx.fem import group_by_dirichlet, work
from stomsfem_fx.interfaces import (
    Block,
    CoarseSpace,
    Parametrization,
    Parametrizer,
    Upscaler,
    UpscalingContext,
)
from stomsfem_fx.interfaces.registry import registry
from stomsfem_fx.interfaces.selection import Methods
from stomsfem_fx.media import Draws, EnsembleMedium
from stomsfem_fx.media.checked import checked_kappa
from stomsfem_fx.offline.realisations import AtRealisations
from stomsfem_fx.offline.records import Records, content_key
from stomsfem_fx.online.coarse_system import CoarseSystem
from stomsfem_fx.online.entries import describe_entries
from stomsfem_fx.online.mean_model import MeanModel
from stomsfem_fx.online.source import Family
from stomsfem_fx.parallel import shared_map, together
from stomsfem_fx.problem import Problem

TRAINING_STREAM = 1000


@dataclass(frozen=True, eq=False)
class Upscaled:
    """The coarse space of the loads that share one set of Dirichlet places."""

    loads: Sequence[int]
    space: CoarseSpace
    system: CoarseSystem
    problem_keys: Sequence[str]
    families: Sequence[Family]


def parametrized(problem: Problem, parametrizer: Parametrizer, patches: Sequence[Ints]) -> Parametrization:
    """Collective."""
    medium = problem.medium
    parametrization = parametrizer.parametrize(problem.comm, medium, patches)
    if isinstance(medium, EnsembleMedium) and not medium.is_resampled:
        return AtRealisations(medium, parametrization)
    return parametrization


class Upscaling:
    def __init__(self, problem: Problem, parametrizer: Parametrizer, upscaler: Upscaler) -> None:
        self.problem = problem
        self.upscaler = upscaler
        self.identity = digest(registry().identity(parametrizer), registry().identity(upscaler))
        with together(problem.comm):
            self.patches = upscaler.patches(problem.blocks)
        self.parametrization = parametrized(problem, parametrizer, self.patches)
        self.local_medium = cache(self.parametrization.local_medium)
        """Meant for one block of each family: those of all blocks can outweigh the mesh."""
        self.variables = [self.parametrization.variables(block) for block in range(len(self.patches))]
        self.local_dimensions: Ints = np.array([len(own) for own in self.variables])
        self.is_reduced = parametrizer.can_be_fitted
        self.trained: list[Upscaled] | None = None
        """Left here by a planner that had to see the coarse spaces, for the next `upscale`."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Collective. With the methods of the problem's case."""
        with together(problem.comm):
            methods = Methods.of(problem.case)
        return cls(problem, methods.parametrizer, methods.upscaler)

    @staticmethod
    def key_of(problem: Problem) -> tuple[object, ...]:
        """Equal for settings of one problem that give the same upscaling."""
        methods = Methods.of(problem.case)
        return problem.case.tables()["coarse"], *map(
            registry().identity, (methods.parametrizer, methods.upscaler)
        )

    @cached_property
    def medium_keys(self) -> list[str]:
        local_medium = self.parametrization.local_medium
        return shared_map(
            self.problem.comm, lambda block: local_medium(block).fingerprint(), self.patch_sizes
        )

    @property
    def patch_sizes(self) -> list[int]:
        return [len(patch) for patch in self.patches]

    def local_values(self, draws: Draws) -> Floats:
        return self.parametrization.local_values(self.parametrization.laws.values_of(draws))

    @property
    def drawing_seconds(self) -> float:
        """Counted, from a seed to the local values."""
        if not self.is_reduced:
            return work.fine_kappa(self.problem.medium)
        return work.drawing(self.parametrization.laws) + self.parametrization.counted_seconds

    @cached_property
    def mean_model(self) -> MeanModel | None:
        """Collective. The whole model, where kappa is not reduced and the coarse space has a `MeanForm`."""
        if self.is_reduced or not self.upscaler.has_mean_form:
            return None
        problem, forms = self.problem, []
        for group in group_by_dirichlet(problem.loads):
            forms.append((group, self.upscaler.mean_form(self._context(group, None, ()))))
        with together(problem.comm):
            return MeanModel(
                problem.fem, problem.blocks, problem.loads, forms, self.parametrization, self.drawing_seconds
            )

    def upscale(self, records: Records) -> list[Upscaled]:
        groups, self.trained = self.trained, None
        if groups is None:
            return [self._upscale_group(group, records) for group in group_by_dirichlet(self.problem.loads)]
        for group in groups:
            records.put(self._space_name(group.loads), group.space.arrays())
        return groups

    def _space_name(self, group: Sequence[int]) -> str:
        return f"space-{digest(self.identity, self.problem.loads[group[0]].dirichlet_nodes)}"

    def _context(self, group: Sequence[int], stored: Arrays | None, keys: Sequence[str]) -> UpscalingContext:
        problem = self.problem
        inputs = problem.comm, problem.fem, problem.blocks, self.patches, [problem.loads[i] for i in group]
        return UpscalingContext(
            *inputs, self._training_kappa, keys.__getitem__, stored, problem.case.fine.solver
        )

    def _training_kappa(self, index: int) -> Floats:
        draw = Draws.random(self.parametrization.laws, 0, index, 1, TRAINING_STREAM)
        return checked_kappa(self.parametrization.kappa(draw)[0])

    def _upscale_group(self, group: Sequence[int], records: Records) -> Upscaled:
        problem, comm = self.problem, self.problem.comm
        loads = [problem.loads[index] for index in group]
        name = self._space_name(group)
        space = self.upscaler.upscale(self._context(group, records.get(name), self.medium_keys))
        records.put(name, space.arrays())
        with together(comm):
            parts = [space.block(index) for index in range(len(self.patches))]
        keys = self._problem_keys(parts, digest(name, content_key(space.arrays())))
        entries = describe_entries(comm, problem.fem, problem.blocks, space, parts, loads)
        with together(comm):
            system = CoarseSystem(space, parts, entries, loads)
        return Upscaled(group, space, system, keys, self._families(parts, keys))

    def _problem_keys(self, parts: Sequence[Block], space_key: str) -> list[str]:
        """A problem without a fingerprint is known by its place, and by the loads if it solves for them."""

        def key(index: int) -> str:
            own = parts[index].problem.fingerprint()
            parts[index].problem.release()
            return own or digest(
                space_key, index, self.problem.loads_key if parts[index].particular.size else ""
            )

        return shared_map(self.problem.comm, key, self.patch_sizes)

    def _families(self, parts: Sequence[Block], problem_keys: Sequence[str]) -> list[Family]:
        keys = [digest(*pair) for pair in zip(problem_keys, self.medium_keys, strict=True)]
        families = []
        for key, members in members_by_key(keys).items():
            variables = np.array([self.variables[block] for block in members], dtype=int)
            kappa = self.local_medium(members[0]).kappa
            families.append(Family(key, members, variables, parts[members[0]].problem, kappa))
        return families


def members_by_key(keys: Sequence[str]) -> dict[str, Ints]:
    members = defaultdict(list)
    for index, key in enumerate(keys):
        members[key].append(index)
    return {key: np.array(indices) for key, indices in members.items()}
