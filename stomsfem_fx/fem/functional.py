"""Linear functionals of u, kept cell by cell."""

from dataclasses import dataclass

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem.discretisation import Discretisation

_CELLS_AT_ONCE = 2**18
"""It bounds each temporary array at 16 MB, whatever the size of the mesh."""


@dataclass(frozen=True, eq=False)
class Functional:
    """The integral of ``density`` times u, plus weighted values of u at the vertices of some cells.

    Each part belongs to one cell, so it also applies to a u that jumps between blocks.
    """

    density: Floats | None = None
    """(cells,): the weight of u in the integral, constant on each cell."""
    cells: Ints | None = None
    """The cells that have `weights`, sorted and without repeats."""
    weights: Floats | None = None
    """(len(cells), vertices): the weight of u at each vertex of those cells."""
    terminals: tuple[Ints, Ints, Floats] | None = None
    """Weights of u at terminals: for each a cell that is joined to it, the terminal, and the weight."""

    def by_cell(self, fem: Discretisation, cells: Ints) -> Floats:
        """(cells, vertices): the weights that belong to each of these cells, but for the terminals'."""
        weights = np.zeros((len(cells), fem.mesh.cells.shape[1]))
        if self.density is not None and (density := self.density[cells]).any():
            weights += density[:, None] * fem.integrals(cells)
        if self.cells is not None and self.weights is not None and len(self.cells):
            found = np.minimum(np.searchsorted(self.cells, cells), len(self.cells) - 1)
            here = self.cells[found] == cells
            weights[here] += self.weights[found[here]]
        return weights

    def on_cells(self, fem: Discretisation, cells: Ints) -> Floats:
        """The part that belongs to these cells, as weights of their sorted nodes."""
        nodes, connectivity = fem.local_numbering(cells)
        total = np.zeros(len(nodes))
        if (weights := self.by_cell(fem, cells)).any():
            total += np.bincount(connectivity.ravel(), weights.ravel(), len(nodes))
        if self.terminals is not None:
            owners, terminals, weights = self._terminals_in(fem)
            here = np.isin(owners, cells)
            np.add.at(total, nodes.searchsorted(terminals[here]), weights[here])
        return total

    def vector(self, fem: Discretisation) -> Floats:
        """The weights of all nodes."""
        vertices = fem.mesh.cells
        total = np.zeros(len(fem.points))
        if self.density is not None:
            for start in range(0, len(vertices), _CELLS_AT_ONCE):
                cells = start + np.flatnonzero(self.density[start : start + _CELLS_AT_ONCE])
                if len(cells):
                    weights = self.density[cells, None] * fem.integrals(cells)
                    np.add.at(total, vertices[cells].ravel(), weights.ravel())
        if self.cells is not None and self.weights is not None:
            np.add.at(total, vertices[self.cells], self.weights)
        if self.terminals is not None:
            np.add.at(total, *self._terminals_in(fem)[1:])
        return total

    def _terminals_in(self, fem: Discretisation) -> tuple[Ints, Ints, Floats]:
        if self.terminals is None or fem.couplings is None:
            raise ValueError("the functional has weights at terminals, so it needs the elements load.on(fem)")
        return self.terminals
