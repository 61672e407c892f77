"""Rough time and memory, from counted work, before the long work."""

from dataclasses import dataclass

from stomsfem_fx import work
from stomsfem_fx.errors import InputError
from stomsfem_fx.memory import machine_bytes
from stomsfem_fx.pipeline.methods import Methods
from stomsfem_fx.pipeline.upscaling import Upscaling
from stomsfem_fx.planning.costs import BlockCounts
from stomsfem_fx.planning.plan import Plan
from stomsfem_fx.reporting import duration, log

_LONG_SECONDS = 300
_NOTICEABLE_SECONDS = 0.02
_FINE_BYTES_PER_NODE = {2: 700, 3: 1500}
_BYTES_PER_CELL = 200
_BYTES_AT_START = 250e6
_WAYS_OUT = "Leave the blocks and methods out, and the planner chooses them; or use a larger tolerance."


@dataclass(frozen=True)
class Forecast:
    distinct_blocks: int
    offline_seconds: float
    sample_seconds: float
    fine_seconds: float
    model_bytes: float
    rank_bytes: float


def forecast(upscaling: Upscaling, methods: Methods, plan: Plan) -> Forecast:
    """Collective. The plan's own counts hold where it has any."""
    setting, mesh = upscaling.setting, upscaling.setting.mesh
    distinct, model_bytes, offline, sample = len(upscaling.patches), 0.0, plan.offline, plan.sample
    if plan.uses_fine:
        pass
    elif model := upscaling.mean_model:
        offline, sample = work.averaging_set_up(mesh), model.work
    else:
        counts = BlockCounts(upscaling, upscaling.trained)
        costs = counts.costs(counts.solves_by(methods.surrogate))
        distinct, model_bytes = costs.distinct_blocks, costs.model_bytes
        if not plan.sample:
            offline, sample = costs.offline, costs.sample
    fine_bytes = _FINE_BYTES_PER_NODE[mesh.dim] * len(mesh.points)
    return Forecast(
        distinct_blocks=distinct,
        offline_seconds=offline / setting.comm.size,
        sample_seconds=sample,
        fine_seconds=setting.fine_solves(setting.case.fine.solver).work + work.fine_kappa(setting.medium),
        model_bytes=model_bytes,
        rank_bytes=_BYTES_AT_START + _BYTES_PER_CELL * len(mesh.cells) + 3 * model_bytes + fine_bytes,
    )


def cautions(upscaling: Upscaling, methods: Methods, plan: Plan, expected: Forecast) -> list[str]:
    """Reasons to change the case before running it."""
    found, given = [], not plan.tables.get("surrogate") and not plan.uses_fine
    if given and (advice := methods.surrogate.advice(int(upscaling.local_dimensions.max()))):
        found.append(advice)
    if given and expected.offline_seconds > _LONG_SECONDS:
        found.append(
            f"The offline stage will take about {duration(expected.offline_seconds)}, "
            f"as long as {expected.offline_seconds / expected.fine_seconds:,.0f} fine solves. {_WAYS_OUT}"
        )
    if expected.sample_seconds > expected.fine_seconds > _NOTICEABLE_SECONDS and expected.model_bytes:
        found.append(f"A sample will cost about as much as a fine solve, so consider --fine. {_WAYS_OUT}")
    if expected.rank_bytes > machine_bytes() / 2:
        found.append(f"Each rank will need about {expected.rank_bytes / 1e9:.1f} GB of memory.")
    return found


def announce(upscaling: Upscaling, methods: Methods, plan: Plan) -> None:
    """Warn before long work, and refuse a model that cannot fit in memory."""
    expected = forecast(upscaling, methods, plan)
    if upscaling.setting.comm.allreduce(int(expected.model_bytes > machine_bytes())):
        cause = f"the model would take about {expected.model_bytes / 1e9:.0f} GB, more than this machine has"
        raise InputError(
            f"{cause}: blocks see up to {upscaling.local_dimensions.max()} variables. {_WAYS_OUT}",
            "surrogate",
        )
    for caution in cautions(upscaling, methods, plan, expected):
        log.warning(caution)
