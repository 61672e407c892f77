"""The offline stage: Algorithms 1 and 3 of Hou, Li and Zhang. All of it is collective.

Partition the domain into blocks. On each block's patch, write kappa in a few variables xi_m. Solve the cell
problems (11) at chosen values of xi_m for the basis phi^m and the local system S^m, b^m of (12). Fit them as
functions of xi_m: by interpolation in Algorithm 1, and by a reduced basis in Algorithm 3.
"""

from dataclasses import replace

from stomsfem_fx.interfaces import Surrogate
from stomsfem_fx.offline.assemble import averaged_level, fitted_level
from stomsfem_fx.offline.built import Built
from stomsfem_fx.offline.fit import fit_blocks
from stomsfem_fx.offline.forecast import announce
from stomsfem_fx.offline.parametrize import parametrize
from stomsfem_fx.offline.plan.costs import fitted_costs
from stomsfem_fx.offline.plan.plan import Plan
from stomsfem_fx.offline.records import Records
from stomsfem_fx.offline.spread import tighter_surrogates
from stomsfem_fx.offline.store import Store
from stomsfem_fx.offline.upscale import recorded, upscale
from stomsfem_fx.parallel.reporting import log
from stomsfem_fx.problem import Problem


def begin(problem: Problem, plan: Plan, store: Store) -> Built:
    """The blocks, and the few variables of each patch. That is quick, and enough to validate a run."""
    if tried := plan.prepared_for(problem):  # the planner has come this far with its trials
        return Built(tried.problem, plan, store, tried.media, level=tried.averaged)
    return Built(problem, plan, store, parametrize(problem))


def build(model: Built) -> Built:
    """The long work, for a model that has begun. What the store holds is not made again."""
    problem, media, store = model.problem, model.media, model.store
    if model.level:
        return model
    if model.plan.uses_fine:
        return replace(model, level=model.fine)
    if averaged := averaged_level(problem, media, problem.methods.upscaler):
        return replace(model, level=averaged)

    records = store.open(problem, model.plan.stored())
    if records.has_model:
        log.info("Reusing the model in %s.", store.folder)
    else:
        announce(model)
    model = with_spaces(model, records)  # each block's cell problems
    model = with_fits(model, problem.methods.surrogate, records)  # their solutions, as functions of xi_m
    tighter = tighter_surrogates(problem, media, model.spaces)
    while model.level and (surrogate := tighter(model.level)):  # a small spread of u needs closer fits
        model = with_fits(model, surrogate, records)
    store.save(prune=True)
    return model


def with_spaces(model: Built, records: Records) -> Built:
    """Ask the upscaler for its coarse spaces, unless the model or the planner has them."""
    problem, media = model.problem, model.media
    if model.spaces:
        return model
    if (tried := model.plan.prepared_for(problem)) and tried.spaces:
        return replace(model, spaces=recorded(problem, media, tried.spaces, records))
    return replace(model, spaces=upscale(problem, media, problem.methods.upscaler, records))


def with_fits(model: Built, surrogate: Surrogate, records: Records) -> Built:
    """Fit each distinct block, and put the fits together as a map from draws to outputs."""
    problem, media, spaces = model.problem, model.media, model.spaces
    fits = fit_blocks(problem, media, spaces, surrogate, records)
    level, costs = fitted_level(problem, media, spaces, fits), fitted_costs(problem, media, spaces, fits)
    level.work = costs.sample
    return replace(model, fits=fits, level=level, counted_seconds=costs.offline)
