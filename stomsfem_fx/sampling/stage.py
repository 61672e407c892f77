"""The sampling stage: the case's sampler turns a model into statistics."""

from time import perf_counter
from typing import NamedTuple

import numpy as np

from stomsfem_fx.errors import RunError
from stomsfem_fx.interfaces import Estimate
from stomsfem_fx.offline.built import Built
from stomsfem_fx.offline.variants import varied
from stomsfem_fx.parallel import together
from stomsfem_fx.sampling.context import StudyContext


class Sampled(NamedTuple):
    estimate: Estimate
    model: Built
    """With whatever the sampler had built on demand."""
    seconds: float
    building_seconds: float
    """Spent on that, and not counted in ``seconds``."""


def validate_sampler(model: Built) -> None:
    """Collective. Let the sampler refuse the case before any work, and likewise its levels' methods."""
    with together(model.problem.comm):
        (sampler := model.problem.methods.sampler).validate_for(StudyContext(model))
    if sampler.takes_levels and not model.plan.uses_fine:
        for tables in filter(None, getattr(sampler, "levels", ())):
            varied(model, tables)


def sample(model: Built) -> Sampled:
    """Collective."""
    context, start = StudyContext(model), perf_counter()
    with model.problem.fine_teams():
        estimate = model.problem.methods.sampler.sample(context)
    if np.shape(estimate.mean) != (len(context.columns),):
        name, shape = model.problem.methods.sampler.name, np.shape(estimate.mean)
        raise RunError(
            f"the sampler {name} must give a mean for each of {len(context.columns)} columns, not {shape}"
        )
    building = context.building_seconds
    return Sampled(estimate, context.built, perf_counter() - start - building, building)
