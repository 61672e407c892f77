"""The fixed unknowns, which hold Dirichlet data exactly."""

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
from scipy.sparse import csc_array

from stomsfem_fx.fem import Load
from stomsfem_fx.interfaces import Floats, Ints

_ROUND_OFF = 1e-13
"""A remainder below this share of the data is noise, and gets no unknown."""


class DirichletTraces:
    """On each piece of the Dirichlet set: a constant, and what each vector of ``data`` adds to it.

    Data that are constant on each piece thus change no block's local problem.
    """

    def __init__(self, pieces: Ints, data: Iterable[Floats]) -> None:
        sizes = np.bincount(pieces)
        shapes = [np.ones(len(pieces))]
        for values in data:
            rest = np.array(values, dtype=float)
            for shape in 2 * shapes:  # twice, as one pass of Gram-Schmidt leaves small remainders skew
                rest -= shape * (np.bincount(pieces, shape * rest) / sizes)[pieces]
            size = np.sqrt(np.bincount(pieces, rest**2) / sizes)
            size[size <= _ROUND_OFF * np.abs(values).max()] = np.inf
            if np.isfinite(size).any():
                shapes.append(rest / size[pieces])
        nodes, which = np.nonzero(table := np.column_stack(shapes))
        used, columns = np.unique(pieces[nodes] * len(shapes) + which, return_inverse=True)
        self.matrix = csc_array((table[nodes, which], (nodes, columns)), shape=(len(pieces), len(used)))
        """(Dirichlet nodes, fixed unknowns), with orthogonal columns."""
        self._squares = sizes[used // len(shapes)]

    @classmethod
    def for_loads(cls, pieces: Ints, loads: Sequence[Load]) -> Self:
        """Traces that hold these loads' Dirichlet data, and the weights of their flux outputs.

        Where ``pieces`` covers fewer than all Dirichlet nodes, it is for the last, as terminals are.
        """
        fluxes = [out.flux_weights for load in loads for out in load.outputs if out.flux_weights is not None]
        data = [*fluxes, *(load.dirichlet_values for load in loads)]
        return cls(pieces, [values[-len(pieces) :] for values in data])

    def lift(self, values: Floats) -> Floats:
        """([loads,] Dirichlet nodes) -> ([loads,] fixed unknowns)"""
        return values @ self.matrix / self._squares
