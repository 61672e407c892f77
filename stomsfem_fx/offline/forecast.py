"""Time and memory before the long work: what planning has taken, plus what is counted for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

from stomsfem_fx.fem import work
from stomsfem_fx.offline.assemble import averaged_level
from stomsfem_fx.offline.built import Built
from stomsfem_fx.offline.plan.check_budget import Budget, check_solver
from stomsfem_fx.offline.plan.costs import BlockCounts, Costs
from stomsfem_fx.offline.plan.mesh_budget import mesh_check_cost, require_refinable
from stomsfem_fx.offline.plan.plan import Plan
from stomsfem_fx.offline.upscale import Upscaled
from stomsfem_fx.parallel import together
from stomsfem_fx.parallel.memory import free_bytes, problem_bytes, require_memory, usage
from stomsfem_fx.parallel.reporting import duration, log
from stomsfem_fx.problem import Problem

_LONG_SECONDS = 300
"""Longer than someone waits at the terminal without wanting to have been told."""
_NOTICEABLE_SECONDS = 0.02
"""Below it a fine solve is so quick that either choice is."""
_BYTES_AT_START, _BYTES_FOR_RESULTS = 200e6, 60e6
"""The libraries, where the system does not tell what is held; and drawing the report."""
_BYTES_PER_SAMPLE, _BYTES_PER_OUTPUT = 16, 24
"""Two numbers of bookkeeping, and three copies of the table while its statistics are taken."""
_WAYS_OUT = "Leave the blocks and methods out, and the planner chooses them; or use a larger tolerance."


@dataclass(frozen=True)
class Forecast:
    """Seconds are those of the clock, on the study's ranks, except for one sample and one fine solve."""

    distinct_blocks: int
    samples: int | None
    """None if the sampler cannot tell; the total then has no sampling in it."""
    offline_seconds: float
    sample_seconds: float
    fine_seconds: float
    total_seconds: float
    model_bytes: float
    further_bytes: float
    """Beyond what a rank holds now."""
    rank_bytes: float


def forecast(model: Built, planning: float = 0.0) -> Forecast:
    """Collective. The plan's own counts hold where it has any. ``planning`` is the time that it took."""
    problem, plan = model.problem, model.plan
    mesh, case, methods, tried = problem.mesh, problem.case, problem.methods, plan.prepared_for(problem)
    trained = tried.spaces if tried else ()
    fine = problem.fine_seconds(case.fine.solver)
    costs = _costs(model, trained)
    offline, sample = (plan.offline, plan.sample) if plan.sample else (costs.offline, costs.sample)
    offline = costs.fitting if trained else offline
    samples = plan.samples or methods.sampler.expected_samples(lambda: plan.variation)
    online, check = (samples or 0) * sample, 0.0
    solvers = {plan.fine_solver} if plan.fine_solver else set()
    if case.check.samples != 0 and not methods.sampler.checks_itself:
        budget = Budget(problem, offline, online, case.check.samples)
        check = budget.seconds(sample, has_audit := not (plan.uses_fine or methods.sampler.needs_fine))
        solvers |= {case.fine.solver, check_solver(problem)} if has_audit else {case.fine.solver}
    further = _BYTES_FOR_RESULTS + work.medium_bytes(problem.medium) + costs.peak_bytes
    further += (samples or 0) * (_BYTES_PER_SAMPLE + _BYTES_PER_OUTPUT * len(problem.columns))
    solving = sum(work.fine_bytes(mesh, own) for own in solvers if not problem.fine_solves(own).was_used)
    further += max(costs.training_bytes, solving)
    if case.check.mesh:
        seconds, needed = mesh_check_cost(problem)
        check, further = check + seconds, further + needed
    ranks, used = problem.comm.size, usage()
    held = used.held or _BYTES_AT_START + problem_bytes(len(mesh.cells), mesh.dim)
    return Forecast(
        distinct_blocks=costs.distinct_blocks,
        samples=samples,
        offline_seconds=planning + offline / ranks,
        sample_seconds=sample,
        fine_seconds=fine,
        total_seconds=work.around_a_run(mesh, case.results) + planning + (offline + online + check) / ranks,
        model_bytes=costs.model_bytes,
        further_bytes=further,
        rank_bytes=max(used.peak, held + further),
    )


def _costs(model: Built, trained: Sequence[Upscaled]) -> Costs:
    problem, plan, media = model.problem, model.plan, model.media
    blocks = len(media.patches)
    if plan.uses_fine:
        return Costs(0, 0, problem.fine_seconds(plan.fine_solver or problem.case.fine.solver), blocks, 0, 0)
    if averaged := model.level or averaged_level(problem, media, problem.methods.upscaler):
        return Costs(
            work.averaging_set_up(problem.mesh),
            0,
            averaged.work or 0,
            blocks,
            0,
            work.averaging_bytes(problem.mesh),
        )
    counts = BlockCounts(problem, media, trained)
    return counts.costs(*plan.fits or (counts.solves_by(problem.methods.surrogate), None))


def cautions(model: Built, expected: Forecast) -> list[str]:
    """Reasons to change the case before running it."""
    found, given = [], not model.plan.tables.get("surrogate") and not model.plan.uses_fine
    if given and (advice := model.problem.methods.surrogate.advice(int(model.media.dimensions.max()))):
        found.append(advice)
    if given and expected.offline_seconds > _LONG_SECONDS:
        found.append(
            f"The offline stage will take about {duration(expected.offline_seconds)}, "
            f"as long as {expected.offline_seconds / expected.fine_seconds:,.0f} fine solves. {_WAYS_OUT}"
        )
    if expected.sample_seconds > expected.fine_seconds > _NOTICEABLE_SECONDS and expected.model_bytes:
        found.append(f"A sample will cost about as much as a fine solve, so consider --fine. {_WAYS_OUT}")
    if expected.further_bytes > (free := free_bytes()):
        sizes = f"{expected.further_bytes / 1e9:.1f} GB more memory, and has {free / 1e9:.1f} GB left"
        found.append(f"Each rank will need about {sizes}.")
    return found


def announce(model: Built) -> None:
    """Collective. Warn before long work, and refuse a model that cannot fit in memory."""
    expected = forecast(model)
    with together(model.problem.comm):
        cure = f"Blocks see up to {model.media.dimensions.max()} variables. {_WAYS_OUT}"
        require_memory(expected.model_bytes, "the model", "surrogate", cure)
    for caution in cautions(model, expected):
        log.warning(caution)


def require_room(problem: Problem, plan: Plan) -> None:
    """Collective. Refuse the fine solves of a run or a check before any of its work, if they cannot fit."""
    with together(problem.comm):
        if plan.uses_fine or plan.fine_solver or problem.case.check.samples != 0:
            problem.require_room_to_solve(plan.fine_solver or problem.case.fine.solver)
        if problem.case.check.mesh:
            require_refinable(problem)
