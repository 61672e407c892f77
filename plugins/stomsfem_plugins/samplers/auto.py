"""The fine model's statistics to a tolerance, by levels that the planner chooses and Sobol points."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pydantic import Field

from stomsfem_fx.interfaces import Estimate, Floats, Ints, Level
from stomsfem_fx.sampling import QUANTILES, ErrorRule, Series, independent_error
from stomsfem_plugins.samplers.allocation import Allocation
from stomsfem_plugins.samplers.multilevel import Multilevel
from stomsfem_plugins.samplers.sobol import replicate_error, student_factor
from stomsfem_plugins.samplers.telescope import Statistics, telescoped

_SLACK = np.array([1.0, 1.0, *[2.0] * len(QUANTILES)])
"""For the mean, the spread and the quantiles. Sobol points help quantiles least, so they would set the cost."""
_ROUND_OFF = 1e-6
"""Of u: a field that varies by less is constant, and its errors are the solvers' own."""


class Auto(Multilevel):
    """The fine model's mean, spread, quantiles and fields to a tolerance, at the least cost.

    The means meet the tolerance. Spreads get the error that plain sampling would then have left in them,
    and quantiles at most twice that. Mean fields meet it in the root mean square over some nodes.
    """

    name = "auto"
    checks_itself = True
    takes_realisations = True
    probes = 32

    tolerance: float | None = Field(
        1e-3, gt=0, lt=1, description="Wanted relative standard error of the means"
    )
    pilot: int = Field(16, ge=4, description="The fewest samples of each correction")

    def adapts(self, columns: Sequence[str]) -> bool:
        return self.tolerance is not None

    def _next_counts(self, terms: Sequence[Series], caps: Ints, costs: Floats, rule: ErrorRule) -> Ints:
        outputs = _statistics(terms, rule)
        errors: list[Floats] = [np.zeros((len(terms), 0))]
        allowed: list[Floats] = [np.zeros(0)]
        sizes: list[Floats] = [np.zeros(0)]
        for own in outputs:
            total = np.linalg.norm(own.errors[:, :1], axis=0)
            errors.append(own.errors)
            allowed.append(_SLACK * own.difficulty * self.allowed(own.values[:1], own.values[1:2], total))
            sizes.append(np.full(len(own.values), own.values[0]))
        if terms[0].moments:
            of_fields, size = _field_errors(terms, rule)
            errors.append(of_fields)
            allowed.append(np.maximum((self.tolerance or 0) * size, np.finfo(float).tiny))
            sizes.append(size)
        table = np.hstack(errors)
        allocation = Allocation(
            np.array([term.count for term in terms]), caps, costs, table, np.concatenate(sizes)
        )
        with np.errstate(over="ignore"):
            return allocation.to_meet(
                np.linalg.norm(table, axis=0) / np.concatenate(allowed), rule is replicate_error
            )

    def _corrected(
        self, coarse: Estimate, terms: Sequence[Series], levels: Sequence[Level], rule: ErrorRule
    ) -> Estimate:
        plain = super()._corrected(coarse, terms, levels, rule)
        outputs = _statistics(terms, rule)
        if not outputs or coarse.samples == 1:
            return plain
        mean, std, *quantiles = np.array([own.values for own in outputs]).T
        errors = np.array([np.linalg.norm(own.errors, axis=0) for own in outputs]).T
        added = np.array([np.linalg.norm(own.errors[1:, 0]) for own in outputs])
        aligned = np.column_stack([own.aligned for own in outputs])
        history = [
            (
                count,
                aligned[:count].mean(axis=0),
                None if (error := rule(aligned[:count])) is None else np.hypot(error, added),
            )
            for count, _, _ in coarse.history
        ]
        for number, level in enumerate(plain.details["levels"]):
            level["standard_error"] = [float(own.errors[number, 0]) for own in outputs]
        names = "std", *(f"{level:g}" for level in QUANTILES)
        return replace(
            plain,
            mean=mean,
            std=std,
            standard_error=errors[0],
            quantiles=dict(zip(QUANTILES, quantiles, strict=True)),
            history=history,
            details={**plain.details, "standard_errors": dict(zip(names, errors[1:].tolist(), strict=True))},
        )


def _statistics(terms: Sequence[Series], rule: ErrorRule) -> list[Statistics]:
    return [
        telescoped(
            base, [(term.outputs(0)[:, column], term.outputs(1)[:, column]) for term in terms[1:]], rule
        )
        for column, base in enumerate(terms[0].outputs().T)
    ]


def _field_errors(terms: Sequence[Series], rule: ErrorRule) -> tuple[Floats, Floats]:
    """Each term's standard error of the mean field, (terms, loads), and that field's size, (loads,).

    Both are root mean squares over the probed nodes. The size ignores a constant that is added to u.
    """
    base = terms[0].probed()
    errors = [rule(base.reshape(len(base), -1))]
    for term in terms[1:]:
        change = (term.probed(1) - term.probed(0)).reshape(term.count, -1)
        error = independent_error(change)
        errors.append(None if error is None else error * student_factor(term.count))
    table = np.array([np.zeros(base[0].size) if error is None else error for error in errors])
    mean = base.mean(axis=0)
    size = np.sqrt(np.mean((base - mean.min(axis=1, keepdims=True)) ** 2, axis=(0, 2)))
    size = np.maximum(size, _ROUND_OFF * abs(mean).max(axis=1))
    return np.sqrt(np.mean(table.reshape(len(terms), *mean.shape) ** 2, axis=2)), size
