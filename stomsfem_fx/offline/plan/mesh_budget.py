"""How often the check of the fine mesh refines it, and on how many draws."""

import numpy as np

from stomsfem_fx.errors import InputError
from stomsfem_fx.fem import work
from stomsfem_fx.limits import MAX_CELLS
from stomsfem_fx.media import AffineMedium
from stomsfem_fx.parallel.memory import free_bytes, problem_bytes, require_memory
from stomsfem_fx.problem import Problem

_SECONDS = 20.0
"""Counted. It decides between one refinement and two, and the number of draws."""
_FEWEST_DRAWS, _MOST_DRAWS = 2, 32
"""Refined meshes err alike on all draws, so a few give the mean change."""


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


def mesh_check_extent(problem: Problem) -> tuple[int, int]:
    """The number of refinements, and of draws."""
    is_fixed = isinstance(problem.medium, AffineMedium) and not problem.medium.laws.width.any()
    is_fixed = is_fixed and not problem.variables.width.any()
    fewest, most = (1, 1) if is_fixed else (_FEWEST_DRAWS, _MOST_DRAWS)
    fits = (
        _bytes(problem, 2) < free_bytes() / 2 and _growth(problem, 2) * len(problem.mesh.cells) <= MAX_CELLS
    )
    depth = 2 if fewest * _seconds(problem, 2) < _SECONDS and problem.comm.allreduce(not fits) == 0 else 1
    return depth, int(np.clip(_SECONDS / _seconds(problem, depth), fewest, most))


def mesh_check_cost(problem: Problem) -> tuple[float, float]:
    """Collective. Counted seconds, and bytes."""
    depth, count = mesh_check_extent(problem)
    return count * sum(_seconds(problem, times) for times in range(depth + 1)), _bytes(problem, depth)


def require_refinable(problem: Problem) -> None:
    if _growth(problem, 1) * len(problem.mesh.cells) > MAX_CELLS:
        raise InputError(f"the refined mesh would pass the limit of {MAX_CELLS:,} cells", "check.mesh")
    require_memory(_bytes(problem, 1), "a solve on the refined mesh", "check.mesh")
