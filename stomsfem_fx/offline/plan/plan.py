"""What the planner decides."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from stomsfem_fx.arrays import Bools, Floats
from stomsfem_fx.case import Case
from stomsfem_fx.errors import InputError
from stomsfem_fx.interfaces.registry import registry
from stomsfem_fx.interfaces.selection import Methods
from stomsfem_fx.offline.parametrize import LocalMedia
from stomsfem_fx.offline.upscale import Upscaled
from stomsfem_fx.online.fine_level import SolvedDraws
from stomsfem_fx.online.mean_model import MeanModel
from stomsfem_fx.problem import Problem, Tables

_LAST_RESORT = 1e12
"""Seconds: more than any plan that meets the accuracy."""
_NOT_STORED = "prepared", "solved", "fits", "is_forced_fine"


class Prepared(NamedTuple):
    """As much of the offline stage as the planner had to do."""

    problem: Problem
    media: LocalMedia
    spaces: Sequence[Upscaled] = ()
    averaged: MeanModel | None = None


def upscaling_key(problem: Problem) -> tuple[object, ...]:
    """Equal for versions of one problem that have the same blocks, parametrizer and upscaler."""
    methods = problem.methods
    return problem.case.tables()["coarse"], *map(
        registry().identity, (methods.parametrizer, methods.upscaler)
    )


@dataclass(frozen=True, eq=False)
class Plan:
    """A model that could run, with what it would cost."""

    tables: Tables
    """Keys that are added to the case's own. What is still open then takes its fixed default."""
    reasons: Mapping[str, str] = field(default_factory=dict)
    """For each table, or dotted key, that the case left open."""
    uses_fine: bool = False
    is_forced_fine: bool = False
    """Whether that is because of ``--fine``, and not the planner's choice."""
    offline: float = 0.0
    """Counted seconds before the first sample; 0, like ``sample``, where nothing was counted."""
    sample: float = 0.0
    samples: int = 0
    """The number that it was chosen for."""
    accuracy: float | None = None
    """The relative error that the model was chosen to meet."""
    fine_solver: str | None = None
    """For the fine model's samples; None leaves the case's."""
    fine: float = 0.0
    """Counted seconds for one of them."""
    variation: float = 1.0
    """Of the outputs, where the number of samples depends on it."""
    stands_alone: bool = True
    """False for a model that is only good enough as the lowest of several levels."""
    is_measured: bool = False
    """Whether trials have measured its error, which then needs no warning."""
    is_kept: bool = False
    """Whether it has fits, which later runs can use."""
    misses: bool = False
    """Whether the case's own keys keep it from the accuracy."""
    question: str = ""
    """A hash of the case that it answers."""
    prepared: Sequence[Prepared] = ()
    """Work that trials have done already."""
    solved: SolvedDraws | None = None
    fits: tuple[Floats, Bools | None] | None = None
    """For each block, the cell solves that its fit should take, and whether it should succeed."""

    @property
    def total(self) -> float:
        return self.offline + self.samples * self.sample

    def ranking(self, patience: float) -> float:
        """Least is best. Fits that are kept count for ``patience`` seconds."""
        return self.total - patience * self.is_kept + _LAST_RESORT * self.misses

    def adding(self, name: str, keys: Mapping[str, Any], why: str = "") -> Self:
        """With more keys in one table, and the reason for them."""
        tables = {**self.tables, name: {**self.tables.get(name, {}), **keys}}
        return replace(self.because(name, why) if why else self, tables=tables)

    def because(self, name: str, why: str) -> Self:
        return replace(self, reasons={**self.reasons, name: why})

    def applied_to(self, problem: Problem) -> Problem:
        """The problem with this plan's keys added to its case."""
        return problem.changed(self.tables_for(problem.given))

    def prepared_for(self, problem: Problem) -> Prepared | None:
        """What trials have made for the blocks, parametrizer and upscaler of this problem's case."""
        for own in self.prepared:
            if upscaling_key(own.problem) == upscaling_key(problem):
                return own._replace(problem=own.problem.changed(problem.case.tables()))
        return None

    def tables_for(self, case: Case) -> Tables:
        given: Tables = case.tables() | {"coarse": {}}  # its keys exclude each other
        return {name: {**given[name], **table} for name, table in self.tables.items()}

    def level_tables(self, case: Case, changes: Tables) -> Tables:
        """For a level that replaces some tables of this plan's model. ``case`` is as it was given."""
        if unknown := changes.keys() - {"coarse", "parametrizer", "upscaler", "surrogate"}:
            raise InputError(
                "a level may change the blocks, the parametrizer, the upscaler and the surrogate",
                min(unknown),
            )
        tables = case.tables() | {**self.tables_for(case), **changes}
        planned = self.tables.get("parametrizer", {})
        draw = {"draw": planned["draw"]} if "draw" in planned else {}
        methods = Methods.of(case.with_tables({"upscaler": tables["upscaler"]}))
        if "parametrizer" in changes:
            tables["parametrizer"] = draw | dict(changes["parametrizer"])
        elif methods.upscaler.has_mean_form and not (
            case.parametrizer or case.surrogate or "surrogate" in changes
        ):
            cells = planned if planned.get("name") == "cells" else {"name": "cells", **draw}
            tables |= {"parametrizer": cells, "surrogate": {}}
        elif planned.get("name") == "cells" and "surrogate" in changes:
            tables["parametrizer"] = draw
        return tables

    def stored(self) -> dict[str, Any]:
        """As JSON values, from which ``Plan(**stored)`` makes it again."""
        return {name: value for name, value in vars(self).items() if name not in _NOT_STORED}
