"""The levels of a multilevel estimate: the study's model with some tables changed, on the same draws."""

from dataclasses import replace

import numpy as np

from stomsfem_fx.arrays import digest
from stomsfem_fx.errors import InputError
from stomsfem_fx.interfaces import Parametrization
from stomsfem_fx.interfaces.registry import registry
from stomsfem_fx.media import Draws, LatentLaws
from stomsfem_fx.media.load_variables import of_medium
from stomsfem_fx.offline.assemble import AnyLevel, averaged_level
from stomsfem_fx.offline.build import begin, with_fits, with_spaces
from stomsfem_fx.offline.built import Built
from stomsfem_fx.offline.plan.plan import upscaling_key
from stomsfem_fx.offline.records import Records
from stomsfem_fx.offline.store import CHECKPOINTS
from stomsfem_fx.offline.treated import require_treated
from stomsfem_fx.online.mean_model import MeanModel
from stomsfem_fx.parallel import together
from stomsfem_fx.problem import Problem, Tables


def varied(model: Built, tables: Tables) -> tuple[Problem, str]:
    """Collective. The model's problem with these tables in place of the plan's, and its key."""
    try:
        with together(model.problem.comm):
            problem = model.problem.changed(model.plan.level_tables(model.problem.given, tables))
            require_treated(problem)
            return problem, problem.model_key
    except InputError as error:
        raise InputError(error.cause, f"sampler.levels.{error.key}") from None


def build_variant(model: Built, problem: Problem) -> tuple[AnyLevel, Built]:
    """Collective. Gives the level, and the model: it gains coarse spaces if the level is to share them."""
    methods, own_key = problem.methods, upscaling_key(model.problem)
    if upscaling_key(problem) == own_key:
        if averaged := _averaged(model):
            return averaged, replace(model, level=averaged)
        records = model.store.open(model.problem, model.plan.stored())
        model = with_spaces(model, records)
        return _fitted(replace(model, problem=problem), records), model

    other = begin(problem, model.plan, model.store)
    if not _same_draws(other.media.parametrization, model.media.parametrization):
        cause = f"with {methods.parametrizer.name}, levels whose patches differ cannot share their draws"
        raise InputError(f"{cause}; use one upscaler, or local-kl with draw = 'field'", "sampler")
    if averaged := _averaged(other):
        return averaged, model
    name = digest(*map(registry().identity, (methods.upscaler, methods.surrogate)))
    folder = model.store.folder and model.store.folder / CHECKPOINTS / f"level-{name}"
    # A level that changes only those two keeps the key under which the first release saved it.
    key = name if upscaling_key(problem)[:2] == own_key[:2] else other.problem.model_key
    records = Records(problem.comm, digest(model.problem.model_key, key), None, folder)
    return _fitted(with_spaces(other, records), records), model


def _averaged(model: Built) -> MeanModel | None:
    if isinstance(model.level, MeanModel):
        return model.level
    return averaged_level(model.problem, model.media, model.problem.methods.upscaler)


def _fitted(model: Built, records: Records) -> AnyLevel:
    level = with_fits(model, model.problem.methods.surrogate, records).level
    assert level is not None
    return level


def _same_draws(one: Parametrization, other: Parametrization) -> bool:
    if all(isinstance(of_medium(own.laws), LatentLaws) for own in (one, other)):
        return True
    if len(one.laws) != len(other.laws):
        return False
    draw = Draws.random(one.laws, 0, 0, 1)
    return np.allclose(one.kappa(draw), other.kappa(draw), rtol=1e-8, atol=0)
