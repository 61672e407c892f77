"""Putting the offline stage's pieces together as levels: batched maps from draws to outputs and fields."""

from collections.abc import Callable, Sequence

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.fem import group_by_dirichlet, work
from stomsfem_fx.interfaces import Fit, Upscaler
from stomsfem_fx.media import Draws
from stomsfem_fx.offline.fit import Fits
from stomsfem_fx.offline.parametrize import LocalMedia
from stomsfem_fx.offline.treated import require_treated
from stomsfem_fx.offline.upscale import Upscaled, context_of, members_by_key
from stomsfem_fx.online.coarse_model import CoarseModel
from stomsfem_fx.online.evaluators.choice import evaluators_for
from stomsfem_fx.online.evaluators.generic import ExactFit
from stomsfem_fx.online.families import Family, Layout
from stomsfem_fx.online.fine_level import FineLevel
from stomsfem_fx.online.local_systems import LocalSystems
from stomsfem_fx.online.mean_model import MeanModel
from stomsfem_fx.online.solve import LoadGroup
from stomsfem_fx.parallel import together
from stomsfem_fx.problem import Problem

type AnyLevel = CoarseModel | MeanModel | FineLevel


def fitted_level(problem: Problem, media: LocalMedia, spaces: Sequence[Upscaled], fits: Fits) -> CoarseModel:
    """Collective. Each block's local system comes from its family's fit."""

    def blocks(space: Upscaled) -> LocalSystems:
        return _from_fits(media, space, space.families, [fits.by_family[own.key] for own in space.families])

    return coarse_level(fits.name, problem, media, spaces, blocks)


def direct_level(problem: Problem, media: LocalMedia, spaces: Sequence[Upscaled]) -> CoarseModel:
    """Collective. Every cell problem is solved for every draw, on the local media."""

    def blocks(space: Upscaled) -> LocalSystems:
        return _from_fits(media, space, space.families, list(map(ExactFit, space.families)))

    return coarse_level("direct", problem, media, spaces, blocks)


def untruncated_level(problem: Problem, media: LocalMedia, spaces: Sequence[Upscaled]) -> CoarseModel:
    """Collective. Direct upscaling of the whole fine medium: its local values are kappa itself."""

    def blocks(space: Upscaled) -> LocalSystems:
        families = []
        for key, members in members_by_key(space.problem_keys).items():
            cells = np.array([media.patches[block] for block in members])
            families.append(Family(key, members, cells, space.system.parts[members[0]].problem, np.asarray))
        return _from_fits(media, space, families, list(map(ExactFit, families)))

    kappa = media.parametrization.kappa
    return coarse_level("untruncated", problem, media, spaces, blocks, lambda draws: draws.in_runs(kappa))


def averaged_level(problem: Problem, media: LocalMedia, upscaler: Upscaler) -> MeanModel | None:
    """Collective. The whole model, where kappa is not reduced and the upscaler has a `MeanForm`."""
    if media.is_reduced or not upscaler.has_mean_form:
        return None
    groups = group_by_dirichlet(problem.loads)
    with together(problem.comm):
        require_treated(problem, upscaler)
        forms = [(own, upscaler.mean_form(context_of(problem, media, own, None, ()))) for own in groups]
        return MeanModel(
            problem.fem,
            problem.blocks,
            problem.loads,
            forms,
            media.parametrization,
            media.drawing_seconds,
            len(problem.variables),
        )


def fine_level(problem: Problem, media: LocalMedia, solver: str) -> FineLevel:
    """The fine model, on the same draws as the others."""
    return FineLevel(
        problem.fine_solves(solver),
        media.parametrization.kappa,
        work.fine_kappa(problem.medium),
        len(problem.variables),
    )


def coarse_level(
    name: str,
    problem: Problem,
    media: LocalMedia,
    spaces: Sequence[Upscaled],
    blocks: Callable[[Upscaled], LocalSystems],
    kappa: Callable[[Draws], Floats] | None = None,
) -> CoarseModel:
    """Collective. The local values are those of ``media``, unless ``kappa`` gives the fine medium instead."""
    nodes = len(problem.mesh.points)
    width = len(media.parametrization.laws) + (nodes if kappa else int(media.dimensions.sum()))
    with together(problem.comm):
        groups = [LoadGroup(own.loads, blocks(own), own.space.overlapping, nodes) for own in spaces]
        return CoarseModel(name, groups, kappa or media.values, width, nodes, len(problem.variables))


def _from_fits(
    media: LocalMedia, space: Upscaled, families: Sequence[Family], fits: Sequence[Fit]
) -> LocalSystems:
    layout = Layout(space.system, families, [fit.modes for fit in fits])
    return LocalSystems(layout, evaluators_for(layout, fits, media.of_block))
