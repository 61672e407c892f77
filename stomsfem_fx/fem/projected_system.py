"""The equation on a fixed set of functions, with one coefficient for each piece of the mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array, diags_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.fine_matrix import numbering
from stomsfem_fx.fem.fine_solver import elimination_order
from stomsfem_fx.fem.loads import Load
from stomsfem_fx.geometry.facets import cells_touching
from stomsfem_fx.linalg import BatchedSolver


@dataclass(frozen=True, eq=False)
class MeanForm:
    """A coarse model whose basis is fixed, and whose coefficient is a power mean on each block.

    The core then builds and solves all blocks at once, which pays when they are many and small.
    """

    functions: csr_array
    """Columns (nodes, free unknowns). They vanish at the Dirichlet nodes, and add up to 1 at all others."""
    sizes: Floats
    """On each cell, the scalar part of ``scale``, which is averaged together with kappa."""
    power: float
    """1 is the arithmetic mean, 0 the geometric and -1 the harmonic."""
    factor: float = 1.0
    """It multiplies every mean."""
    ridge: float = 0.0
    """Each link between two functions is strengthened by this share, in case they are dependent."""


class ProjectedSystem:
    """Solves P' A(k) (P x + lift) = P' f, where A(k) is A0 plus each piece's matrix times its k.

    Without a ``form``, P holds the free nodes' own functions and the pieces are the cells: that is the fine
    model. With one, the pieces are the blocks that ``labels`` gives. The loads share their Dirichlet nodes.
    Only the fine model can have an A0. Its matrix takes A0 as one more piece, whose k is 1.
    """

    def __init__(
        self,
        fem: Discretisation,
        loads: Sequence[Load],
        form: MeanForm | None = None,
        labels: Ints | None = None,
    ) -> None:
        mesh, held = fem.mesh, loads[0].dirichlet_nodes
        if form is not None:
            fem.operator.refuse_fixed_part("an averaged model")
        self._fem = fem
        self._labels = np.arange(len(mesh.cells)) if labels is None else labels
        self._sizes = np.ones(len(mesh.cells)) if form is None else form.sizes
        is_held = numbering(held, len(mesh.points)) >= 0
        self._rim = cells_touching(mesh.cells, is_held)
        free = np.flatnonzero(~is_held)
        self.functions = (
            form.functions if form else diags_array(np.ones(len(is_held))).tocsc()[:, free].tocsr()
        )
        """P, of shape (nodes, unknowns)."""
        self.solver = self._on_functions(form) if form else self._on_nodes(free)
        """The solver of P' A(k) P."""
        self.lifts = np.empty((len(loads), len(mesh.points)))
        """For each load, a fine function that meets its Dirichlet data: u = lift + P x."""
        self._parts = []
        for lift, load in zip(self.lifts, loads, strict=True):
            lift[:] = offset = fem.operator.null_part(load.dirichlet_values).item()
            lift[held] = load.dirichlet_values
            self._parts.append(_LoadPart(self, load, lift, offset))

    def solve(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """x as (draws, loads, unknowns) and the outputs as (draws, loads, outputs), for k (draws, pieces)."""
        rhs = np.stack([part.rhs(coefficients) for part in self._parts], axis=1)
        if self._fem.operator.fixed is not None:
            coefficients = np.column_stack([coefficients, np.ones(len(coefficients))])
        x = self.solver.solve(coefficients, rhs)
        outputs = [part.outputs(coefficients, x[:, number]) for number, part in enumerate(self._parts)]
        return x, np.stack(outputs, axis=1)

    def _matrices(self, cells: Ints) -> Floats:
        return self._fem.operator.stiffness(cells) / self._sizes[cells, None, None]

    def _applied(self, vector: Floats) -> csr_array:
        """(pieces, nodes): each piece's matrix times a vector that vanishes off the Dirichlet nodes."""
        vertices = self._fem.mesh.cells[self._rim]
        products = np.einsum("cij,cj->ci", self._matrices(self._rim), vector[vertices])
        places = self._labels[self._rim].repeat(vertices.shape[1]), vertices.ravel()
        return csr_array((products.ravel(), places), shape=(self._labels.max() + 1, len(vector)))

    def _on_nodes(self, free: Ints) -> BatchedSolver:
        mesh = self._fem.mesh
        corners = numbering(free, len(mesh.points))[mesh.cells]
        terms = _lower_terms(corners, self._matrices(np.arange(len(corners))))
        if (fixed := self._fem.operator.fixed) is not None:
            rows, columns, _, weights = _lower_terms(corners[fixed.cells], fixed.matrices)
            more = rows, columns, np.full(len(rows), len(corners)), weights
            terms = tuple(np.concatenate(pair) for pair in zip(terms, more, strict=True))
        rows, columns, pieces, weights = terms
        order = elimination_order(mesh, free)
        return BatchedSolver(len(free), rows, columns, pieces, weights, True, order, self._fem.solvers.fine)

    def _on_functions(self, form: MeanForm) -> BatchedSolver:
        """Each block gets its own copy of its nodes and functions, so one product gives all matrices."""
        mesh, size = self._fem.mesh, form.functions.shape[1]
        nodes, corners = len(mesh.points), mesh.cells.shape[1]
        copies, local = _numbered(self._labels[:, None].astype(np.int64) * nodes + mesh.cells)
        places = local.repeat(corners, axis=1).ravel(), np.tile(local, corners).ravel()
        matrix = csr_array((self._matrices(np.arange(len(local))).ravel(), places))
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
    """One load's right-hand side and outputs, as sparse maps of the coefficients and of x."""

    def __init__(self, system: ProjectedSystem, load: Load, lift: Floats, offset: float) -> None:
        fem, functions, held = system._fem, system.functions, load.dirichlet_nodes
        source = load.rhs.vector(fem) - fem.operator.apply_fixed(lift[None])[0]
        self._source = source @ functions
        self._pieces = np.unique(system._labels[system._rim])
        self._pull = system._applied(lift - offset)[self._pieces] @ functions
        self._constants = np.array([output.constant for output in load.outputs], dtype=float)
        weights = np.zeros((len(load.outputs), functions.shape[1]))
        self._fluxes = {}
        for column, output in enumerate(load.outputs):
            if output.functional is not None:
                vector = output.functional.vector(fem)
                weights[column] = vector @ functions
                self._constants[column] += vector @ lift
            if output.flux_weights is not None:
                test = np.zeros(len(lift))
                test[held] = output.flux_weights
                rows = system._applied(test)[self._pieces]
                self._constants[column] += test @ source
                weights[column] -= fem.operator.apply_fixed(test[None])[0] @ functions
                self._fluxes[column] = rows @ functions, rows @ (lift - offset)
        self._weights = csr_array(weights)

    def rhs(self, coefficients: Floats) -> Floats:
        return self._source - coefficients[:, self._pieces] @ self._pull

    def outputs(self, coefficients: Floats, x: Floats) -> Floats:
        columns = np.ascontiguousarray(x.T)
        outputs = self._constants + (self._weights @ columns).T
        for column, (of_x, of_lift) in self._fluxes.items():
            outputs[:, column] -= np.vecdot(coefficients[:, self._pieces], (of_x @ columns).T + of_lift)
        return outputs
