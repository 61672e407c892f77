"""Fitting a surrogate to each distinct block."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stomsfem_fx.arrays import Arrays, Floats, digest
from stomsfem_fx.interfaces import Fit, Surrogate
from stomsfem_fx.interfaces.registry import registry
from stomsfem_fx.interfaces.selection import tolerance_of
from stomsfem_fx.offline.outside_shapes import require_fit_shapes
from stomsfem_fx.offline.parametrize import LocalMedia
from stomsfem_fx.offline.records import Records
from stomsfem_fx.offline.upscale import Upscaled
from stomsfem_fx.online.families import Family
from stomsfem_fx.parallel import together
from stomsfem_fx.parallel.reporting import log
from stomsfem_fx.problem import Problem

_QUALITY = "error_and_solves"
_BLOCKS_NAMED = 8
"""They fit on a line of a warning."""


@dataclass(frozen=True, eq=False)
class Fits:
    name: str
    by_family: Mapping[str, Fit]
    summary: Mapping[str, float]
    """For summary.json."""
    misses: str
    """Names the blocks that missed the tolerance, unless a warning has done so."""


def fit_blocks(
    problem: Problem, media: LocalMedia, spaces: Sequence[Upscaled], surrogate: Surrogate, records: Records
) -> Fits:
    """Collective. Families that the records lack are dealt to the ranks.

    Every rank then restores all fits from the same arrays, so no result depends on who made one.
    """
    families = list({family.key: family for own in spaces for family in own.families}.values())
    identity = registry().identity(surrogate)
    names = [f"fit-{digest(identity, family.key)}" for family in families]

    blocks = {family.key: own.system.parts[family.members[0]] for own in spaces for family in own.families}

    def checked(fit: Fit, family: Family) -> Fit:
        if not registry().is_built_in(surrogate):
            require_fit_shapes(surrogate, fit, blocks[family.key], media.of_block(family.members[0]))
        return fit

    def fit_one(index: int) -> Arrays:
        family = families[index]
        found = checked(surrogate.fit(family.problem, media.of_block(family.members[0])), family)
        family.problem.release()
        return found.arrays() | {_QUALITY: np.array([found.error, found.solves])}

    def restored(family: Family, record: Arrays) -> Fit:
        arrays = {name: array for name, array in record.items() if name != _QUALITY}
        return checked(surrogate.restore(family.problem, media.of_block(family.members[0]), arrays), family)

    costs = [
        (1 + surrogate.expected_solves(own.variables.shape[1])) * media.sizes[own.members[0]]
        for own in families
    ]
    found = records.complete("Fitting blocks", names, fit_one, costs)
    errors, solves = np.array([record[_QUALITY] for record in found]).T
    misses = _misses(surrogate, families, errors)
    # A few blocks that miss seldom matter to u. The check warns if they do.
    if misses and (problem.case.surrogate.keys() - {"name"} or problem.case.check.samples == 0):
        log.warning("%s", misses)
        misses = ""
    summary = {
        "distinct_blocks": len(names),
        "reused_blocks": sum(map(records.is_stored, names)),
        "cell_solves": int(solves.sum()),
        "largest_error": float(errors.max()),
    }
    with together(problem.comm):
        fits = {own.key: restored(own, record) for own, record in zip(families, found, strict=True)}
    return Fits(surrogate.name, fits, summary, misses)


def _misses(surrogate: Surrogate, families: Sequence[Family], errors: Floats) -> str:
    tolerance = tolerance_of(surrogate)
    if tolerance is None or not len(missed := np.flatnonzero(~(errors <= tolerance))):
        return ""
    worst_first = missed[np.argsort(-errors[missed])]
    blocks = [str(block) for index in worst_first for block in families[index].members]
    more = f" and {len(blocks) - _BLOCKS_NAMED} more" if len(blocks) > _BLOCKS_NAMED else ""
    return (
        f"The {surrogate.name} surrogate missed its tolerance of {tolerance:.1e} on blocks "
        f"{', '.join(blocks[:_BLOCKS_NAMED])}{more}; its largest error is {errors.max():.1e}."
    )
