"""The fine mesh's own error, from the same few draws on that mesh refined once or twice."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem import Discretisation, build_loads
from stomsfem_fx.geometry import Mesh
from stomsfem_fx.geometry.refinement import refine
from stomsfem_fx.interfaces import Parametrization
from stomsfem_fx.media import AffineMedium, Draws, build_medium
from stomsfem_fx.media.load_variables import LawsWithLoads, split
from stomsfem_fx.offline import streams
from stomsfem_fx.offline.plan.mesh_budget import mesh_check_extent
from stomsfem_fx.online.fine_level import FineSolves
from stomsfem_fx.parallel import shared_map, together
from stomsfem_fx.parallel.reporting import log, silenced
from stomsfem_fx.problem import Problem

_RATIOS = 0.25, 0.7
"""Of one refinement's change to that of the one before: from second order to that of a strong singularity."""
_USUAL_RATIO = 0.4
"""Their geometric mean, for when one refinement gives no ratio."""

type _Kappa = Callable[[Draws], Floats]


def mesh_errors(problem: Problem, parametrization: Parametrization) -> dict[str, Any]:
    """Collective. The changes that further refinements would bring are summed as a geometric series."""
    depth, count = mesh_check_extent(problem)
    is_affine = isinstance(problem.medium, AffineMedium)
    laws = parametrization.laws
    if isinstance(problem.medium, AffineMedium):
        laws = LawsWithLoads.beside(problem.medium.laws, problem.variables)
    draws = Draws.random(laws, 0, 0, count, streams.MESH_CHECK)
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
    return lambda draws: medium.transform(medium.beta(draws.values[:, : len(medium.laws)]))


def _outputs(problem: Problem, times: int, kappa: _Kappa, draws: Draws) -> Floats:
    with together(problem.comm), silenced():  # the notes on the case's files have been given
        solves, own = _refined(problem, times, kappa)

    def solve(draw: int) -> Floats:
        one = draws.part(draw, draw + 1)
        return solves.solve(own(one), False, split(one, len(problem.variables))[1]).outputs.ravel()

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
        fem = Discretisation(mesh, scale, problem.fem.solvers)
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
