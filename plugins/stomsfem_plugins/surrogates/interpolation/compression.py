"""Few fine functions that span many: the constant first, so that it is reproduced exactly."""

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array

from stomsfem_fx.interfaces import Floats

_COLUMNS_AT_ONCE = 384
_GRAM_PRECISION = 1e-8


class Span:
    """Modes that are orthonormal in ``norm`` (None: the mean product), and grow as functions are added."""

    def __init__(self, first: Floats, norm: csr_array | None) -> None:
        self.norm = norm
        self.modes: Floats = first[:, None] / np.sqrt(first @ self._apply(first))
        self._duals = self._apply(self.modes)

    def add(self, functions: Floats, tolerance: float) -> Floats:
        """Take in each column to this absolute error, and give the coordinates: (modes, columns)."""
        parts = [
            self._absorb(functions[:, start : start + _COLUMNS_AT_ONCE], tolerance)
            for start in range(0, functions.shape[1], _COLUMNS_AT_ONCE)
        ]
        coordinates = np.zeros((self.modes.shape[1], functions.shape[1]))
        for index, part in enumerate(parts):
            coordinates[: len(part), index * _COLUMNS_AT_ONCE :][:, : part.shape[1]] = part
        return coordinates

    def _absorb(self, functions: Floats, tolerance: float) -> Floats:
        """A Gram matrix resolves only a few digits, so each pass works on what the last one left."""
        coordinates = self._duals.T @ functions
        residual = functions - self.modes @ coordinates
        for _ in range(6):
            duals = self._apply(residual)
            squares = np.einsum("ij,ij->j", residual, duals)
            floor = max(tolerance**2, _GRAM_PRECISION * squares.max())
            large = np.flatnonzero(squares > floor)
            if not len(large) or self.modes.shape[1] >= len(self.modes):
                break
            factor, pivots, rank, _ = lapack.dpstrf(residual[:, large].T @ duals[:, large], tol=floor)
            if not rank:
                break
            self._append(residual[:, large[pivots[:rank] - 1]] @ _inverse_factor(factor[:rank, :rank]))
            update = self._duals.T @ residual
            residual -= self.modes @ update
            update[: len(coordinates)] += coordinates
            coordinates = update
            if floor == tolerance**2:
                break
        # At high contrast the modes are orthonormal to a few digits only; this restores the rest.
        return coordinates + self._duals.T @ residual

    def _append(self, new: Floats) -> None:
        new -= self.modes @ (self._duals.T @ new)
        duals = self._apply(new)
        factor, pivots, rank, _ = lapack.dpstrf(new.T @ duals, tol=1e-4)
        if rank:
            chosen, inverse = pivots[:rank] - 1, _inverse_factor(factor[:rank, :rank])
            self.modes = np.hstack([self.modes, new[:, chosen] @ inverse])
            self._duals = np.hstack([self._duals, duals[:, chosen] @ inverse])

    def _apply(self, functions: Floats) -> Floats:
        return functions / len(functions) if self.norm is None else self.norm @ functions


def _inverse_factor(factor: Floats) -> Floats:
    return np.triu(lapack.dtrtri(factor)[0])


def principal_modes(
    modes: Floats, coordinates: Floats, weights: Floats, error: float
) -> tuple[Floats, Floats]:
    """Proper orthogonal decomposition behind the first mode, cut where the weighted columns lose
    ``error`` in root mean square over the nodes. Gives the new modes and coordinates."""
    weighted = coordinates[1:] * weights
    rotation = np.linalg.eigh(weighted @ weighted.T)[1][:, ::-1]
    rotated, weighted = modes[:, 1:] @ rotation, rotation.T @ weighted
    shares = (rotated.T @ rotated) * (weighted @ weighted.T) / len(modes)
    lost_from = shares[::-1, ::-1].cumsum(axis=0).cumsum(axis=1).diagonal()[::-1]
    count = np.flatnonzero(lost_from > error**2).max(initial=-1) + 1
    return (
        np.hstack([modes[:, :1], rotated[:, :count]]),
        np.vstack([coordinates[:1], rotation[:, :count].T @ coordinates[1:]]),
    )
