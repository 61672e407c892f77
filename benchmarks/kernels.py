"""Each hot kernel's share of this core's measured peak: ``python -m benchmarks.kernels``.

The solvers' counts leave out assembly, checks, transposition and the zeros that supernodes store.
"""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from stomsfem_fx.fem import Discretisation, ExtensionProblem
from stomsfem_fx.geometry import box_mesh
from stomsfem_fx.interfaces import Floats, LaneLayout, LocalMedium
from stomsfem_fx.linalg import LANES, BatchedSolver, lane_array, load_kernel, to_lanes
from stomsfem_fx.linalg.cholesky import Cholesky
from stomsfem_fx.linalg.ordering import grid_dissection
from stomsfem_fx.media import Laws, Transform
from stomsfem_plugins.surrogates.reduced_basis import ReducedBasis, ReducedFit

_SECONDS = 0.4


class Timing(NamedTuple):
    name: str
    flops: float
    """For one draw, as is the time."""
    seconds: float


def best_time(work: Callable[[], object]) -> float:
    work()
    times: list[float] = []
    while sum(times) < _SECONDS:
        start = time.thread_time()
        work()
        times.append(time.thread_time() - start)
    return min(times)


def peak() -> float:
    """Floating-point operations a second, by multiply-adds that never leave the registers."""
    kernel = load_kernel(
        Path(__file__).with_name("peak.c"), "double multiply_add(int64_t, double, double *);"
    )

    def work() -> float:
        return kernel.multiply_add(1_000_000, 0.5, np.zeros(LANES))

    return work() / best_time(work)


def coarse_solve(blocks: tuple[int, ...], per_vertex: int, symmetric: bool, draws: int) -> Timing:
    vertices = box_mesh(blocks).cells
    unknowns = (vertices[:, :, None] * per_vertex + np.arange(per_vertex)).reshape(len(vertices), -1)
    size, width = int(unknowns.max()) + 1, unknowns.shape[1]
    rows, columns = np.repeat(unknowns, width, axis=1).ravel(), np.tile(unknowns, width).ravel()
    solver = BatchedSolver(size, rows, columns, np.arange(len(rows)), None, symmetric)
    values = to_lanes(np.tile(((width + 1) * np.eye(width) - 1).ravel(), (draws, len(vertices))))
    rhs = to_lanes(np.ones((draws, 1, size)))
    name = f"coarse solve, {len(blocks)}D, {size:,} unknowns, {'LDL' if symmetric else 'LU'}"
    return Timing(name, solver.flops, best_time(lambda: solver.solve_lanes(values, rhs)) / draws)


def _patch(cells: tuple[int, ...], columns: int, test: Floats | None = None) -> ExtensionProblem:
    mesh = box_mesh(cells)
    fixed = np.flatnonzero((abs(mesh.points - 0.5) > 0.4999).any(axis=1))
    waves = np.random.default_rng(0).normal(size=(mesh.dim, columns)) * (np.arange(columns) > 0)
    fem = Discretisation(mesh, np.ones(len(mesh.cells)))
    return ExtensionProblem(
        fem, np.arange(len(mesh.cells)), fixed, np.cos(mesh.points[fixed] @ waves), test=test
    )


def cell_problems(cells: tuple[int, ...], columns: int, draws: int) -> Timing:
    problem = _patch(cells, columns)
    kappa = np.random.default_rng(0).lognormal(size=(draws, len(problem.patch)))
    name = f"cell problems, {' x '.join(map(str, cells))}, {columns} columns, batch of {draws}"
    return Timing(name, problem.system.flops(columns), best_time(lambda: problem.solve(kappa)) / draws)


def fine_factorisation(cells: tuple[int, ...]) -> Timing:
    mesh = box_mesh(cells)
    fem, everything = Discretisation(mesh, np.ones(len(mesh.cells))), np.arange(len(mesh.cells))
    matrix = fem.assemble(everything, 1.0) + fem.assemble_mass(everything)
    factor = Cholesky(matrix, grid_dissection(np.rint(mesh.points * cells).astype(int)))
    name = f"fine factorisation, {' x '.join(map(str, cells))}"
    return Timing(name, factor.flops, best_time(factor.update))


def reduced_solves(variables: int, columns: int, modes: int, galerkin: bool) -> Timing:
    side, blocks, draws = 32, 100, 64
    test = None if galerkin else np.random.default_rng(0).normal(size=((side + 1) ** 2, columns))
    problem = _patch((side, side), columns, test)
    stripes = np.floor(variables * problem.fem.mesh.midpoints[:, 0]) == np.arange(variables)[:, None]
    medium = LocalMedium(
        Laws.of([("uniform", 0, 9)] * variables), np.ones(side**2), 1.0 * stripes, Transform()
    )
    fit = ReducedBasis(modes=modes).fit(problem, medium)
    assert isinstance(fit, ReducedFit)
    header, none = fit.program.header, np.zeros((0, columns), int)
    places = np.arange(blocks * columns**2).reshape(blocks, columns, columns)
    layouts = [
        LaneLayout(np.arange(variables), own, np.zeros((0, header.modes)), none, none, 0) for own in places
    ]
    form, values = ReducedFit.lane_form([fit] * blocks, layouts), to_lanes(medium.laws.draw(0, 0, draws))
    entries = lane_array(len(values), places.size)
    flops = 2 * sum(group.cost(header.terms, header.sketches) for group in fit.program.groups if group.inner)
    sharing = "in all" if galerkin else "each"
    name = f"reduced block, {variables} variables, {columns} columns, {modes} modes {sharing}"
    return Timing(name, flops, best_time(lambda: form.fill(values, entries, False)) / (blocks * draws))


def timings() -> Iterator[Timing]:
    yield coarse_solve((18, 18), 1, False, 32)
    yield coarse_solve((19, 19), 3, True, 16)
    yield coarse_solve((62, 62), 1, False, 8)
    yield coarse_solve((8, 8, 8), 6, True, 8)
    yield cell_problems((20, 20), 16, 16)
    yield cell_problems((60, 60), 4, 16)
    yield cell_problems((60, 60), 4, 1)
    yield cell_problems((8, 8, 8), 30, 16)
    yield cell_problems((16, 16, 16), 60, 8)
    yield fine_factorisation((400, 400))
    yield fine_factorisation((32, 32, 32))
    yield reduced_solves(3, 4, 5, galerkin=False)
    yield reduced_solves(16, 12, 40, galerkin=True)


def main() -> None:
    with threadpool_limits(1):
        top = peak()
        print(f"Peak: {top / 1e9:.1f} GFLOP/s\n")
        print("| Kernel | Microseconds a draw | GFLOP/s | Share of peak |\n| --- | --- | --- | --- |")
        for name, flops, seconds in timings():
            rate = flops / seconds
            print(
                f"| {name} | {float(f'{seconds * 1e6:.3g}'):,g} | {rate / 1e9:.1f} | {rate / top:.0%} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
