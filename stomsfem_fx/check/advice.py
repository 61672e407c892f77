"""Plain warnings when a measured error is too large or not known, naming the setting to change."""

from collections.abc import Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Bools
from stomsfem_fx.check.audit import Audit
from stomsfem_fx.check.intervals import Intervals
from stomsfem_fx.interfaces import SPREAD_SLACK, Estimate
from stomsfem_fx.interfaces.selection import tolerance_of
from stomsfem_fx.offline.built import Built
from stomsfem_fx.parallel.reporting import log

_CORRECT = 'Or remove the error with sampler.name = "multilevel" or "auto".'
_UNNOTICED_IN_A_SPREAD, _WITHOUT_A_TOLERANCE = 0.02, 0.1
"""Relative errors of the field of standard deviations."""
_NEGLIGIBLE_BIAS = 1e-5
"""Relative. Nobody reads the sixth digit of a mean unless they set such a tolerance."""
_RARE_ERROR = 3
"""An error this many times that of the fresh draws comes from others, so their causes say nothing."""

type _Findings = Iterator[tuple[str, Mapping[str, float]]]
"""Each is a sentence, and the size of each cause."""


def warn_of_model(
    check: Mapping[str, Any], audit: Audit | None, model: Built, estimate: Estimate | None
) -> None:
    findings, said = list(_tolerances(check, audit, model)), set()
    if audit and estimate:
        findings += [*_biases(check, audit, model, estimate), *_spreads(check, audit, model, estimate)]
    for sentence, causes in findings:
        remedy = _remedy(causes, model)
        log.warning("%s", sentence if remedy in said else f"{sentence} {remedy} {_CORRECT}")
        said.add(remedy)
    is_blamed = any(max(causes, key=causes.__getitem__) == "surrogate" for _, causes in findings)
    if is_blamed and model.fits and model.fits.misses:
        log.warning("%s", model.fits.misses)


def _tolerances(check: Mapping[str, Any], audit: Audit | None, model: Built) -> _Findings:
    methods, errors = model.problem.methods, {part: norms["l2"] for part, norms in check["errors"].items()}
    fresh, accuracy, fields = errors.pop("total"), _accuracy(model), audit.fields if audit else {}
    tolerance = tolerance_of(methods.surrogate)
    if tolerance and "tolerance" in model.problem.given.surrogate and errors["surrogate"] > tolerance:
        size = f"{errors['surrogate']:.1e} (relative L2)"
        yield (
            f"The surrogate's error, {size}, exceeds surrogate.tolerance = {tolerance:.1e}.",
            {"surrogate": 1},
        )
    total = max([fresh, *(own["mean"] for own in fields.values())])
    if total > _RARE_ERROR * fresh and check["outputs"]:
        errors = max(check["outputs"].values(), key=lambda own: own["relative"] or 0)["parts"]
    if accuracy and total > accuracy:
        name = "upscaler.tolerance =" if tolerance_of(methods.upscaler) else "the plan's accuracy of"
        yield f"The model error, {total:.1e} (relative L2), exceeds {name} {accuracy:.1e}.", errors
    allowed = max(SPREAD_SLACK * accuracy, _UNNOTICED_IN_A_SPREAD) if accuracy else _WITHOUT_A_TOLERANCE
    load, worst = max(
        ((load, own["std"]) for load, own in fields.items()), key=itemgetter(1), default=("", 0)
    )
    if worst > allowed:
        yield (
            f"Do not trust the field {load}.std: it is {worst:.1e} (relative L2) from the fine model's.",
            errors,
        )


def _biases(check: Mapping[str, Any], audit: Audit, model: Built, estimate: Estimate) -> _Findings:
    """More samples cannot improve an output whose bias is above its sampling error.

    Where trials have measured the model, only a bias beyond the accuracy counts.
    """
    plan, columns, error = model.plan, model.problem.columns, estimate.standard_error
    if error is None:
        return
    negligible = min(_NEGLIGIBLE_BIAS, tolerance_of(model.problem.methods.sampler) or 1) * audit.size
    least = np.maximum(np.maximum(audit.round_off, audit.bias_error), negligible)
    if plan.is_measured and plan.accuracy:
        least = np.maximum(least, plan.accuracy * audit.size)
    is_random = error > audit.round_off / np.sqrt(estimate.samples)
    if (is_biased := is_random & (abs(audit.bias) > np.maximum(error, least))).any():
        at = int(np.argmax(is_biased * abs(audit.bias) / np.maximum(error, 1e-300)))
        sizes = f"{abs(audit.bias[at]):.1e}, exceeds its sampling error, {error[at]:.1e}{_others(is_biased)}"
        yield (
            f"The model error of the mean of {columns[at]}, {sizes}.",
            check["outputs"][columns[at]]["parts"],
        )


def _spreads(check: Mapping[str, Any], audit: Audit, model: Built, estimate: Estimate) -> _Findings:
    given = {"std": estimate.std is not None, "quantiles": bool(estimate.quantiles)}
    named = [[name for name in names if given[name]] for names in audit.untrusted]
    if not any(named):
        return
    at = max(range(len(named)), key=lambda at: ("std" in named[at], len(named[at])))
    column, figures = model.problem.columns[at], _others(np.array(list(map(bool, named))))
    if estimate.std is not None and "std" in named[at]:
        figures += f": the std is {estimate.std[at]:.3g}, and the fine model's about {audit.std[at]:.3g}"
    yield (
        f"Do not trust the {' or the '.join(named[at])} of {column}{figures}.",
        check["outputs"][column]["parts"],
    )


def warn_of_rare_draws(found: Intervals, columns: Sequence[str], estimate: Estimate) -> None:
    if not found.unknown.any():
        return
    worst = int(np.argmin(np.where(found.unknown, found.carriers, np.inf)))
    cause = "a few rare draws carry its spread, and rarer ones may not have come up"
    cure = "Raise sampler.samples at least tenfold"
    if found.carriers[worst] == 0:
        cause, cure = "no fine solves were left for the rarest draws", "Raise sampler.max_fine"
    elif estimate.tails is None:
        cure = 'Use sampler.name = "auto", which looks for them'
    log.warning(
        "The error of %s is not known%s: %s. The run cannot say that its interval, or its std, holds. %s.",
        *(columns[worst], _others(found.unknown), cause, cure),
    )


def _others(chosen: Bools) -> str:
    return f" (so it is for {chosen.sum()} outputs)" if chosen.sum() > 1 else ""


def _accuracy(model: Built) -> float | None:
    return tolerance_of(model.problem.methods.upscaler) or (
        model.plan.accuracy if model.plan.is_measured else None
    )


def _remedy(errors: Mapping[str, float], model: Built) -> str:
    cause, methods = max(errors, key=errors.__getitem__), model.problem.methods
    if cause == "parametrization":
        has_terms = getattr(methods.parametrizer, "terms", None)
        change = (
            "use more blocks"
            if not methods.parametrizer.can_be_fitted
            else "raise parametrizer." + ("terms" if has_terms else "energy")
        )
    elif cause == "surrogate":
        change = "lower surrogate.tolerance"
    elif tolerance_of(methods.upscaler):
        change = "lower upscaler.tolerance" + (
            ", or fit the stored model to these loads with --rebuild" * model.store.was_reused
        )
    else:
        change = 'set upscaler = { name = "gmsfem" }, whose tolerance controls it'
    return f"Most of it comes from the {cause}: {change}."
