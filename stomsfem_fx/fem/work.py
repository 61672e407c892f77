"""What work costs, in counted seconds: operations that are counted, times fixed prices.

The prices are those of one core of the machine in docs/performance.md. Plans compare counted seconds only
with each other, so they are the same on any machine, at any load and on any number of ranks.
"""

from functools import cache
from math import prod

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.schema import ResultsSpec
from stomsfem_fx.geometry import Blocks, Mesh
from stomsfem_fx.linalg import LANES, BatchedSolver
from stomsfem_fx.linalg.analysis import MOST_FACTOR_BYTES, MOST_UNKNOWNS
from stomsfem_fx.media import AffineMedium, GaussianMedium, LatentLaws, Laws, Medium
from stomsfem_fx.media.load_variables import of_medium
from stomsfem_fx.media.realisation_laws import population_of

FLOP = 1 / 25e9
"""In a dense kernel that keeps its lanes full."""
ELEMENTWISE = 6e-9
"""One number through a few array operations, such as a logarithm and a sum."""

# The prices below are in seconds. Only their rough ratios matter, and changing one can change a plan.
# `python -m benchmarks forecasts` sets their sums beside the clock.
_VARIABLE, _LATENT_VARIABLE = 2.5e-8, 1.3e-8
"""Drawing one variable through its law's inverse distribution function, and one standard normal."""
_UNKNOWN_IN_LANES = 5e-8
"""Assembly, substitution and the passage into lanes and out, for each unknown and load."""
_UNKNOWN_SINGLY = {"supernodal": 5e-7, "direct": 1.5e-6}
"""The same for one draw at a time, which assembles in NumPy and fills no lanes."""
_UNKNOWN_BY_MULTIGRID = {2: 3.5e-6, 3: 8e-6}
"""A whole solve in a mild medium, by dimension. A third of it is the set-up, which loads share."""
_PATCH_FLOPS = {2: 18, 3: 6}
"""The constant c in the c n^(3/2) operations of a patch's factorisation in 2D, and the c n^2 in 3D."""
_NODE_AND_COLUMN = {2: 8e-9, 3: 1.7e-8}
"""Substitution in a cell problem, for each node and right-hand side."""
_ENTRY_PROJECTED = 1.5e-7
"""One entry of an element matrix, in the sparse products that set an averaged model up."""
_COVARIANCE_ENTRY = 1e-7
"""One entry of a block's covariance matrix."""
_SOLVES_IN_A_CHECK = 4
"""The fewest fine solves that a check makes."""
_START, _SET_UP_PER_CELL = 1.5, 2e-6
"""Importing the libraries, and building the mesh, the medium and the loads."""
_REPORT, _REPORT_PER_CELL = 1.0, 2e-6
"""Drawing and writing report.html."""
_BYTES_PER_NODE = {2: 700, 3: 1500}
"""A fine solver's memory without a factor: the matrix, its assembly and a multigrid hierarchy."""
_ENTRIES_PER_NODE = {2: 3.3, 3: 12}
"""Of a Cholesky factor, over the binary logarithm of the nodes; in 3D that of a mesh that lanes can hold."""


def drawing(laws: Laws) -> float:
    """Counted seconds for one draw of these variables."""
    return len(laws) * (_LATENT_VARIABLE if isinstance(of_medium(laws), LatentLaws) else _VARIABLE)


def fine_kappa(medium: Medium) -> float:
    """Counted seconds for drawing kappa on every cell."""
    per_cell = ELEMENTWISE * len(medium.base)
    if isinstance(medium, AffineMedium):
        return per_cell + drawing(medium.laws)
    if population_of(medium):
        return per_cell
    return per_cell + medium.field.seconds + _LATENT_VARIABLE * medium.field.size


def in_lanes(solver: BatchedSolver, loads: int = 1) -> float:
    """Counted seconds for one draw of a system whose pattern has been analysed."""
    return FLOP * solver.flops + _UNKNOWN_IN_LANES * solver.size * (1 + loads)


def on_grid(counts: tuple[int, ...], per_vertex: float = 1.0, loads: int = 1) -> float:
    """A solve in lanes on a grid of this many cells along each axis, before its pattern is known."""
    unknowns = per_vertex * prod(count + 1 for count in counts)
    return FLOP * _dissection_flops(counts) * per_vertex**3 + _UNKNOWN_IN_LANES * unknowns * (1 + loads)


def on_blocks(mesh: Mesh, blocks: int, columns: float, loads: float = 1) -> float:
    """A coarse solve with this many functions on each block.

    Those beyond a block's corners lie on its sides, and a separator holds those of one side in ``dim``.
    """
    grid = np.array(grid_like(mesh), dtype=float)
    counts = np.ones(mesh.dim)
    for done, axis in enumerate(
        np.argsort(grid)
    ):  # a thin axis takes one block, and leaves more to the others
        width = (np.sort(grid)[done:].prod() * counts.prod() / blocks) ** (1 / (mesh.dim - done))
        counts[axis] = max(1, round(grid[axis] / width))
    corners = 2**mesh.dim
    on_a_side = 1 + max(columns - corners, 0) / (2 * mesh.dim)
    unknowns = blocks * (1 + max(columns - corners, 0) / 2)
    inner = tuple(max(int(count) - 2, 0) for count in counts)
    return FLOP * _dissection_flops(inner) * on_a_side**3 + _UNKNOWN_IN_LANES * unknowns * (1 + loads)


def cell_problems(mesh: Mesh, cells: Ints, columns: Floats) -> Floats:
    """For one draw, on patches of these sizes with so many basis functions each."""
    nodes = cells / mesh.cells_per_voxel
    factor = FLOP * _PATCH_FLOPS[mesh.dim] * nodes ** (3 - 3 / mesh.dim)
    return factor + nodes * (_NODE_AND_COLUMN[mesh.dim] * (columns + 1 + mesh.dim) + 2.5 * FLOP * columns**2)


def training_solve(mesh: Mesh, loads: int = 1) -> float:
    """One draw with several loads, by the cheaper of the solvers that take them all at once."""
    return min(fine_solve(mesh, "supernodal", loads), fine_solve(mesh, "multigrid", (1 + loads) // 2))


def around_a_run(mesh: Mesh, results: ResultsSpec) -> float:
    """Starting, setting the problem up, and writing the results."""
    return (
        _START
        + _SET_UP_PER_CELL * len(mesh.cells)
        + results.report * (_REPORT + _REPORT_PER_CELL * len(mesh.cells))
    )


def check(mesh: Mesh) -> float:
    """Counted seconds for the fine solves of the smallest check."""
    return _SOLVES_IN_A_CHECK * fine_solve(mesh, "auto")


def averaging_set_up(mesh: Mesh) -> float:
    """Counted seconds for projecting the element matrices on an averaged model's functions."""
    return _ENTRY_PROJECTED * mesh.cells.size * mesh.cells.shape[1] * (1 if mesh.is_structured else 2)


def local_expansions(medium: Medium, blocks: Blocks) -> float:
    """A few Karhunen-Loeve terms on each block. Equal blocks of a stationary field share theirs."""
    cells = len(medium.base) / len(blocks)
    if not isinstance(medium, GaussianMedium):
        return len(blocks) * FLOP * 20 * cells * min(cells, medium.field.size) ** 2
    is_shared = medium.kernel.stationary and medium.mesh.is_full_box
    return _COVARIANCE_ENTRY * cells**2 * (min(len(blocks), 2**medium.mesh.dim) if is_shared else len(blocks))


def fine_solve(mesh: Mesh, solver: str, loads: int = 1) -> float:
    """One draw by `FineModel`, which has no lanes. ``auto`` is the cheaper of PETSc's two methods."""
    nodes, factor = len(mesh.points), FLOP * _dissection_flops(grid_like(mesh))
    ways = {name: 1.5 * factor + price * nodes * (1 + loads) / 2 for name, price in _UNKNOWN_SINGLY.items()}
    ways["multigrid"] = _UNKNOWN_BY_MULTIGRID[mesh.dim] * nodes * (1 + 2 * loads) / 3
    ways["auto"], ways["lanes"] = min(2 * factor + ways["direct"], ways["multigrid"]), ways["supernodal"]
    return ways[solver]


def fits_lanes(mesh: Mesh) -> bool:
    """Whether the factors of half the lanes or more fit in their memory."""
    return len(mesh.points) <= MOST_UNKNOWNS and 8 * (LANES // 2) * _factor_entries(mesh) <= MOST_FACTOR_BYTES


def medium_bytes(medium: Medium) -> float:
    """The memory for drawing a random field: five arrays of its latent variables."""
    return 0.0 if isinstance(medium, AffineMedium) or population_of(medium) else 40.0 * medium.field.size


def averaging_bytes(mesh: Mesh) -> float:
    """The peak memory of `averaging_set_up`, which holds a few copies of each entry with its indices."""
    return 50.0 * mesh.cells.size * mesh.cells.shape[1]


def fine_bytes(mesh: Mesh, solver: str) -> float:
    """What a fine solver holds while it works."""
    nodes, factor = len(mesh.points), 8 * _factor_entries(mesh)
    if solver == "lanes" and fits_lanes(mesh):
        return min(LANES * factor, MOST_FACTOR_BYTES) + _BYTES_PER_NODE[mesh.dim] * nodes
    is_iterative = solver == "multigrid" or (
        solver == "auto" and fine_solve(mesh, "auto") == fine_solve(mesh, "multigrid")
    )
    return _BYTES_PER_NODE[mesh.dim] * nodes + (0 if is_iterative else factor)


def _factor_entries(mesh: Mesh) -> float:
    entries = _ENTRIES_PER_NODE[mesh.dim] * len(mesh.points) * np.log2(len(mesh.points))
    return float(
        max(entries, _dissection_flops(grid_like(mesh)) ** (2 / 3) * 3) if mesh.dim == 3 else entries
    )


def grid_like(mesh: Mesh) -> tuple[int, ...]:
    """The cell counts of a box with about as many nodes as the mesh, and its proportions."""
    if mesh.counts is not None and mesh.is_structured:
        return mesh.counts
    counts = np.array(mesh.counts if mesh.counts is not None else np.ptp(mesh.bounds, axis=0), dtype=float)
    counts *= (len(mesh.points) / counts.prod()) ** (1 / mesh.dim)
    return tuple(np.maximum(counts - 1, 1).round().astype(int).tolist())


def _dissection_flops(counts: tuple[int, ...]) -> float:
    return _box_flops(tuple(count + 1 for count in counts), (0,) * len(counts))


@cache
def _box_flops(nodes: tuple[int, ...], walls: tuple[int, ...]) -> float:
    """Nested dissection of a box of nodes, which has ``walls`` earlier separators across each axis."""
    if min(nodes) == 0:
        return 0.0
    axis = int(np.argmax(nodes))
    plane = prod(nodes) / nodes[axis]
    around = prod(count + own for count, own in zip(nodes, walls, strict=True)) - prod(nodes)
    flops = plane**3 / 3 + plane**2 * around + plane * around**2

    def changed(values: tuple[int, ...], value: int) -> tuple[int, ...]:
        return *values[:axis], value, *values[axis + 1 :]

    halves = ((nodes[axis] - 1) // 2, 1 + (walls[axis] > 0)), (nodes[axis] // 2, 1 + (walls[axis] > 1))
    return flops + sum(_box_flops(changed(nodes, size), changed(walls, own)) for size, own in halves)
