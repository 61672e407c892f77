"""Coarse spaces, and the families of blocks whose local problems are the same."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stomsfem_fx.arrays import Arrays, Floats, Ints, digest
from stomsfem_fx.fem import group_by_dirichlet
from stomsfem_fx.interfaces import Block, CoarseSpace, Upscaler, UpscalingContext
from stomsfem_fx.interfaces.registry import registry
from stomsfem_fx.media import Draws
from stomsfem_fx.media.checked import checked_kappa
from stomsfem_fx.offline import streams
from stomsfem_fx.offline.outside_shapes import require_block_shapes
from stomsfem_fx.offline.parametrize import LocalMedia
from stomsfem_fx.offline.records import Records, content_key
from stomsfem_fx.offline.treated import require_treated
from stomsfem_fx.online.coarse_system import CoarseSystem
from stomsfem_fx.online.entries import describe_entries
from stomsfem_fx.online.families import Family
from stomsfem_fx.parallel import shared_map, together
from stomsfem_fx.problem import Problem


@dataclass(frozen=True, eq=False)
class Upscaled:
    """The coarse space of the loads that share their matrix."""

    loads: Sequence[int]
    space: CoarseSpace
    system: CoarseSystem
    problem_keys: Sequence[str]
    families: Sequence[Family]


def upscale(problem: Problem, media: LocalMedia, upscaler: Upscaler, records: Records) -> list[Upscaled]:
    """Collective. A coarse space for each group of loads. The upscaler gets back what it stored."""
    comm, spaces = problem.comm, []
    with together(comm):
        require_treated(problem, upscaler)
    for group in group_by_dirichlet(problem.loads):
        name = _record_name(problem, media, group)
        context = context_of(problem, media, group, records.get(name), media.keys)
        space = upscaler.upscale(context)
        records.put(name, space.arrays())
        with together(comm):
            parts = [space.block(index) for index in range(len(media.patches))]
        keys = _problem_keys(problem, media, parts, digest(name, content_key(space.arrays())))
        if not registry().is_built_in(upscaler):
            _require_shapes(context, upscaler, parts, keys)
        entries = describe_entries(comm, context.fem, problem.blocks, space, parts, context.loads)
        with together(comm):
            system = CoarseSystem(space, parts, entries, [problem.loads[at] for at in group], context.fem)
        spaces.append(Upscaled(group, space, system, keys, _families(media, parts, keys)))
    return spaces


def recorded(
    problem: Problem, media: LocalMedia, spaces: Sequence[Upscaled], records: Records
) -> Sequence[Upscaled]:
    """Collective. Keep spaces that were made before there was a store, as the planner's are."""
    for own in spaces:
        records.put(_record_name(problem, media, own.loads), own.space.arrays())
    return spaces


def release(spaces: Sequence[Upscaled]) -> None:
    """Drop what the local problems have set up for their solves."""
    for own in spaces:
        for part in own.system.parts:
            part.problem.release()


def context_of(
    problem: Problem, media: LocalMedia, group: Sequence[int], stored: Arrays | None, keys: Sequence[str]
) -> UpscalingContext:
    """What the upscaler is told about one group of loads."""
    parametrization = media.parametrization

    def training_kappa(index: int) -> Floats:
        draw = Draws.random(parametrization.laws, 0, index, 1, streams.TRAINING)
        return checked_kappa(parametrization.kappa(draw)[0])

    loads = [own for index in group for own in problem.loads[index].components]
    inputs = problem.comm, loads[0].on(problem.fem), problem.blocks, media.patches, loads
    return UpscalingContext(
        *inputs, training_kappa, keys.__getitem__, stored, problem.case.fine.solver, problem.medium.focus
    )


def _record_name(problem: Problem, media: LocalMedia, group: Sequence[int]) -> str:
    return f"space-{digest(media.identity, *problem.loads[group[0]].matrix_key)}"


def _problem_keys(problem: Problem, media: LocalMedia, parts: Sequence[Block], space_key: str) -> list[str]:
    """A local problem without a fingerprint is known by its place, and by the loads if it solves for them."""

    def key(index: int) -> str:
        own = parts[index].problem.fingerprint()
        parts[index].problem.release()
        return own or digest(space_key, index, problem.loads_key if parts[index].particular.size else "")

    return shared_map(problem.comm, key, media.sizes)


def _require_shapes(
    context: UpscalingContext, upscaler: Upscaler, parts: Sequence[Block], keys: Sequence[str]
) -> None:
    alike = [own.tolist() for own in members_by_key(keys).values()]
    with together(context.comm):
        kappa = context.draw_kappa(0)

    def require(job: int) -> None:
        require_block_shapes(upscaler, parts, alike[job], kappa[context.patches[alike[job][0]]])

    shared_map(context.comm, require, [len(context.patches[own[0]]) for own in alike])


def _families(media: LocalMedia, parts: Sequence[Block], problem_keys: Sequence[str]) -> list[Family]:
    keys = [digest(*pair) for pair in zip(problem_keys, media.keys, strict=True)]
    families = []
    for key, members in members_by_key(keys).items():
        variables = np.array([media.variables[block] for block in members], dtype=int)
        families.append(
            Family(key, members, variables, parts[members[0]].problem, media.of_block(members[0]).kappa)
        )
    return families


def members_by_key(keys: Sequence[str]) -> dict[str, Ints]:
    members = defaultdict(list)
    for index, key in enumerate(keys):
        members[key].append(index)
    return {key: np.array(indices) for key, indices in members.items()}
