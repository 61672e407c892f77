"""Plain warnings when the measured model error is too large, naming the setting to change."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stomsfem_fx.interfaces import Estimate
from stomsfem_fx.pipeline.methods import Methods, tolerance_of
from stomsfem_fx.planning.plan import Plan
from stomsfem_fx.reporting import log

_ROUND_OFF = 1e-9


def warn_of_tolerances(check: Mapping[str, Any], methods: Methods, plan: Plan, reused: bool) -> None:
    errors = {part: norms["l2"] for part, norms in check["errors"].items()}
    total = errors.pop("total")
    if (tolerance := tolerance_of(methods.upscaler)) and total > tolerance:
        log.warning(
            "The model error, %.1e (relative L2), exceeds upscaler.tolerance = %.1e. %s",
            *(total, tolerance, _remedy(errors, methods, reused)),
        )
    elif not tolerance and plan.is_measured and plan.accuracy and total > plan.accuracy:
        log.warning(
            "The model error, %.1e (relative L2), exceeds the plan's accuracy of %.1e. %s",
            *(total, plan.accuracy, _remedy(errors, methods, reused)),
        )
    if (tolerance := tolerance_of(methods.surrogate)) and errors["surrogate"] > tolerance:
        log.warning(
            "The surrogate's error, %.1e (relative L2), exceeds surrogate.tolerance = %.1e. Lower it.",
            *(errors["surrogate"], tolerance),
        )


def warn_of_bias(
    check: Mapping[str, Any],
    methods: Methods,
    plan: Plan,
    reused: bool,
    columns: Sequence[str],
    estimate: Estimate,
) -> None:
    """More samples cannot improve an output whose model error is above its sampling error.

    Where trials have found the error to be scatter and not bias, only one beyond the accuracy counts.
    """
    if plan.uses_fine or estimate.unbiased or estimate.standard_error is None:
        return
    errors = np.array([check["outputs"][column]["rms"] for column in columns])
    noise = _ROUND_OFF * np.abs(estimate.mean).max(initial=0)
    if plan.is_measured and plan.accuracy:
        noise = np.maximum(
            noise, plan.accuracy * np.hypot(estimate.mean, 0 if estimate.std is None else estimate.std)
        )
    is_random = estimate.standard_error > _ROUND_OFF * np.abs(estimate.mean) / np.sqrt(estimate.samples)
    biased = np.flatnonzero(is_random & (errors > estimate.standard_error) & (errors > noise))
    if not len(biased):
        return
    worst = biased[np.argmax(errors[biased] / np.maximum(estimate.standard_error[biased], 1e-300))]
    log.warning(
        "The model error of %s, %.1e, exceeds its sampling error, %.1e%s. %s "
        'Or remove the bias with sampler.name = "multilevel" or "auto".',
        *(columns[worst], errors[worst], estimate.standard_error[worst]),
        f" (so it is for {len(biased)} outputs)" if len(biased) > 1 else "",
        _remedy(check["outputs"][columns[worst]]["parts"], methods, reused),
    )


def _remedy(errors: Mapping[str, float], methods: Methods, reused: bool) -> str:
    cause = max(errors, key=errors.__getitem__)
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
            ", or fit the stored model to these loads with --rebuild" * reused
        )
    else:
        change = 'set upscaler = { name = "gmsfem" }, whose tolerance controls it'
    return f"Most of it comes from the {cause}: {change}."
