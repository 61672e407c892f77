"""The outputs ``max`` and ``min``, which are not linear in u and so come from its fields."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import lil_array

from stomsfem_fx.arrays import Floats
from stomsfem_fx.fem.loads import Extreme
from stomsfem_fx.online.fields import Piece


class FieldExtreme:
    """One such output of one load. ``pieces`` are those of its group, whose coordinates lie end to end.

    The range of each reduced function bounds u on its block, so most blocks need never be expanded.
    """

    def __init__(self, extreme: Extreme, load: int, pieces: Sequence[Piece]) -> None:
        self._sign, self._parts = extreme.sign, []
        is_wanted = np.zeros(1 + max(extreme.nodes[-1], *(piece.nodes[-1] for piece in pieces)), bool)
        is_wanted[extreme.nodes] = True
        start = 0
        for piece in pieces:
            own, start = slice(start, start + piece.width), start + piece.width
            if piece.load == load and len(rows := np.flatnonzero(is_wanted[piece.nodes])):
                functions = piece.functions
                if functions is not None and len(rows) < len(functions):  # whole ones are shared among blocks
                    functions = functions[rows]
                self._parts.append((own, rows, functions))
        self._middles, self._radii = (
            lil_array((len(self._parts), start)),
            lil_array((len(self._parts), start)),
        )
        self._is_nodal = np.array([functions is None for _, _, functions in self._parts])
        for index, (own, _, functions) in enumerate(self._parts):
            if functions is not None:
                low, high = functions.min(axis=0), functions.max(axis=0)
                self._middles[[index], own], self._radii[[index], own] = (high + low) / 2, (high - low) / 2
        self._middles, self._radii = self._middles.tocsr(), self._radii.tocsr()

    def __call__(self, coordinates: Floats) -> Floats:
        """(draws, coordinates) -> (draws,)"""
        columns = np.multiply(coordinates.T, self._sign, order="C")
        bounds, best = (
            self._middles @ columns + self._radii @ abs(columns),
            np.full(len(coordinates), -np.inf),
        )
        bounds[self._is_nodal] = np.inf
        left = np.argsort(-bounds.mean(axis=1), kind="stable")
        while len(left):
            own, rows, functions = self._parts[left[0]]
            values = columns[own][rows] if functions is None else functions @ columns[own]
            np.maximum(best, values.max(axis=0), out=best)
            left = left[1:] if functions is None else left[1:][(bounds[left[1:]] > best).any(axis=1)]
        return self._sign * best
