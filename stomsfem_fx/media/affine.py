"""Media whose beta is a sum of fixed shapes times independent variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.media.fields.field import MatrixField
from stomsfem_fx.media.laws import Laws
from stomsfem_fx.media.medium import Medium


@dataclass(frozen=True, eq=False)
class AffineMedium(Medium):
    """A medium with beta = base + values @ modes, as in Hou, Li and Zhang, equation (8).

    Each mode is a fixed shape, which one independent variable multiplies. With no variables the medium is
    deterministic.
    """

    laws: Laws
    """The laws of the variables."""
    names: Sequence[str]
    """The name of each variable."""
    modes: csr_array
    """The shape that each variable multiplies: (variables, cells)."""

    @property
    def description(self) -> str:
        """One line for users."""
        count = len(self.laws)
        return f"affine, {count:,} variable{'s' * (count > 1)}" if count else "deterministic"

    @cached_property
    def mean(self) -> Floats:
        """The mean of beta: (cells,)."""
        return self.base + self.laws.mean @ self.modes

    @cached_property
    def deviations(self) -> Floats:
        """The variables' standard deviations."""
        return np.sqrt(np.maximum(self.laws.variance, 0)) * (self.laws.width > 0)

    @cached_property
    def field(self) -> MatrixField:
        """Its latent variables are the medium's own, less their means, over their deviations."""
        return MatrixField(csc_array(self._by_cell * self.deviations[:, None]), "given modes")

    def beta(self, values: Floats) -> Floats:
        """beta for these values of the variables: (draws, variables) -> (draws, cells)."""
        return np.add(values @ self._by_cell, self.base, order="C")

    def modes_on(self, cells: Ints) -> tuple[Ints, Floats]:
        """The variables that touch these cells, and their shapes there: (variables, cells)."""
        places, owners = self._entries_on(cells)
        touching = self._by_cell.indices[places]
        variables = np.unique(touching)
        shapes = np.zeros((len(variables), len(cells)))
        shapes[np.searchsorted(variables, touching), owners] = self._by_cell.data[places]
        return variables, shapes

    def variables_on(self, cells: Ints) -> Ints:
        """The variables that touch these cells, in order."""
        return np.unique(self._by_cell.indices[self._entries_on(cells)[0]])

    def _entries_on(self, cells: Ints) -> tuple[Ints, Ints]:
        """The stored entries of these columns, and whose each is. SciPy's indexing passes over all cells."""
        starts, stops = self._by_cell.indptr[cells], self._by_cell.indptr[cells + 1]
        owners = np.repeat(np.arange(len(cells)), stops - starts)
        return np.arange(len(owners)) + (stops - np.cumsum(stops - starts))[owners], owners

    @cached_property
    def _by_cell(self) -> csc_array:
        return self.modes.tocsc()

    def _random_part(self) -> tuple[object, ...]:
        laws, modes = self.laws, self.modes
        parameters = laws.gaussian, laws.logarithmic, laws.centre, laws.width
        cuts = (laws.lowest, laws.highest) if laws.truncated.any() else ()
        return *parameters, *cuts, modes.indptr, modes.indices, modes.data
