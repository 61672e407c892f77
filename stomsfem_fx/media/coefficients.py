"""The local KL coefficients of all patches, drawn jointly as the exact image of one global field."""

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints, digest, rounded
from stomsfem_fx.media.expansion import Expansion
from stomsfem_fx.media.fields.field import SECONDS_PER_PRODUCT, LinearMap, RandomField, batches
from stomsfem_fx.media.fields.kronecker import KroneckerField, along_axes

_MAX_MATRIX_ENTRIES = 30_000_000
"""240 MB on each rank."""
_MAX_MATRIX_SECONDS = 5
"""A longer set-up, which every run repeats, would not pay back in a short run."""
_CACHED_ENTRIES = 100_000
"""Work arrays of 800 kB stay in the processor's cache."""


class JointCoefficients:
    """The linear map from a field, or its latent variables, to the KL coefficients of all patches.

    Coefficients of different patches are correlated. Computing them all from one draw of the field, by Hou,
    Li and Zhang, equation (5), gives them their true joint law. The map from the latent variables takes the
    cheapest of three routes, which can differ tenfold and more: one small matrix for each axis, one stored
    matrix, or the fine field itself.
    """

    def __init__(self, field: RandomField, patches: Sequence[Ints], expansions: Sequence[Expansion]) -> None:
        self._field, self._patches, self._expansions = field, patches, expansions
        self.starts = np.cumsum([0] + [len(expansion.modes) for expansion in expansions])
        """Patch p's coefficients are the columns ``starts[p]`` to ``starts[p + 1]`` of each result."""
        self._count = int(self.starts[-1])

    @cached_property
    def _from_latent(self) -> LinearMap:
        if found := self._by_axes() or self._by_matrix():
            return found
        return LinearMap(self._by_fine_field, self._field.seconds + SECONDS_PER_PRODUCT * self._projection)

    @cached_property
    def _projection(self) -> int:
        """The multiply-adds that `from_field` is worth."""
        return sum(expansion.modes.size + 20 * len(expansion.volumes) for expansion in self._expansions)

    @property
    def seconds(self) -> float:
        """A rough cost of `from_latent` for one draw, from counted operations."""
        return self._from_latent.seconds

    def from_latent(self, latent: Floats) -> Floats:
        """(draws, field.size) -> (draws, coefficients), without the fine field where that is cheaper."""
        return self._from_latent.apply(latent)

    def functionals(self) -> csr_array:
        """(coefficients, cells): the matrix of `from_field`."""
        pairs = list(zip(self._patches, self._expansions, strict=True))
        lengths = np.repeat([len(cells) for cells in self._patches], np.diff(self.starts))
        values = np.concatenate([expansion.functionals().ravel() for _, expansion in pairs])
        columns = np.concatenate([np.tile(cells, len(expansion.modes)) for cells, expansion in pairs])
        return csr_array(
            (values, columns, np.r_[0, np.cumsum(lengths)]), (self._count, self._field.cell_count)
        )

    def from_field(self, fluctuation: Floats) -> Floats:
        """The coefficients of beta less its mean: (draws, cells) -> (draws, coefficients)."""
        values = np.empty((len(fluctuation), self._count))
        for patch, (cells, expansion) in enumerate(zip(self._patches, self._expansions, strict=True)):
            columns = slice(*self.starts[patch : patch + 2])
            values[:, columns] = expansion.coefficients(fluctuation.take(cells, axis=1))
        return values

    def _by_fine_field(self, latent: Floats) -> Floats:
        values = np.empty((len(latent), self._count))
        for rows in batches(len(latent), self._field.cell_count // 4):
            values[rows] = self.from_field(self._field.sample(latent[rows]))
        return values

    def _by_matrix(self) -> LinearMap | None:
        field, entries = self._field, self._count * self._field.size
        slower = SECONDS_PER_PRODUCT * (entries / 2 - self._projection) > field.seconds
        long_set_up = not field.is_local and self._count * field.seconds > _MAX_MATRIX_SECONDS
        if slower or long_set_up or entries > _MAX_MATRIX_ENTRIES:
            return None
        matrix = np.empty((self._count, field.size))
        for patch, (cells, expansion) in enumerate(zip(self._patches, self._expansions, strict=True)):
            matrix[slice(*self.starts[patch : patch + 2])] = field.adjoint(expansion.functionals(), cells)
        return LinearMap(lambda latent: latent @ matrix.T, SECONDS_PER_PRODUCT * entries / 2)

    def _by_axes(self) -> LinearMap | None:
        """Where field and KL functions are products over the axes, so is the map: one small matrix each."""
        field, expansions = self._field, self._expansions
        if not isinstance(field, KroneckerField) or field.stencil is not None or not self._count:
            return None
        if not all(expansion.axes for expansion in expansions):
            return None
        matrices, places = zip(
            *(self._axis_matrix(field, axis) for axis in range(len(field.bases))), strict=True
        )
        shape = [matrix.shape[1] for matrix in reversed(matrices)]
        if prod(shape) > field.cell_count + 16 * self._count:
            return None
        wanted = np.ravel_multi_index(places[::-1], shape)
        scales = np.concatenate([np.sqrt(each.volumes[0] / each.eigenvalues) for each in expansions])
        step = max(1, _CACHED_ENTRIES // max(prod(shape), field.size))

        def apply(latent: Floats) -> Floats:
            values = np.empty((len(latent), self._count))
            for start in range(0, len(latent), step):
                part = values[start : start + step]
                products = along_axes(field.coefficients(latent[start : start + step]), matrices)
                products.reshape(len(part), -1).take(wanted, axis=1, out=part, mode="clip")
                part *= scales
            return values

        return LinearMap(apply, SECONDS_PER_PRODUCT * (50 * prod(shape) + 20 * field.size))

    def _axis_matrix(self, field: KroneckerField, axis: int) -> tuple[Floats, Ints]:
        """The field's basis against each distinct factor on this axis, and each coefficient's column."""
        columns: list[Floats] = []
        by_factor: dict[tuple[bytes, str], int] = {}
        by_patch: dict[tuple[bytes, int], Ints] = {}
        places = []
        for cells, expansion in zip(self._patches, self._expansions, strict=True):
            factors = expansion.axes[axis]
            index = field.grid.index[axis, cells[factors.cells]]
            if (key := (index.tobytes(), id(expansion))) not in by_patch:
                numbers = []
                for vector in factors.vectors:
                    numbers.append(
                        by_factor.setdefault((key[0], digest(rounded(vector, 1e-9))), len(columns))
                    )
                    if numbers[-1] == len(columns):
                        columns.append(field.bases[axis][:, index] @ vector)
                by_patch[key] = np.array(numbers)[factors.of_term]
            places.append(by_patch[key])
        return np.column_stack(columns), np.concatenate(places)
