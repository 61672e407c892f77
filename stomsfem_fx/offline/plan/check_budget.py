"""How many fine solves the check may spend: a share of the run's counted seconds, never of the clock's."""

from typing import NamedTuple

import numpy as np

from stomsfem_fx.fem import work
from stomsfem_fx.linalg import LANES
from stomsfem_fx.problem import Problem

DEFAULT_CHECK_SAMPLES = 3
"""Enough to tell which cause is the largest. The audit measures its size."""
_SHARE_OF_RUN = 0.18
"""Counts are rough, and the aim is a quarter."""
_FEWEST_SOLVES, _USUAL_SOLVES, _MOST_SOLVES = 4, 64, 4096
"""From the fewest that give a scatter to far more than any interval has needed."""
_SHARE_FOR_POOL, _LARGEST_POOL = 0.3, 2**16
"""The pool only finds rare draws for the fine solves, which get the larger part."""
_FRESH_DRAW_IN_SOLVES = 3
"""The fine solve, direct upscaling and the norms."""
_BYTES_FOR_SPEED = 300e6
"""About what a run holds anyway."""


def check_solver(problem: Problem) -> str:
    """The fastest solver whose factors would not set the run's peak of memory, or else the case's."""
    fastest = problem.fastest_solver
    options = (fastest, "supernodal") if fastest == "lanes" else (fastest,)
    small = (own for own in options if work.fine_bytes(problem.mesh, own) < _BYTES_FOR_SPEED)
    return next(small, problem.case.fine.solver)


class Effort(NamedTuple):
    """In fine solves, but for the pool."""

    first: int
    most: int
    pool: int
    """Draws of the model, for a sampler that leaves none."""


class Budget:
    """``offline`` and ``online`` are those stages' counted seconds. ``samples`` overrides the budget."""

    def __init__(self, problem: Problem, offline: float, online: float, samples: int | None) -> None:
        self._problem, self._asked = problem, samples
        self._without_offline = _SHARE_OF_RUN * (
            work.around_a_run(problem.mesh, problem.case.results) + online
        )
        self._seconds = self._without_offline + _SHARE_OF_RUN * offline

    @property
    def fresh_draws(self) -> int:
        """For the errors by cause."""
        is_cheap = DEFAULT_CHECK_SAMPLES * self._fresh_draw < self._without_offline / 2
        return self._asked or (DEFAULT_CHECK_SAMPLES if is_cheap else 1)

    def effort(self, sample: float | None) -> Effort:
        """The first solves are those that a run on a stored model affords. ``sample`` is the model's cost."""
        solve = self._solve
        sample = sample or solve
        spent, each = self.fresh_draws * self._fresh_draw, solve + sample
        fewest = LANES if LANES * each < 2 * self._seconds else _FEWEST_SOLVES
        first, most = (
            int(np.clip((seconds - spent) / each // LANES * LANES, fewest, limit))
            for seconds, limit in ((self._without_offline, _USUAL_SOLVES), (self._seconds, _MOST_SOLVES))
        )
        if self._asked:
            first = most = max(self._asked, _FEWEST_SOLVES)
        return Effort(
            first, most, int(np.clip(_SHARE_FOR_POOL * self._seconds / sample, most, _LARGEST_POOL))
        )

    def seconds(self, sample: float | None, has_audit: bool) -> float:
        """Of a check that needs only its first solves."""
        return self.fresh_draws * self._fresh_draw + has_audit * self.effort(sample).first * self._solve

    @property
    def _solve(self) -> float:
        problem = self._problem
        fields = 4 * work.ELEMENTWISE * len(problem.mesh.points) * len(problem.loads)
        return problem.fine_seconds(check_solver(problem)) + fields

    @property
    def _fresh_draw(self) -> float:
        problem = self._problem
        return _FRESH_DRAW_IN_SOLVES * problem.fine_seconds(problem.case.fine.solver)
