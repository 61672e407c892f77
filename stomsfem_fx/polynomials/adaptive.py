"""Index sets that grow where a function needs them."""

import heapq
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from stomsfem_fx.polynomials.index_sets import Index, shifted


class AdaptiveIndexSet:
    """The dimension-adaptive rule of Gerstner and Griebel (Computing 71, 2003).

    A sparse approximation is a sum of terms, one for each multi-index of a downward-closed set. The
    *predecessors* of an index lie one step below it in one variable. An index is *closed* once it has been
    refined, and *open* if it has not, but all its predecessors are closed. At first only the zero index,
    ``()``, is open. The rule closes the open index with the largest error indicator, which may open some
    of its successors, and repeats. Both the closed indices and all of them together stay downward closed.

    The caller supplies the indicator and the stopping rule::

        indices = AdaptiveIndexSet(range(variables))
        for index in indices.in_order(lambda index: -indicator(index)):
            if indicator(index) < tolerance:
                break
            indices.close(index)

    The indicator may be the size of the index's own term, as in the original, or a forecast from its
    predecessors, so that only closed indices need to be computed.
    """

    def __init__(self, variables: Iterable[int], allowed: Callable[[Index], bool] | None = None) -> None:
        """Only these variables are refined, and only indices that are ``allowed`` are ever opened."""
        self._variables = sorted(variables)
        self._allowed = allowed
        self.predecessors: dict[Index, dict[int, Index]] = {(): {}}
        """For every open or closed index, in order of opening: its predecessor in each of its variables."""
        self.open: dict[Index, int] = {(): 0}
        """The open indices, each with its place in the order of opening."""
        self._opened: list[Index] = [()]
        self._closed_above: dict[Index, dict[int, Index]] = {}

    def in_order(self, key: Callable[[Index], Any]) -> Iterator[Index]:
        """The open indices, least ``key`` first, and among equals the oldest first.

        Those that `close` opens on the way join the queue. Each key is computed once.
        """
        queue = [(key(index), place, index) for index, place in self.open.items()]
        heapq.heapify(queue)
        seen = len(self._opened)
        while queue:
            if (index := heapq.heappop(queue)[2]) in self.open:
                yield index
            for place in range(seen, len(self._opened)):
                heapq.heappush(queue, (key(self._opened[place]), place, self._opened[place]))
            seen = len(self._opened)

    def opened_by(self, index: Index) -> list[Index]:
        """The indices that closing this open one would open. Nothing changes."""
        return [above for _, above in self._successors(index)]

    def close(self, index: Index) -> list[Index]:
        """Close an open index, and give the indices that this opens."""
        del self.open[index]
        self._closed_above[index] = {}
        below = self.predecessors[index]
        for variable, lower in below.items():
            self._closed_above[lower][variable] = index
        first = len(self._opened)
        for variable, above in self._successors(index):
            others = {other: self._closed_above[lower][variable] for other, lower in below.items()}
            self.predecessors[above] = others | {variable: index}
            self.open[above] = len(self._opened)
            self._opened.append(above)
        return self._opened[first:]

    def _successors(self, index: Index) -> Iterator[tuple[int, Index]]:
        """A step along a variable is admissible if that step from each predecessor ends on a closed index."""
        steps = [{other, *self._closed_above[lower]} for other, lower in self.predecessors[index].items()]
        for variable in sorted(set.intersection(*steps)) if steps else self._variables:
            above = shifted(index, variable, 1)
            if self._allowed is None or self._allowed(above):
                yield variable, above
