"""The fine mesh's own error, from the same few draws on that mesh refined once or twice."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem import Discretisation, build_loads, work
from stomsfem_fx.geometry import Mesh
from stomsfem_fx.geometry.refinement import refine
from stomsfem_fx.interfaces import Parametrization
from stomsfem_fx.limits import MAX_CELLS
from stomsfem_fx.media import AffineMedium, Draws, build_medium
from stomsfem_fx.online.fine_level import FineSolves
from stomsfem_fx.parallel import shared_map, together
from stomsfem_fx.parallel.memory import free_bytes, problem_bytes, require_memory
from stomsfem_fx.parallel.reporting import log, silenced
from stomsfem_fx.problem import Problem

_STREAM = 1006
_SECONDS = 20.0
"""Counted. It decides between one refinement and two, and the number of draws."""
_FEWEST_DRAWS, _MOST_DRAWS = 2, 32
_RATIOS = 0.25, 0.7
"""Of one refinement's change to that of the one before: from second order to that of a strong singularity."""
_USUAL_RATIO = 0.4

type _Kappa = Callable[[Draws], Floats]


def _growth(problem: Problem, times: int) -> int:
    return int(2 ** (problem.mesh.dim * times))


def _bytes(problem: Problem, times: int) -> float:
    mesh = problem.mesh
    return _growth(problem, times) * (
        problem_bytes(len(mesh.cells), mesh.dim) + work.fine_bytes(mesh, "multigrid")
    )


def _seconds(problem: Problem, times: int) -> float:
    """Of one draw on the mesh refined so often."""
    return _growth(problem, times) * work.fine_solve(problem.mesh, "multigrid")


def _extent(problem: Problem) -> tuple[int, int]:
    """The number of refinements, and of draws."""
    is_fixed = isinstance(problem.medium, AffineMedium) and not problem.medium.laws.width.any()
    fewest, most = (1, 1) if is_fixed else (_FEWEST_DRAWS, _MOST_DRAWS)
    fits = (
        _bytes(problem, 2) < free_bytes() / 2 and _growth(problem, 2) * len(problem.mesh.cells) <= MAX_CELLS
    )
    depth = 2 if fewest * _seconds(problem, 2) < _SECONDS and problem.comm.allreduce(not fits) == 0 else 1
    return depth, int(np.clip(_SECONDS / _seconds(problem, depth), fewest, most))


def mesh_check_cost(problem: Problem) -> tuple[float, float]:
    """Collective. Counted seconds, and bytes."""
    depth, count = _extent(problem)
    return count * sum(_seconds(problem, times) for times in range(depth + 1)), _bytes(problem, depth)


def require_refinable(problem: Problem) -> None:
    if _growth(problem, 1) * len(problem.mesh.cells) > MAX_CELLS:
        raise InputError(f"the refined mesh would pass the limit of {MAX_CELLS:,} cells", "check.mesh")
    require_memory(_bytes(problem, 1), "a solve on the refined mesh", "check.mesh")


def mesh_errors(problem: Problem, parametrization: Parametrization) -> dict[str, Any]:
    """Collective. The changes that further refinements would bring are summed as a geometric series."""
    depth, count = _extent(problem)
    is_affine = isinstance(problem.medium, AffineMedium)
    laws = problem.medium.laws if isinstance(problem.medium, AffineMedium) else parametrization.laws
    draws = Draws.random(laws, 0, 0, count, _STREAM)
    kappa = _kappa_of(problem.medium) if is_affine else parametrization.kappa
    outputs = np.array([_outputs(problem, times, kappa, draws) for times in range(depth + 1)])
    changes = np.diff(outputs, axis=0).mean(axis=1)
    ratio = np.full(len(problem.columns), _USUAL_RATIO)
    if depth == 2:
        ratio = np.divide(abs(changes[1]), abs(changes[0]), out=ratio, where=changes[0] != 0).clip(*_RATIOS)
    errors = abs(changes.sum(axis=0)) + abs(changes[-1]) * ratio / (1 - ratio)
    errors *= errors > 100 * problem.scales.round_off(outputs[0])
    means = outputs.mean(axis=1)
    return {
        "draws": count,
        "refinements": depth,
        "outputs": {
            column: {"error": errors[at], "means": means[:, at], "ratio": ratio[at]}
            for at, column in enumerate(problem.columns)
        },
    }


def _kappa_of(medium: Any) -> _Kappa:
    return lambda draws: medium.transform(medium.beta(draws.values))


def _outputs(problem: Problem, times: int, kappa: _Kappa, draws: Draws) -> Floats:
    with together(problem.comm), silenced():  # the notes on the case's files have been given
        solves, own = _refined(problem, times, kappa)

    def solve(draw: int) -> Floats:
        return solves.solve(own(draws.part(draw, draw + 1)), fields=False).outputs.ravel()

    try:
        title = f"Solving on {len(solves.fem.mesh.cells):,} cells"
        return np.array(shared_map(problem.comm, solve, [1.0] * len(draws), title))
    finally:
        solves.close()


def _refined(problem: Problem, times: int, kappa: _Kappa) -> tuple[FineSolves, _Kappa]:
    """Formulas and files are read on the new cells, as ``mesh.refine`` would. A random field is inherited."""
    coarse, fine = problem.mesh, problem.case.fine
    if times == 0:
        return FineSolves(problem.fem, problem.loads, fine.solver), kappa
    mesh = refine(coarse, times)
    parents = mesh.parent_cell
    assert parents is not None

    def on(mesh: Mesh) -> tuple[FineSolves, _Kappa]:
        scale, own = problem.medium.scale[parents], lambda draws: kappa(draws)[:, parents]
        if isinstance(problem.medium, AffineMedium):
            medium = build_medium(problem.case.medium, mesh)
            if isinstance(medium, AffineMedium) and medium.names == problem.medium.names:
                scale, own = medium.scale, _kappa_of(medium)
        fem = Discretisation(mesh, scale)
        return FineSolves(fem, build_loads(problem.case, fem), fine.solver), own

    if coarse.parent is None or coarse.parent_cell is None:
        return on(mesh)
    try:
        return on(replace(mesh, parent=coarse.parent, parent_cell=coarse.parent_cell[parents]))
    except InputError:  # an array has a value for each cell after refinement, not before
        return on(mesh)


def warn_of_mesh(found: Mapping[str, Any], problem: Problem, others: Floats) -> None:
    """``others`` is the rest of each output's error."""
    errors = np.array([found["outputs"][column]["error"] for column in problem.columns])
    if not (dominates := errors > others).any():
        return
    sizes = abs(np.array([own["means"][0] for own in found["outputs"].values()]) - problem.scales.at_rest)
    shares = dominates * errors / np.maximum(sizes, errors + np.finfo(float).tiny)
    worst = int(shares.argmax())
    log.warning(
        "The fine mesh's own error is the largest in %s: about %.2g, or %.2g%% of it%s. "
        "Set mesh.refine = %d.",
        *(problem.columns[worst], errors[worst], 100 * shares[worst]),
        f" (so it is for {dominates.sum()} outputs)" if dominates.sum() > 1 else "",
        problem.case.mesh.refine + 1,
    )
