"""A run's draws, sorted by how unusual they are.

A few random draws say nothing of an error that rare ones carry. The cheapest model has seen all the draws,
so they are sorted by its outputs and by the medium's contrast, and every kind gets fine solves.
"""

from collections.abc import Callable

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.interfaces.sampler import Drawn, SamplingContext

MOST_STRATA = 12
"""At the ratio 4 they span six decades of the score, and the last takes all that lies beyond."""

_USUAL_QUANTILE, _USUAL_MULTIPLE = 0.85, 3.0
"""The first stratum reaches this multiple of this quantile: 4.3 standard deviations of a normal output."""
_RATIO = 4.0
"""Of a stratum's upper limit to its lower one. Each stratum costs fine solves, so they are wide."""
_USUAL_CONTRAST = 1.0
"""A variable that changes kappa by less than a factor of 2 makes no draw rare, however little others do."""
_ROUND_OFF = 1e-9
"""An output that varies by less than this share of itself is constant, and sorts nothing."""
_MOST_FOR_LIMITS = 4096
"""Draws that set the limits. Some thousands fix a quantile to about 2%."""
_VALUES_AT_ONCE = 1 << 20
"""Draws are sorted in parts, to keep the working arrays near 8 MB."""


class Strata:
    """Sorts a run's draws into up to 12 strata, by how unusual they are. It is used on rank 0.

    A draw's score is the distance of its furthest output from the median or, if that is more unusual, the
    contrast of its medium. Stratum 0 holds the usual draws, and each further one reaches four times as far.
    The ``first`` draws fix the limits, so a draw stays in its stratum as the run grows.
    """

    def __init__(self, context: SamplingContext, drawn: Drawn, first: int) -> None:
        self.draws = drawn.draws
        """Gives the run's draws again, from the number of the first and a count."""
        self.error = drawn.error
        """The run's own `ErrorRule`."""
        self.labels = np.zeros(0, np.int8)
        """Each draw's stratum; 0 holds the usual ones."""
        self._contrast: Callable[[Floats], Floats] | None = getattr(context, "contrast", None)
        self._step = max(1, _VALUES_AT_ONCE // (1 + len(context.laws) + len(context.columns)))
        self._first = min(first, _MOST_FOR_LIMITS)

    def grow(self, outputs: Floats) -> None:
        """Sort the draws that are new in ``outputs``, the (draws, columns) of the cheapest level so far."""
        if not len(self.labels):
            self._set_limits(outputs[: self._first])
        labels = [self.labels]
        for start in range(len(self.labels), len(outputs), self._step):
            scores = np.maximum(*self._scores(start, outputs[start : start + self._step]) / self._limits)
            labels.append(np.searchsorted(_RATIO ** np.arange(MOST_STRATA - 1), scores).astype(np.int8))
        self.labels = np.concatenate(labels)

    def sizes(self) -> Ints:
        """The number of draws in each stratum, the empty ones included."""
        return np.bincount(self.labels, minlength=MOST_STRATA)

    def _set_limits(self, outputs: Floats) -> None:
        self._centres = np.median(outputs, axis=0)
        scales = np.quantile(abs(outputs - self._centres), _USUAL_QUANTILE, axis=0)
        floors = _ROUND_OFF * abs(outputs).max(axis=0)
        self._scales = np.where(floors > 0, np.maximum(scales, floors), np.inf)
        of_outputs, of_medium = np.quantile(self._scores(0, outputs), _USUAL_QUANTILE, axis=1)
        limits = _USUAL_MULTIPLE * max(of_outputs, 1), max(_USUAL_MULTIPLE * of_medium, _USUAL_CONTRAST)
        self._limits = np.array(limits)[:, None]

    def _scores(self, start: int, outputs: Floats) -> Floats:
        """(2, draws): the distance of the furthest output from its median, and the medium's contrast."""
        scores = np.zeros((2, len(outputs)))
        scores[0] = (abs(outputs - self._centres) / self._scales).max(axis=1, initial=0)
        if self._contrast:
            scores[1] = self._contrast(self.draws(start, len(outputs)).values)
        return scores
