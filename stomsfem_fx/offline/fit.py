"""The offline stage: from an upscaling to the coarse models that samplers and the check evaluate."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from stomsfem_fx.arrays import Arrays, Floats, digest
from stomsfem_fx.interfaces import Fit, Surrogate
from stomsfem_fx.interfaces.registry import registry
from stomsfem_fx.interfaces.selection import tolerance_of
from stomsfem_fx.media import Draws
from stomsfem_fx.offline.lookup_tables import LookupTables
from stomsfem_fx.offline.plan.costs import BlockCounts
from stomsfem_fx.offline.records import Records
from stomsfem_fx.offline.upscaling import Upscaled, Upscaling, members_by_key
from stomsfem_fx.online.coarse_model import CoarseModel, LoadGroup
from stomsfem_fx.online.fit_source import ExactFit, FitSource
from stomsfem_fx.online.lane_source import LaneSource
from stomsfem_fx.online.polynomial_source import PolynomialSource
from stomsfem_fx.online.source import Family, Source
from stomsfem_fx.online.table_source import TableSource
from stomsfem_fx.parallel import together
from stomsfem_fx.parallel.reporting import log

_QUALITY = "error_and_solves"
_BLOCKS_NAMED = 8


class Offline:
    """All methods are collective."""

    def __init__(self, upscaling: Upscaling, records: Records) -> None:
        self.upscaling = upscaling
        self.records = records
        self.fit_summary: dict[str, float] | None = None
        """Of the last surrogate fitted."""
        self.misses = ""
        """Names the blocks on which it missed its tolerance, unless a warning has done so."""
        self.counted_seconds = 0.0
        """Of training and of that surrogate's fits, whether or not they were stored."""
        self._comm = upscaling.problem.comm
        self._tables = LookupTables(upscaling, records)

    @cached_property
    def groups(self) -> list[Upscaled]:
        return self.upscaling.upscale(self.records)

    def surrogate(self, surrogate: Surrogate) -> CoarseModel:
        families = {family.key: family for group in self.groups for family in group.families}
        fits = self._fit(surrogate, list(families.values()))
        local_medium = self.upscaling.local_medium

        def source(group: Upscaled) -> Source:
            own = [fits[family.key] for family in group.families]
            if not any(fit.polynomial for fit in own):
                lanes = LaneSource(group.system, group.families, own)
                if all(map(lanes.covers, own)):
                    return lanes
                faster = lanes if any(map(lanes.covers, own)) else None
                return FitSource(group.system, group.families, own, faster, lanes.covers)
            media = [local_medium(family.members[0]) for family in group.families]
            polynomials = PolynomialSource(group.system, group.families, own, media)
            if all(fit.polynomial for fit in own):
                return polynomials
            return FitSource(group.system, group.families, own, polynomials, lambda fit: bool(fit.polynomial))

        model = self._model(surrogate.name, source)
        solves = np.zeros(len(self.upscaling.patches))
        for family in self.groups[0].families:
            solves[family.members] = fits[family.key].solves * bool(fits[family.key].arrays())
        costs = BlockCounts(self.upscaling, self.groups).costs(solves)
        model.work, self.counted_seconds = costs.sample, costs.offline
        return model

    def direct(self) -> CoarseModel:
        return self._model("direct", lambda group: _exact(group, group.families))

    def untruncated(self) -> CoarseModel:
        """Direct upscaling of the whole fine medium: its local values are kappa itself."""

        def source(group: Upscaled) -> Source:
            families = []
            for key, members in members_by_key(group.problem_keys).items():
                cells = np.array([self.upscaling.patches[block] for block in members])
                families.append(
                    Family(key, members, cells, group.system.parts[members[0]].problem, np.asarray)
                )
            return _exact(group, families)

        kappa = self.upscaling.parametrization.kappa
        return self._model("untruncated", source, lambda draws: draws.in_runs(kappa))

    def lookup(self, points: Floats) -> CoarseModel:
        values = self.upscaling.parametrization.local_values(points)
        tables = {
            group: self._tables.covering(number, group, values) for number, group in enumerate(self.groups)
        }
        return self._model("lookup", lambda group: TableSource(group.system, group.families, tables[group]))

    def release(self) -> None:
        for group in self.groups:
            for part in group.system.parts:
                part.problem.release()

    def _model(
        self, name: str, source: Callable[[Upscaled], Source], values: Callable[[Draws], Floats] | None = None
    ) -> CoarseModel:
        upscaling, groups = self.upscaling, self.groups
        nodes = len(upscaling.problem.mesh.points)
        width = len(upscaling.parametrization.laws) + (
            nodes if values else int(upscaling.local_dimensions.sum())
        )
        with together(self._comm):
            solvers = [
                LoadGroup(group.loads, source(group), group.space.overlapping, nodes) for group in groups
            ]
            return CoarseModel(name, solvers, values or upscaling.local_values, width, nodes)

    def _fit(self, surrogate: Surrogate, families: Sequence[Family]) -> dict[str, Fit]:
        local_medium = self.upscaling.local_medium
        identity = registry().identity(surrogate)
        names = [f"fit-{digest(identity, family.key)}" for family in families]

        def fit(index: int) -> Arrays:
            family = families[index]
            found = surrogate.fit(family.problem, local_medium(family.members[0]))
            family.problem.release()
            return found.arrays() | {_QUALITY: np.array([found.error, found.solves])}

        costs = [
            (1 + surrogate.expected_solves(family.variables.shape[1]))
            * len(self.upscaling.patches[family.members[0]])
            for family in families
        ]
        records = self.records.complete("Fitting blocks", names, fit, costs)
        errors, solves = np.array([record[_QUALITY] for record in records]).T
        case, self.misses = self.upscaling.problem.case, _misses(surrogate, families, errors)
        # A few blocks that miss seldom matter to u. The check warns if they do.
        if self.misses and (case.surrogate.keys() - {"name"} or case.check.samples == 0):
            log.warning("%s", self.misses)
            self.misses = ""
        self.fit_summary = {
            "distinct_blocks": len(names),
            "reused_blocks": sum(map(self.records.is_stored, names)),
            "cell_solves": int(solves.sum()),
            "largest_error": float(errors.max()),
        }
        with together(self._comm):
            return {
                family.key: surrogate.restore(
                    family.problem,
                    local_medium(family.members[0]),
                    {name: array for name, array in record.items() if name != _QUALITY},
                )
                for family, record in zip(families, records, strict=True)
            }


def _exact(group: Upscaled, families: Sequence[Family]) -> FitSource:
    return FitSource(group.system, families, [ExactFit(family) for family in families])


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
