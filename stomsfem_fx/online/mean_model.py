"""A coarse model with one averaged coefficient on each block, evaluated for all blocks at once."""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np
from scipy.sparse import block_diag, csr_array, triu

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem import Discretisation, Load, MeanForm, work
from stomsfem_fx.fem.projected_system import ProjectedSystem
from stomsfem_fx.geometry import Blocks
from stomsfem_fx.interfaces import Evaluation, Parametrization
from stomsfem_fx.linalg import LANES
from stomsfem_fx.media import Draws, power_means
from stomsfem_fx.media.checked import checked_kappa
from stomsfem_fx.media.load_variables import split

_BATCH_VALUES = 1 << 20
"""8 MB, so that a batch stays in the shared cache."""


class SparseFields:
    """A `FieldSpace`: the fields of all loads, end to end, are a sparse matrix times the coordinates."""

    def __init__(self, matrix: csr_array, loads: int) -> None:
        self._matrix, self._loads = matrix, loads
        self.size = matrix.shape[1]
        self._pairs = triu(abs(matrix).T @ abs(matrix)).tocoo().coords

    def expand(self, coordinates: Floats) -> Floats:
        return (coordinates @ self._matrix.T).reshape(
            len(coordinates), self._loads, self._matrix.shape[0] // self._loads
        )

    def at(self, places: Ints) -> csr_array:
        return self._matrix[places]

    def gram(self, coordinates: Floats) -> Floats:
        """Only functions that overlap meet in a variance."""
        rows = np.ascontiguousarray(coordinates.T)
        return np.vecdot(rows[self._pairs[0]], rows[self._pairs[1]])

    def squares(self, gram: Floats) -> Floats:
        first, second = self._pairs
        upper = csr_array((np.where(first == second, gram, 2 * gram), self._pairs), shape=(self.size,) * 2)
        return ((self._matrix @ upper) * self._matrix).sum(axis=1).reshape(self._loads, -1)


class MeanModel:
    """A `Level`. ``forms`` has one entry for each group of loads: their numbers, and the `MeanForm`."""

    name = "averaging"

    def __init__(
        self,
        fem: Discretisation,
        blocks: Blocks,
        loads: Sequence[Load],
        forms: Sequence[tuple[Sequence[int], MeanForm]],
        parametrization: Parametrization,
        kappa_seconds: float,
        variables: int,
    ) -> None:
        """``variables`` is the number of the loads'."""
        self._variables = variables
        volumes, form = fem.mesh.volumes, forms[0][1]
        self._parametrization, self._sizes, self._power = parametrization, form.sizes, form.power
        self._factor, (labels, self._is_resolved) = form.factor, form.pieces(blocks.labels)
        self._shares = csr_array(
            (volumes / np.bincount(labels, volumes)[labels], (labels, np.arange(len(volumes))))
        )
        self._systems = [
            ProjectedSystem(fem, [loads[index] for index in group], own, labels) for group, own in forms
        ]
        self._order = np.argsort(np.concatenate([group for group, _ in forms]))
        by_load = [functions for own in self._systems for functions in own.fields]
        self.fields = SparseFields(csr_array(block_diag([by_load[i] for i in self._order])), len(loads))
        self.unknowns = max(system.solver.size for system in self._systems)

        self._linear = parametrization.log_means(self._shares) if form.power == 0 else None
        self._log_sizes = self._shares @ np.log(form.sizes)
        width, drawing = len(volumes), kappa_seconds + work.ELEMENTWISE * len(volumes)
        if self._linear:
            width, drawing = len(self._linear[0]), self._linear[1].seconds + work.drawing(self._linear[0])
        self.batch = LANES * int(np.clip(_BATCH_VALUES // (LANES * (width + 5 * self.fields.size)), 1, 32))
        self.work = drawing + sum(work.in_lanes(own.solver, len(own.fields)) for own in self._systems)

    def evaluate(self, draws: Draws, fields: bool = False) -> Evaluation:
        variables = split(draws, self._variables)[1]
        if self._linear is None:
            return self._solve(self._means(draws.in_runs(self._parametrization.kappa)), variables, fields)
        laws, log_means = self._linear
        means = np.exp(log_means.apply(laws.values_of(draws)) + self._log_sizes)
        return self._solve(means, variables, fields)

    def through_cells(self) -> Self:
        """The same model without the short cut of `Parametrization.log_means`."""
        if self._linear is None:
            return self
        exact = copy(self)
        exact._linear = None
        return exact

    def times(self, factor: float) -> Self:
        """The model with every mean multiplied by this."""
        scaled = copy(self)
        scaled._factor = factor * self._factor
        return scaled

    def at_kappa(self, kappa: Floats, fields: bool = False) -> Evaluation:
        """With the loads' variables at their means."""
        return self._solve(self._means(kappa), kappa[:, :0], fields)

    def _means(self, kappa: Floats) -> Floats:
        return power_means(checked_kappa(kappa) * self._sizes, self._shares, self._power)

    def _solve(self, means: Floats, variables: Floats, fields: bool) -> Evaluation:
        means = np.multiply(checked_kappa(means), np.where(self._is_resolved, 1, self._factor), order="C")
        solutions, outputs = zip(*(system.solve(means, variables) for system in self._systems), strict=True)
        table = np.concatenate(outputs, axis=1)[:, self._order].reshape(len(means), -1)
        if not fields:
            return Evaluation(table)
        by_load = [own for group in solutions for own in group]
        return Evaluation(table, np.hstack([by_load[index] for index in self._order]))
