"""The default grid: dimension-adaptive interpolation on Leja nodes."""

from itertools import islice

import numpy as np

from stomsfem_fx.polynomials import AdaptiveIndexSet, Index
from stomsfem_plugins.surrogates.interpolation.axes import polynomial_axis
from stomsfem_plugins.surrogates.interpolation.hierarchy import Hierarchy
from stomsfem_plugins.surrogates.interpolation.snapshots import CellSolutions

_BATCH = 8
"""Cell problems are solved this many at a time, so rounds are whole multiples of it."""
_NOISY = 30
"""A surplus sums many values, so it may be round-off up to this many times that of one solve."""
_FARTHEST = 2.0
"""No node lies more than this many radii out, where kappa can be absurd."""


class AdaptiveGrid:
    """Each index adds one node and one polynomial degree, and `AdaptiveIndexSet` chooses the indices.

    This is the sparse Leja interpolation of Chkifa, Cohen and Schwab (Found. Comput. Math. 14, 2014), with
    the weighted nodes of Narayan and Jakeman (SIAM J. Sci. Comput. 36, 2014) for Gaussian variables.

    Only closed indices are solved for. The indicator of an open one is a forecast of its surplus: the
    least, over its predecessors, of that one's surplus times the rate of decay along the step. A batch of
    solves costs little more than one, so a round closes many indices on forecasts alone, up to half as
    many as there are. Refinement stops when no forecast reaches the threshold.
    """

    def __init__(self, snapshots: CellSolutions, max_points: int) -> None:
        self._snapshots = snapshots
        self._max_points = max_points
        domain = snapshots.domain
        axes = [polynomial_axis(span, "leja", span.most_nodes) for span in domain.ranges]
        self.hierarchy = Hierarchy(snapshots, axes)
        self.unresolved = 0.0
        squares = [(a.nodes**2 * normal).tolist() for a, normal in zip(axes, domain.gaussian, strict=True)]
        farthest = (_FARTHEST * domain.radius) ** 2

        def has_node(index: Index) -> bool:
            exists = all(degree < len(squares[variable]) for variable, degree in index)
            return exists and sum([squares[variable][degree] for variable, degree in index]) <= farthest

        self._indices = AdaptiveIndexSet(range(len(axes)), has_node)
        self._below = self._indices.predecessors
        self._sizes: dict[Index, float] = {}
        """The largest surplus at or above each closed index; a forecast until it is solved for."""
        self._surpluses: dict[Index, float] = {(): np.inf}
        self._silent: set[Index] = set()
        """Indices whose surplus is far below a successor's, and so says nothing of what lies behind."""
        self._along: list[list[Index]] = [[()] for _ in axes]
        self._rates = [0.5] * len(axes)
        self._close((), 1.0)

    def refine(self, threshold: float, at_least_once: bool) -> bool:
        before = len(self.hierarchy)
        while not self._snapshots.full:
            planned = self._plan(threshold, at_least_once and len(self.hierarchy) == before)
            if not planned:
                break
            surpluses = self.hierarchy.add(np.array([self._degrees(index) for index in planned]))
            self._record(planned, surpluses.tolist())
            # Surpluses that may be round-off never decay: let validation say whether to go on.
            if threshold < (noise := _NOISY * self._snapshots.noise) and np.median(surpluses) < noise:
                break
        ends = zip(self._along, self.hierarchy.axes, strict=True)
        left = [self._sizes[along[-1]] for along, axis in ends if len(along) == len(axis.nodes)]
        if self._snapshots.full or len(self.hierarchy) >= self._max_points:
            left += map(self._forecast, self._indices.open)
        self.unresolved = max(left, default=0.0)
        return len(self.hierarchy) > before

    def _plan(self, threshold: float, forced: bool) -> dict[Index, float]:
        """Close the next round's indices, and give each with the least size to credit it with."""
        count = len(self.hierarchy)
        room = min(self._max_points - count, max(_BATCH, count // 2 // _BATCH * _BATCH))
        planned: dict[Index, float] = {}
        if count == 1:
            planned = self._first_round()
            room = min(self._max_points - 1, len(planned) + -len(planned) % _BATCH)
        elif forced:
            # The forecasts have missed something, so look where they did not: at the lowest degrees.
            lowest = self._indices.in_order(lambda index: (sum(n for _, n in index), self._degrees(index)))
            planned = dict.fromkeys(islice(lowest, room // 4), 0.0)
        for index in planned:
            self._close(index, 0.5 ** index[0][1] if count == 1 else self._forecast(index))
        for index in self._indices.in_order(lambda index: (-self._forecast(index), self._degrees(index))):
            forecast = self._forecast(index)
            is_enough = forecast < threshold and len(planned) % _BATCH == 0 and (planned or not forced)
            if is_enough or len(planned) >= room:
                break
            # A surplus can vanish by symmetry or by accident, with larger ones behind it.
            planned[index] = 0.2 * forecast if count > 1 else 0.0
            self._close(index, forecast)
        return planned

    def _first_round(self) -> dict[Index, float]:
        """Two nodes along each variable. One that moves kappa may do nothing alone, yet much with others."""
        moves = self._snapshots.domain.moves().tolist()
        first = [(((variable, 1),), 0.1 * min(move, 1.0)) for variable, move in enumerate(moves)]
        second = [(((variable, 2),), 0.0) for variable in range(len(moves))]
        return dict((first + second)[: self._max_points - 1])

    def _close(self, index: Index, size: float) -> None:
        self._sizes[index] = size
        if len(index) == 1:
            self._along[index[0][0]].append(index)
        self._indices.close(index)

    def _degrees(self, index: Index) -> list[int]:
        degrees = [0] * len(self._rates)
        for variable, degree in index:
            degrees[variable] = degree
        return degrees

    def _forecast(self, index: Index) -> float:
        return min([self._sizes[below] * self._rates[step] for step, below in self._below[index].items()])

    def _record(self, planned: dict[Index, float], surpluses: list[float]) -> None:
        """Replace forecasts by surpluses, and measure each variable's rate of decay along its own axis."""
        sizes, silent_before = self._sizes, len(self._silent)
        for (index, least), surplus in zip(planned.items(), surpluses, strict=True):
            self._surpluses[index] = surplus
            sizes[index] = size = max(surplus, least, 1e-30)
            raised = [index]
            for below in self._below[index].values():
                if surplus > 3 * self._surpluses[below]:
                    self._silent.add(below)
            while raised:
                for below in self._below[raised.pop()].values():
                    if sizes[below] < size:
                        sizes[below] = size
                        raised.append(below)
        for index in planned if len(self._silent) == silent_before else sizes:
            for below in self._below[index].values():
                if below in self._silent:
                    sizes[index] = max(sizes[index], 0.4 * sizes[below])
        for variable, along in enumerate(self._along):
            last = len(along) - 1
            start = max(0, last - max(3, last // 2))
            steps = [n - start for n in (last - 1, last) if n > start]
            rates = [(sizes[along[start + n]] / sizes[along[start]]) ** (1 / n) for n in steps]
            self._rates[variable] = min(max([*rates, 0.1]), 0.9)
