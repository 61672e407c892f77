"""Less oversampling for the blocks that could make the coarse system singular.

An oversampled basis is Psi C^-1, with C the values of Psi at the block's corners. Where a channel ties
corners together, det C can pass through zero as the variables move, and a Petrov-Galerkin matrix can have
a negative eigenvalue. The coarse system is then singular for some draws, and u has no mean. Neither
happens without oversampling, so a narrower region cures it.
"""

from collections.abc import Callable

import numpy as np

from stomsfem_fx.interfaces import Floats, Ints, UpscalingContext, log, shared_map
from stomsfem_plugins.upscalers.msfem.problem import BlockProblem

_DRAWS = 16
"""Two batches of the solver for each suspect block. A fault that none of them shows goes unnoticed."""
_LEAST_CONTRAST = 30.0
"""Only a channel can tie corners together, so milder blocks are spared the trial solves."""
_SUSPECT_VALUE = 3.0
"""A sound nodal basis stays near [0, 1]. Values this large show that C is badly conditioned."""
_LEAST_DETERMINANT = 0.2
"""As a share of its median. One that falls this far in a few draws may vanish in many."""
_SHARES_OF_THE_MARGIN = (1 / 2, 1 / 4)
"""The oversampled margin is halved twice, and then given up."""


def narrowed_ratios(
    context: UpscalingContext, problem: Callable[[int, float | None], BlockProblem], oversampling: float
) -> Floats:
    """Collective. Each block's own oversampling, or 0 where the one asked for is safe."""
    ratios, patches = np.zeros(len(context.patches)), context.patches
    kappa = context.draw_kappa(0)
    groups = _alike(context, problem, kappa)
    if not groups or np.array_equal(kappa, context.draw_kappa(1)):
        return ratios

    def is_suspect(group: int) -> bool:
        block = groups[group][0]
        matrix, basis = problem(block, None).solve(kappa[None, patches[block]])
        return not (abs(basis).max() < _SUSPECT_VALUE and _is_stable(matrix))

    suspect = shared_map(context.comm, is_suspect, [len(patches[members[0]]) for members in groups])
    groups = [members for members, flag in zip(groups, suspect, strict=True) if flag]
    if not groups:
        return ratios
    cells = np.unique(np.concatenate([patches[members[0]] for members in groups]))
    draws = np.array([context.draw_kappa(index)[cells] for index in range(_DRAWS)])

    def safe_ratio(group: int) -> float:
        block = groups[group][0]
        local = draws[:, np.searchsorted(cells, patches[block])]
        for ratio in (None, *(1 + share * (oversampling - 1) for share in _SHARES_OF_THE_MARGIN)):
            trial = problem(block, ratio)
            determinants = np.linalg.det(trial.corner_values(local))
            regular = (determinants / np.median(determinants)).min() > _LEAST_DETERMINANT
            if regular and _is_stable(trial.solve(local).matrix):
                return ratio or 0.0
        return 1.0

    for members, ratio in zip(groups, shared_map(context.comm, safe_ratio, [1] * len(groups)), strict=True):
        ratios[members] = ratio
    if count := np.count_nonzero(ratios):
        log.info("msfem: %d of the blocks get less oversampling, to keep the coarse system regular.", count)
    return ratios


def _is_stable(matrices: Floats) -> bool:
    parts = np.linalg.eigvals(matrices).real
    return bool((parts.min(axis=1) >= -1e-6 * abs(parts).max(axis=1)).all())


def _alike(
    context: UpscalingContext, problem: Callable[[int, float | None], BlockProblem], kappa: Floats
) -> list[list[int]]:
    """The blocks of high contrast, grouped so that those which share a surrogate still do."""
    scale, patches = context.fem.scale, context.patches

    def contrast(cells: Ints) -> float:
        sizes = kappa[cells] * scale[cells].reshape(len(cells), -1).max(axis=1)
        return float(sizes.max() / sizes.min())

    medium = [context.medium_fingerprint(block) for block in range(len(patches))]
    contrasting = {
        name for name, cells in zip(medium, patches, strict=True) if contrast(cells) > _LEAST_CONTRAST
    }

    def key(block: int) -> tuple[str, str] | None:
        return (medium[block], problem(block, None).fingerprint()) if medium[block] in contrasting else None

    groups: dict[tuple[str, str], list[int]] = {}
    for block, found in enumerate(shared_map(context.comm, key, [len(cells) for cells in patches])):
        if found:
            groups.setdefault(found, []).append(block)
    return list(groups.values())
