"""The contract of samplers."""

import json
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.interfaces import Estimate, Sampler
from stomsfem_fx.parallel import Comm
from stomsfem_fx.sampling import RandomSampler
from stomsfem_fx.testing.contract import (
    ContractError,
    instance_of,
    require,
    require_close,
    require_shape,
    run_suite,
)
from stomsfem_fx.testing.toy import FINE_MEAN, FINE_STD, MODEL_FACTOR, ToyContext

_SEEDS = 30
"""Runs whose scatter is compared with the stated error. Thirty give that scatter to about 13%."""
_ERRORS_ALLOWED = 5
"""A sound normal estimate lies further than five standard errors off less than once in a million runs."""


def check_sampler(sampler: Sampler | type[Sampler], accuracy: float | None = 0.01) -> None:
    """Test a sampler on a formula whose statistics are known exactly.

    Give a method with its options, or a class for its defaults. The suite checks the form of the `Estimate`,
    its mean and standard deviation, that its standard error matches the scatter over seeds, that it repeats
    whatever the batch, and that an interrupted run resumes to the same result. It raises `ContractError` at
    the first fault.

    The formula has three variables: ``a`` is uniform on [1, 2], ``b`` normal and ``c`` lognormal.
    ``accuracy`` is the relative error allowed in a mean that has no standard error. Give None for a sampler
    of chosen points, whose mean is not that of the laws.
    """
    method: Sampler = instance_of(sampler, Sampler)

    def mean(_: None, comm: Comm) -> Floats:
        # One that spends fine solves by their measured cost need not repeat itself.
        return method.sample(ToyContext(comm)).mean * (not method.needs_fine)

    def check(_: None) -> None:
        context = ToyContext()
        method.validate_for(context)
        require(not context.levels, "validate_for must build no level")
        estimate = method.sample(context)
        evaluated = {name: level.evaluated for name, level in context.levels.items()}
        require(method.needs_fine or not evaluated.get("fine"), "to use the fine level, set needs_fine")
        _check_form(estimate)
        if accuracy is not None:
            _check_values(estimate, accuracy)
            _check_error_bars(method, estimate)
        _check_repeats(method, estimate, evaluated.get("model", 0))
        empty = method.sample(ToyContext(columns=[]))
        require_shape(empty.mean, (0,), "the mean of a case without outputs")

    run_suite(method, {"a model with known statistics": None}, check, mean)


def _check_form(estimate: Estimate) -> None:
    require(isinstance(estimate, Estimate), "sample must return an Estimate")
    require(estimate.samples >= 1, "samples must count the samples")
    require_shape(estimate.mean, FINE_MEAN.shape, "mean")
    for name in "std", "standard_error":
        if (spread := getattr(estimate, name)) is not None:
            require_shape(spread, FINE_MEAN.shape, name)
            require((spread >= 0).all(), f"{name} must not be negative")
    if estimate.quantiles:
        quantiles = np.array([estimate.quantiles[level] for level in sorted(estimate.quantiles)])
        require_shape(quantiles, (len(quantiles), *FINE_MEAN.shape), "the quantiles")
        require((np.diff(quantiles, axis=0) >= 0).all(), "quantiles must rise with their level")
    if estimate.table is not None:
        require_shape(estimate.table, (estimate.samples, *FINE_MEAN.shape), "table")
    # The model's field equals its outputs.
    if estimate.field_mean is not None:
        require_close(estimate.field_mean, estimate.mean[None], "field_mean must be the mean of the fields")
    if estimate.field_std is not None and estimate.std is not None:
        require_close(
            estimate.field_std, estimate.std[None], "field_std must be the spread of the fields", 0.01
        )
    try:
        json.dumps(dict(estimate.details), allow_nan=False)
    except (TypeError, ValueError) as error:
        raise ContractError(f"details must hold plain JSON values ({error})") from None


def _factor(estimate: Estimate) -> float:
    return 1 if estimate.unbiased else MODEL_FACTOR


def _check_values(estimate: Estimate, accuracy: float) -> None:
    mean, std = _factor(estimate) * FINE_MEAN, _factor(estimate) * FINE_STD
    error = estimate.standard_error
    allowed = accuracy * mean if error is None else _ERRORS_ALLOWED * error + 1e-9
    whose = "fine model's, since it is called unbiased" if estimate.unbiased else "model's"
    rule = f"the mean must be the {whose}: {mean} within {allowed}, not {estimate.mean}"
    rule += "; `accuracy` sets the bias that is allowed" * (estimate.standard_error is None)
    require((abs(estimate.mean - mean) <= allowed).all(), rule)
    if estimate.std is not None:
        noise = 0.1 + 3 / np.sqrt(estimate.samples)
        require_close(estimate.std, std, "std must be the outputs' standard deviation", noise)


def _check_error_bars(method: Sampler, estimate: Estimate) -> None:
    if estimate.standard_error is None or "seed" not in type(method).model_fields:
        return
    runs = [
        method.model_copy(update={"seed": seed}).sample(ToyContext(fields=False)) for seed in range(_SEEDS)
    ]
    gaps = np.array([run.mean - _factor(run) * FINE_MEAN for run in runs])
    if not np.ptp(gaps, axis=0).any():
        require(not isinstance(method, RandomSampler), "another seed must give other draws")
        return
    ratio = np.linalg.norm(gaps, axis=0) / np.linalg.norm(
        np.array([run.standard_error for run in runs]), axis=0
    )
    rule = f"standard_error must match the error over {_SEEDS} seeds, which is {ratio.round(2)} times it"
    require(((ratio > 0.4) & (ratio < 1.7)).all(), rule)


def _check_repeats(method: Sampler, estimate: Estimate, evaluated: int) -> None:
    def require_same(rule: str, **changes: Any) -> None:
        found = method.sample(ToyContext(**changes))
        slack = 1e-10
        if method.needs_fine and estimate.standard_error is not None:
            slack = 2 * _ERRORS_ALLOWED * max(estimate.standard_error / estimate.mean)
        require_close(found.mean, estimate.mean, rule, slack)
        wanted = changes.get("fields", True)
        require(wanted or found.field_mean is None, "fields must be left out unless the context wants them")

    require_same("the same options must give the same estimate")
    require_same("the estimate must not depend on the level's batch", batch=7)
    require_same("the estimate must not depend on whether fields are wanted", fields=False)
    with TemporaryDirectory() as folder:
        exact, left = ToyContext().function, evaluated // 2

        def until_interrupted(values: Floats) -> Floats:
            nonlocal left
            left -= len(values)
            if left < 0:
                raise KeyboardInterrupt
            return exact(values)

        with suppress(KeyboardInterrupt):
            method.sample(ToyContext(function=until_interrupted, directory=Path(folder)))
        require_same("a run that was interrupted must end as one that was not", directory=Path(folder))
