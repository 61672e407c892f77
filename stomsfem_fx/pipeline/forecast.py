"""Rough time and memory, from one timed cell problem and operation counts, before the long work."""

from dataclasses import dataclass
from time import perf_counter

import numpy as np

from stomsfem_fx.arrays import digest
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem import CellProblem, group_by_dirichlet
from stomsfem_fx.limits import machine_bytes
from stomsfem_fx.linalg import LANES
from stomsfem_fx.media import Draws
from stomsfem_fx.parallel import shared_map, together
from stomsfem_fx.pipeline.methods import Methods
from stomsfem_fx.pipeline.upscaling import Upscaling, members_by_key
from stomsfem_fx.reporting import log
from stomsfem_fx.results.tables import duration

_LONG_SECONDS = 300
_NOTICEABLE_SECONDS = 0.02
_MULTIPLY_ADDS_PER_SECOND = 5e9
_FINE_SECONDS_PER_NODE = {2: 2.5e-6, 3: 8e-6}
_FINE_BYTES_PER_NODE = {2: 700, 3: 1500}
_BYTES_PER_CELL = 200
_BYTES_AT_START = 250e6
_DRAWN_VALUES = 200_000
_FIT_OVERHEAD = 2
_TERMS_PER_SOLVE = 0.3
_LARGEST_TIMED_PATCH = 20_000


@dataclass(frozen=True)
class Forecast:
    distinct_blocks: int
    offline_seconds: float
    sample_seconds: float
    fine_seconds: float
    model_bytes: float
    rank_bytes: float


def forecast(upscaling: Upscaling, methods: Methods) -> Forecast:
    """Collective. Expect it to be right within a factor of about three."""
    setting, comm = upscaling.setting, upscaling.setting.comm
    mesh, blocks, sizes = setting.mesh, len(upscaling.patches), np.array(upscaling.patch_sizes)
    shapes = shared_map(comm, lambda block: setting.fem.fingerprint(upscaling.patches[block]), sizes.tolist())
    keys = [digest(*pair) for pair in zip(shapes, upscaling.medium_keys, strict=True)]
    distinct = np.array([members[0] for members in members_by_key(keys).values()])
    solves = np.array([methods.surrogate.expected_solves(int(count)) for count in upscaling.local_dimensions])
    columns = methods.upscaler.expected_columns(mesh.dim)
    # Every rank does this, as each needs the element matrices next and would only wait meanwhile.
    with together(comm):
        timed = _cell_problem_seconds(upscaling, round(columns)), _drawing_seconds(upscaling)
    seconds_per_cell, drawing = comm.bcast(timed)
    groups = len(group_by_dirichlet(setting.loads))

    fitting = _FIT_OVERHEAD * seconds_per_cell * (solves * sizes)[distinct]
    terms = _TERMS_PER_SOLVE * solves
    # Nested dissection: the top separator is dense, and the levels below add a constant factor.
    separator = blocks ** (1 - 1 / mesh.dim) * columns / 2**mesh.dim
    operations = terms.sum() * columns**2 + 12 * separator**3
    direct = 0 if solves.any() else seconds_per_cell * sizes.sum()
    modes = np.minimum(4 * columns, sizes)
    model_bytes = 8.0 * (terms * columns * (columns + modes) + (solves > 0) * modes * sizes)[distinct].sum()
    fine_bytes = _FINE_BYTES_PER_NODE[mesh.dim] * len(mesh.points)
    return Forecast(
        distinct_blocks=len(distinct),
        offline_seconds=max(fitting.sum() / comm.size, fitting.max()),
        sample_seconds=groups * (operations / _MULTIPLY_ADDS_PER_SECOND + direct) + drawing,
        fine_seconds=groups * _FINE_SECONDS_PER_NODE[mesh.dim] * len(mesh.points),
        model_bytes=model_bytes,
        rank_bytes=_BYTES_AT_START + _BYTES_PER_CELL * len(mesh.cells) + 3 * model_bytes + fine_bytes,
    )


def _drawing_seconds(upscaling: Upscaling) -> float:
    laws = upscaling.parametrization.laws
    count, start = int(np.clip(_DRAWN_VALUES // (len(laws) + 1), 1, 64)), perf_counter()
    upscaling.local_values(Draws.random(laws, 0, 0, count))
    return (perf_counter() - start) / count


def _cell_problem_seconds(upscaling: Upscaling, columns: int) -> float:
    """For each cell of a patch and each draw."""
    typical = upscaling.patches[int(np.argsort(upscaling.patch_sizes)[len(upscaling.patches) // 2])]
    fem = upscaling.setting.fem
    if len(typical) > _LARGEST_TIMED_PATCH:
        return _FINE_SECONDS_PER_NODE[fem.mesh.dim]
    nodes, connectivity = fem.local_numbering(typical)
    touching = np.bincount(connectivity.ravel())
    rim = nodes[touching <= np.quantile(touching, 0.1)]
    problem = CellProblem(fem, typical, rim)
    seconds = []
    for _ in range(2):
        start = perf_counter()
        problem.solve(np.ones((LANES, len(typical))), np.ones((len(rim), columns)), None)
        seconds.append(perf_counter() - start)
    return min(seconds) / (LANES * len(typical))


def cautions(upscaling: Upscaling, methods: Methods, expected: Forecast) -> list[str]:
    """Reasons to change the case before running it."""
    found = []
    if advice := methods.surrogate.advice(int(upscaling.local_dimensions.max())):
        found.append(advice)
    if expected.offline_seconds > _LONG_SECONDS:
        found.append(
            f"The offline stage will take about {duration(expected.offline_seconds)}, "
            f"as long as {expected.offline_seconds / expected.fine_seconds:,.0f} fine solves. {_WAYS_OUT}"
        )
    if expected.sample_seconds > expected.fine_seconds > _NOTICEABLE_SECONDS and expected.model_bytes:
        found.append(f"A sample will cost about as much as a fine solve, so consider --fine. {_WAYS_OUT}")
    if expected.rank_bytes > machine_bytes() / 2:
        found.append(f"Each rank will need about {expected.rank_bytes / 1e9:.1f} GB of memory.")
    return found


_WAYS_OUT = (
    "Smaller blocks (coarse.blocks), less parametrizer.energy with the multilevel sampler, "
    "a larger tolerance or the reduced-basis surrogate would cut the cost."
)


def announce(upscaling: Upscaling, methods: Methods) -> None:
    """Warn before long work, and refuse a model that cannot fit in memory."""
    expected = forecast(upscaling, methods)
    if upscaling.setting.comm.allreduce(int(expected.model_bytes > machine_bytes())):
        cause = f"the model would take about {expected.model_bytes / 1e9:.0f} GB, more than this machine has"
        raise InputError(
            f"{cause}: blocks see up to {upscaling.local_dimensions.max()} variables. {_WAYS_OUT}",
            "surrogate",
        )
    for caution in cautions(upscaling, methods, expected):
        log.warning(caution)
