"""The fine model's statistics to a tolerance, by levels that the planner chooses and Sobol points."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pydantic import Field

from stomsfem_fx.interfaces import Estimate, Floats, Level
from stomsfem_fx.media import Draws, Laws
from stomsfem_fx.sampling import QUANTILES, Pairs
from stomsfem_plugins.samplers.multilevel import Multilevel, TermErrors
from stomsfem_plugins.samplers.telescope import Telescoped, telescoped
from stomsfem_plugins.samplers.terms import LevelTerms

_SLACK = np.array([1.0, *[2.0] * len(QUANTILES)])
"""For the spread and the quantiles. Sobol points help quantiles least, so they would set the cost."""
_ROUND_OFF = 1e-8
"""Of u: a field that varies by less is constant, and its errors are the solvers' own."""


class Auto(Multilevel):
    """Estimates the fine model's mean, spread, quantiles and fields to a tolerance, at the least cost.

    It is `Multilevel` on levels that the planner chooses. Sampling stops when the means meet the tolerance,
    spreads have the error that plain sampling would then have left in them, and quantiles at most twice that.
    Mean fields meet it in the root mean square over some nodes.
    """

    name = "auto"
    checks_itself = True
    takes_realisations = True
    probes = 32

    tolerance: float | None = Field(
        1e-3, gt=0, lt=1, description="Wanted relative standard error of the means"
    )

    def first_fine_draws(self, laws: Laws, count: int) -> Draws:
        return self._draws(laws, self._uses_sobol(self.tolerance is not None))(0, count)

    def adapts(self, columns: Sequence[str]) -> bool:
        return self.tolerance is not None

    def _errors(self, terms: LevelTerms) -> TermErrors:
        parts = [means := super()._errors(terms)]
        for own, allowed, size in zip(_telescoped(terms), means.allowed, means.sizes, strict=True):
            parts.append(
                TermErrors(own.errors, _SLACK * own.difficulty * allowed, np.full(len(_SLACK), size))
            )
        if terms.base.moments:
            errors, sizes = _field_errors(terms)
            parts.append(
                TermErrors(errors, np.maximum((self.tolerance or 0) * sizes, np.finfo(float).tiny), sizes)
            )
        return TermErrors(*map(np.hstack, zip(*parts, strict=True)))

    def _corrected(self, coarse: Estimate, terms: LevelTerms, levels: Sequence[Level]) -> Estimate:
        estimate, outputs = super()._corrected(coarse, terms, levels), _telescoped(terms)
        if not outputs:
            return estimate
        errors = np.array([np.linalg.norm(own.errors, axis=0) for own in outputs]).T.tolist()
        names = "std", *(f"{level:g}" for level in QUANTILES)
        return replace(
            estimate,
            quantiles=dict(zip(QUANTILES, np.array([own.quantiles for own in outputs]).T, strict=True)),
            details={**estimate.details, "standard_errors": dict(zip(names, errors, strict=True))},
        )


def _telescoped(terms: LevelTerms) -> list[Telescoped]:
    def only(pairs: Pairs, column: int) -> Pairs:
        return replace(pairs, lower=pairs.lower[:, [column]], upper=pairs.upper[:, [column]])

    return [
        telescoped(base, [only(pairs, column) for pairs in terms.pairs], terms.rule, terms.table[:, column])
        for column, base in enumerate(terms.base.outputs().T)
    ]


def _field_errors(terms: LevelTerms) -> tuple[Floats, Floats]:
    """Each term's standard error of the mean field, (terms, loads), and that field's size, (loads,).

    Both are root mean squares over the probed nodes. The size ignores a constant that is added to u.
    """
    base = terms.base.probed()
    errors = [terms.error_of(base.reshape(len(base), -1))]
    for correction, pairs in zip(terms.corrections, terms.pairs, strict=True):
        change = np.concatenate([series.probed(1) - series.probed(0) for series in correction.series])
        errors.append(pairs.error(change.reshape(len(change), -1)))
    mean = base.mean(axis=0)
    size = np.sqrt(np.mean((base - mean.min(axis=1, keepdims=True)) ** 2, axis=(0, 2)))
    size = np.maximum(size, _ROUND_OFF * abs(mean).max(axis=1))
    return np.sqrt(np.mean(np.reshape(errors, (-1, *mean.shape)) ** 2, axis=2)), size
