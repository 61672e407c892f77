"""What draws that are too rare for a run would add to its means, from fine solves at chosen values.

A variable with a heavy tail is set ever further out, with the others at their medians.
"""

import numpy as np
from scipy.special import ndtri

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError, RunError
from stomsfem_fx.media import Laws
from stomsfem_fx.media.contrast import Contrast
from stomsfem_fx.online.fine_level import FineLevel
from stomsfem_fx.parallel import shared_map
from stomsfem_fx.problem import Problem
from stomsfem_fx.sampling.tails import EXTREMES

_DEVIATIONS = np.array([1.5, 2.5, 3.3, 4.2, 5.2])
"""Standard deviations, from a draw in fifteen to a draw in ten million."""
_HEAVY_GROWTH = 50.0
"""Of the contrast, from the first of them to the last. A lognormal kappa has it from a sigma of about 1."""
_SECONDS, _FEWEST_TAILS, _MOST_TAILS = 0.25, 2, 32
"""The heaviest tails are always followed, and others while that costs next to nothing."""
_DRAWS_THAT_MAY_BE_MISSING = 2.0
"""A region where two draws are expected stays empty in one run of seven."""
_GRID = np.linspace(0, 7, 281)
"""Standard deviations, for the integral over a tail. Beyond it the density is below 1e-11."""


class FarTails:
    def __init__(self, problem: Problem, fine: FineLevel) -> None:
        """Collective."""
        comm, contrast, medium, columns = problem.comm, problem.contrast, problem.medium, len(problem.columns)
        most = int(np.clip(_SECONDS / (len(_DEVIATIONS) * fine.work), _FEWEST_TAILS, _MOST_TAILS))
        paths = _heaviest_paths(contrast)[:most] if contrast else []
        of_loads = _paths_of_loads(problem.variables)[:most]

        def changes(path: int) -> Floats:
            if contrast and path < len(paths):
                beta, variables = contrast.medium.beta(np.vstack([contrast.medians, paths[path]])), None
            else:
                variables = of_loads[path - len(paths)]
                beta = np.tile(medium.mean, (len(variables), 1))
            try:
                outputs = fine.at_kappa(medium.transform(beta), variables=variables).outputs
            except (InputError, RunError):  # so far out, kappa may be more than a solver can take
                return np.zeros((len(_DEVIATIONS), columns))
            return np.nan_to_num(outputs[1:] - outputs[0])

        found = shared_map(comm, changes, [1.0] * (len(paths) + len(of_loads)), teams=fine.teams)
        self._curves = np.array([[_on_grid(column) for column in own.T] for own in found])
        """(tails, columns, grid)"""
        self._columns = columns

    def reach(self, count: int) -> Floats:
        """(2, columns): what a run of so many draws may lack, below and above; see `Tails.reach`."""
        if not self._curves.size:
            return np.zeros((2, self._columns))
        edge, start = (-ndtri(min(draws / count, 0.5)) for draws in (EXTREMES, _DRAWS_THAT_MAY_BE_MISSING))
        weights = (start <= _GRID) * np.exp(-(_GRID**2) / 2) * _GRID[1] / np.sqrt(2 * np.pi)
        parts = (self._curves - self._curves[..., [_GRID.searchsorted(edge)]]) @ weights
        return np.linalg.norm([np.minimum(parts, 0), np.maximum(parts, 0)], axis=1)


def _heaviest_paths(contrast: Contrast) -> list[Floats]:
    """For each heavy tail, the (deviations, variables) along it."""
    laws, found = contrast.medium.laws, []
    for place, variable in enumerate(contrast.wild):
        for side in (1, -1) if laws.gaussian[variable] else ():
            standard = np.zeros((len(_DEVIATIONS), len(laws)))
            standard[:, variable] = side * _DEVIATIONS
            factors = contrast.factors(values := laws.from_standard(standard))[:, place]
            if _HEAVY_GROWTH < (growth := factors[-1] / factors[0]) < 1e100:
                found.append((float(f"{growth:.3g}"), values))
    return [values for _, values in sorted(found, key=lambda pair: -pair[0])]


def _paths_of_loads(laws: Laws) -> list[Floats]:
    """For each heavy tail of the loads' variables, their medians and then the values along it."""
    growths = laws.gaussian * laws.logarithmic * laws.width * np.ptp(_DEVIATIONS)
    heavy = [own for own in np.argsort(-growths, kind="stable") if growths[own] > np.log(_HEAVY_GROWTH)]
    return [laws.from_standard(np.outer(np.r_[0, _DEVIATIONS], np.eye(len(laws))[own])) for own in heavy]


def _on_grid(changes: Floats) -> Floats:
    """Changes grow about exponentially, so their logarithm is interpolated."""
    sizes = np.exp(np.interp(_GRID, _DEVIATIONS, np.log(abs(changes) + 1e-300)))
    return sizes * np.sign(np.interp(_GRID, _DEVIATIONS, changes)) * np.minimum(_GRID / _DEVIATIONS[0], 1)
