"""How many samples each term of a multilevel estimate gets."""

from dataclasses import dataclass

import numpy as np

from stomsfem_fx.interfaces import Floats, Ints

_TRUSTED_COUNT = 24
"""With this many samples, a standard error is itself good to about 15%."""
_LARGE_SHARE = 0.25
"""Of the squared error. A term below it could double its error and add only a third to the whole."""
_ROUND_OFF = 1e-12
"""An error below this share of the mean is no reason to sample."""


@dataclass(frozen=True, eq=False)
class Allocation:
    """The terms as they stand. Each method gives the counts to reach next: the present ones when done."""

    counts: Ints
    caps: Ints
    costs: Floats
    """Of one sample of each term."""
    errors: Floats
    """(terms, columns): standard errors"""
    mean: Floats

    def in_proportion(self) -> Ints:
        """Keep the first term's count, and give term l the optimal share, sqrt(variance_l / cost_l)."""
        variances = self.counts[:, None] * self._squares()
        shares = (variances / np.maximum(variances.max(axis=0), np.finfo(float).tiny)).max(axis=1, initial=0)
        wanted = self.counts[0] * np.sqrt(shares * self.costs[0] / self.costs)
        return self._towards(np.minimum(wanted, 4 * self.counts))

    def to_meet(self, excess: Floats, doubling: bool) -> Ints:
        """Up to double the term that removes the most error for its cost.

        ``excess`` is each column's error over what is allowed. The steps end near the optimal shares,
        and assume no rate of convergence. With ``doubling`` the first term grows by whole doublings.
        """
        wanted = self.counts.astype(float)
        squares = self.errors[:, excess > 1] ** 2
        loads = squares / squares.sum(axis=0) * np.minimum(excess[excess > 1], 1e100) ** 2
        free = self.counts < self.caps
        capped = loads[~free].sum(axis=0)
        # Where capped terms alone miss the tolerance, the others need only be small beside them.
        loads = loads[:, loads[free].sum(axis=0) > capped / 10]
        if loads.size:
            term = int(np.argmax(np.where(free, loads.max(axis=1) / (self.counts * self.costs), -1)))
            room = 1 - (loads.sum(axis=0) - loads[term])
            growth = float((loads[term] / np.maximum(room, 1e-9)).max())
            # Many small steps would stop at a moment when the measured spread happens to be low.
            wanted[term] *= 2 if doubling and term == 0 else np.clip(1.25 * growth, 1.5, 2)
            return np.minimum(np.ceil(wanted), self.caps).astype(int)
        return self._towards(wanted)

    def _squares(self) -> Floats:
        return np.where(self.errors > _ROUND_OFF * abs(self.mean), self.errors**2, 0)

    def _towards(self, wanted: Floats) -> Ints:
        """A term that makes much of the error bar gets enough samples for its own error to be trusted."""
        squares = self._squares()
        matters = (squares > _LARGE_SHARE * squares.sum(axis=0)).any(axis=1)
        wanted = np.maximum(wanted, _TRUSTED_COUNT * matters)
        return np.maximum(np.minimum(np.ceil(wanted), self.caps).astype(int), self.counts)
