"""The equation on a fixed set of functions, with one coefficient for each piece of the mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array, diags_array, hstack

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.fem.affine_matrix import FREE
from stomsfem_fx.fem.constraints import Constraints
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.loads import Load
from stomsfem_fx.linalg import BatchedSolver


@dataclass(frozen=True, eq=False)
class MeanForm:
    """A coarse model whose basis is fixed, and whose coefficient is a power mean on each block.

    The core then builds and solves all blocks at once, which pays when they are many and small.
    """

    functions: csr_array
    """Columns (nodes, free unknowns). They vanish at the Dirichlet nodes, and span 1 at all others."""
    sizes: Floats
    """On each cell, the scalar part of ``scale``, which is averaged together with kappa."""
    power: float
    """1 is the arithmetic mean, 0 the geometric and -1 the harmonic."""
    factor: float = 1.0
    """It multiplies every mean."""
    ridge: float = 0.0
    """Each link between two functions is strengthened by this share, in case they are dependent."""
    resolved: Ints | None = None
    """Cells that keep their own kappa. They stay out of their blocks' means, and ``factor`` leaves them."""

    def pieces(self, labels: Ints) -> tuple[Ints, Bools]:
        """From each cell's block to its piece; and for each piece, whether it is a resolved cell."""
        if self.resolved is None or not len(self.resolved):
            return labels, np.zeros(labels.max() + 1, bool)
        own = labels.copy()
        own[self.resolved] = labels.max() + 1 + np.arange(len(self.resolved))
        distinct, pieces = np.unique(own, return_inverse=True)
        return pieces, distinct > labels.max()


class ProjectedSystem:
    """Solves P' A(k) (P x + lift) = P' f, where A(k) is A0 plus each piece's matrix times its k.

    Without a ``form``, P holds the free nodes' own functions and the pieces are the cells: that is the fine
    model. With one, the pieces are the blocks that ``labels`` gives. A0 is one more piece, whose k is 1.
    The loads share their matrix.
    """

    def __init__(
        self,
        fem: Discretisation,
        loads: Sequence[Load],
        form: MeanForm | None = None,
        labels: Ints | None = None,
    ) -> None:
        self._fem = fem = loads[0].on(fem)
        cells = len(fem.mesh.cells)
        self._constraints = constraints = Constraints(fem, loads[0].dirichlet_nodes)
        self._labels = np.arange(cells) if labels is None else labels
        self._sizes = np.ones(cells) if form is None else form.sizes
        added, self._last = fem.operator.added, int(self._labels.max()) + 1
        is_free = added.cells == FREE
        pieces = np.where(is_free, self._last, self._labels[added.cells]).astype(np.int64)
        weights = added.weights / np.where(is_free, 1.0, self._sizes[added.cells])
        self._added = added.rows, added.columns, pieces, weights
        self._has_fixed_part = bool(is_free.any())
        numbers = constraints.numbering(constraints.free)
        nodes = np.flatnonzero(numbers >= 0)
        own = np.ones(len(nodes)), (nodes, numbers[nodes])
        self.functions = form.functions if form else csr_array(own, (len(numbers), len(constraints.free)))
        """P, of shape (nodes, unknowns)."""
        self.solver = self._on_functions(form) if form else self._on_nodes(numbers)
        """The solver of P' A(k) P."""
        self._parts = [_LoadPart(self, load) for load in loads]

    @cached_property
    def fields(self) -> list[csr_array]:
        """For each load, the (nodes of the mesh, coordinates) that give u from what `solve` finds."""
        nodes = len(self._fem.mesh.points)
        return [part.functions()[:nodes] for part in self._parts]

    def solve(self, coefficients: Floats, variables: Floats) -> tuple[list[Floats], Floats]:
        """Each load's (draws, coordinates), and the outputs as (draws, loads, outputs).

        ``coefficients`` is k as (draws, pieces), and ``variables`` is as for `Load.factors`.
        """
        if self._has_fixed_part:
            coefficients = np.column_stack([coefficients, np.ones(len(coefficients))])
        parts = [(part, part.load.factors(variables)) for part in self._parts]
        x = self.solver.solve(coefficients, np.stack([part.rhs(coefficients, own) for part, own in parts], 1))
        found = [part.results(coefficients, own, x[:, at]) for at, (part, own) in enumerate(parts)]
        return [coordinates for coordinates, _ in found], np.stack([outputs for _, outputs in found], axis=1)

    def _matrices(self, cells: Ints) -> Floats:
        return self._fem.operator.stiffness(cells) / self._sizes[cells, None, None]

    def _applied(self, vector: Floats) -> tuple[Ints, csr_array]:
        """For a vector that vanishes off the Dirichlet nodes: the pieces that feel it, and their products."""
        rim, (rows, columns, pieces, weights) = self._constraints.cells, self._added
        vertices = self._fem.mesh.cells[rim]
        products = np.einsum("cij,cj->ci", self._matrices(rim), vector[vertices])
        values = np.r_[products.ravel(), weights * vector[columns]]
        kept = values != 0
        felt, places = np.unique(
            np.r_[self._labels[rim].repeat(vertices.shape[1]), pieces][kept], return_inverse=True
        )
        nodes = np.r_[vertices.ravel(), rows][kept]
        return felt, csr_array((values[kept], (places, nodes)), shape=(len(felt), len(vector)))

    def _on_nodes(self, numbers: Ints) -> BatchedSolver:
        corners, free = numbers[self._fem.mesh.cells], self._constraints.free
        terms = _lower_terms(corners, self._matrices(np.arange(len(corners))))
        added = numbers[self._added[0]], numbers[self._added[1]], *self._added[2:]
        if (kept := (added[0] >= added[1]) & (added[1] >= 0)).any():
            terms = tuple(np.r_[own, more[kept]] for own, more in zip(terms, added, strict=True))
        rows, columns, pieces, weights = terms
        order = self._constraints.elimination_order(free)
        return BatchedSolver(len(free), rows, columns, pieces, weights, True, order, self._fem.solvers.fine)

    def _on_functions(self, form: MeanForm) -> BatchedSolver:
        """Each piece gets its own copy of its nodes and functions, so one product gives all matrices."""
        cells, (nodes, size) = self._fem.mesh.cells, form.functions.shape
        rows, columns, pieces, weights = self._added
        keys = (self._labels[:, None].astype(np.int64) * nodes + cells).ravel()
        copies, local = _numbered(np.r_[keys, pieces * nodes + rows, pieces * nodes + columns])
        rows, columns = local[len(keys) :].reshape(2, -1)
        local, corners = local[: len(keys)].reshape(cells.shape), cells.shape[1]
        places = (
            np.r_[local.repeat(corners, axis=1).ravel(), rows],
            np.r_[np.tile(local, corners).ravel(), columns],
        )
        matrix = csr_array((np.r_[self._matrices(np.arange(len(local))).ravel(), weights], places))
        values = form.functions[copies % nodes].tocoo()
        owned, columns = _numbered(copies[values.row] // nodes * size + values.col)
        functions = csr_array((values.data, (values.row, columns)), shape=(len(copies), len(owned)))
        product = functions.T.tocsr() @ (matrix @ functions)
        links = form.ridge * abs(product)
        terms = coo_array(product + diags_array(links.sum(axis=1)) - links)
        (blocks, rows), columns = np.divmod(owned[terms.row], max(size, 1)), owned[terms.col] % max(size, 1)
        return BatchedSolver(size, rows, columns, blocks, terms.data, True, solver=self._fem.solvers.coarse)


def _lower_terms(corners: Ints, matrices: Floats) -> tuple[NDArray[Any], ...]:
    """Row, column, element and value of each entry on or below the diagonal. Corners of -1 are left out."""
    element, i, j = np.nonzero((corners[:, :, None] >= corners[:, None]) & (corners[:, None] >= 0))
    return corners[element, i], corners[element, j], element, matrices[element, i, j]


def _numbered(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct keys, and each key's place among them. For keys that come in runs it beats an argsort."""
    ordered = np.sort(keys, axis=None)
    distinct = ordered[np.diff(ordered, prepend=-1) > 0]
    return distinct, distinct.searchsorted(keys).astype(np.int32)


class _LoadPart:
    """One load's right-hand side and outputs, as sparse maps of the coefficients and of x.

    The coordinates of u are x, then the factor of each component's lift, and then any constant taken out.
    """

    def __init__(self, system: ProjectedSystem, load: Load) -> None:
        fem, functions, constraints = system._fem, system.functions, system._constraints
        self.load, self._functions = load, functions
        values = np.array([own.dirichlet_values for own in load.components])
        offsets, rest = constraints.midrange(values), np.zeros((len(values), len(fem.points)))
        rest[:, constraints.nodes] = values - offsets * constraints.unity
        self._lifts = np.vstack([rest + offsets * fem.unity, *([fem.unity] if load.mean else [])])
        sources = np.array([own.rhs.vector(fem) for own in load.components])
        self._sources = sources @ functions
        self._pulls = [(pieces, rows @ functions) for pieces, rows in map(system._applied, rest)]
        self._constants = np.array([[out.constant for out in own.outputs] for own in load.components], float)
        self._mean = self._of_coordinates(load.mean.vector(fem)) if load.mean else None
        weights = np.zeros((len(load.outputs), functions.shape[1] + len(self._lifts)))
        self._fluxes, self._extremes = {}, {}
        for column, output in enumerate(load.outputs):
            if output.functional is not None:
                weights[column] = self._of_coordinates(output.functional.vector(fem))
            if output.flux_weights is not None:
                test = np.zeros(len(fem.points))
                test[constraints.nodes] = output.flux_weights
                pieces, rows = system._applied(test)
                self._constants[:, column] += sources @ test
                self._fluxes[column] = pieces, rows @ functions, rows @ rest.T
            if output.extreme is not None:
                self._extremes[column] = output.extreme, self.functions()[output.extreme.nodes]
        self._weights = csr_array(weights)

    def functions(self) -> csr_array:
        return csr_array(hstack([self._functions, self._lifts.T]))

    def rhs(self, coefficients: Floats, factors: Floats) -> Floats:
        rhs = factors @ self._sources
        for factor, (pieces, pull) in zip(factors.T, self._pulls, strict=True):
            rhs -= (factor[:, None] * coefficients[:, pieces]) @ pull
        return rhs

    def results(self, coefficients: Floats, factors: Floats, x: Floats) -> tuple[Floats, Floats]:
        """The coordinates of u, and the outputs."""
        columns, size = np.zeros((x.shape[1] + len(self._lifts), len(x))), x.shape[1]
        columns[:size], columns[size : size + factors.shape[1]] = x.T, factors.T
        if self._mean is not None:
            columns[-1] = -self._mean @ columns
        outputs = factors @ self._constants + (self._weights @ columns).T
        for column, (pieces, of_x, of_lifts) in self._fluxes.items():
            outputs[:, column] -= np.vecdot(
                coefficients[:, pieces], (of_x @ columns[:size]).T + factors @ of_lifts.T
            )
        for column, (extreme, functions) in self._extremes.items():
            outputs[:, column] = extreme.of((functions @ columns).T)
        return columns.T, outputs

    def _of_coordinates(self, weights: Floats) -> Floats:
        return np.r_[weights @ self._functions, self._lifts @ weights]
