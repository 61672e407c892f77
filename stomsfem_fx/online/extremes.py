"""The outputs ``max`` and ``min``, which are not linear in u and so come from its fields."""

from collections.abc import Sequence

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.fem.loads import Extreme
from stomsfem_fx.online.fields import Piece


class FieldExtreme:
    """One such output of one load. ``pieces`` are those of its group, whose coordinates lie end to end."""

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

    def __call__(self, coordinates: Floats) -> Floats:
        """(draws, coordinates) -> (draws,)"""
        columns, best = coordinates.T, np.full(len(coordinates), -np.inf)
        for own, rows, functions in self._parts:
            values = columns[own][rows] if functions is None else functions @ columns[own]
            np.maximum(best, values.max(axis=0) if self._sign > 0 else -values.min(axis=0), out=best)
        return self._sign * best
