"""Element matrices of a mesh, and their assembly on any set of its cells."""

from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import coo_array, csr_array

from stomsfem_fx.arrays import Floats, Ints, digest, rounded
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.forms import element_matrices
from stomsfem_fx.fem.operator import FixedPart, Operator, StiffnessTerm
from stomsfem_fx.fem.shapes import Shapes, find_shapes
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.linalg import Solvers

# The last numbering is remembered only for sets of a block's size: that of a whole mesh would waste memory.
_MOST_CELLS_REMEMBERED = 2**18


class Discretisation:
    """First-order Lagrange elements for -div(kappa scale grad u), with kappa constant on each cell.

    ``scale`` is (cells,), (cells, dim) or (cells, dim, dim). Nothing is computed until it is needed,
    and nothing is collective.

    `operator` is the whole equation. `stiffness`, `unit_stiffness`, `assemble` and `fingerprint` are for
    methods that assume A = sum of kappa_c K_c, and raise `InputError` if the operator has an A0.
    """

    def __init__(self, mesh: Mesh, scale: Floats, solvers: Solvers | None = None) -> None:
        count, dim = len(mesh.cells), mesh.dim
        self.mesh = mesh
        """The fine mesh."""
        self.solvers = solvers or Solvers()
        """How cell, coarse and fine systems on this mesh are solved: the case's table ``solvers``."""
        self.scale = np.asarray(scale, dtype=np.float64)
        """The fixed number or tensor that multiplies kappa on each cell."""
        if self.scale.shape not in ((count,), (count, dim), (count, dim, dim)):
            raise ValueError(f"a scale of shape {self.scale.shape} does not fit {count} cells in {dim}D")
        self._last_numbering: tuple[Ints, Ints, Ints] | None = None
        self._fixed: FixedPart | None = None

    @cached_property
    def operator(self) -> Operator:
        """A = A0 + sum over cells of kappa_c K_c, where DOLFINx has computed K_c from the UFL form."""
        return Operator(self.mesh.cells, self._terms, self._fixed)

    def plus(self, cells: Ints, matrices: Floats) -> Self:
        """A copy whose A0 also holds these symmetric, positive semidefinite element matrices, (n, k, k).

        A reaction r gives ``r[:, None, None] * fem.mass(cells)``. A facet's matrix is given on a cell that
        has the facet. A cell may be listed several times.
        """
        cells, matrices, k = np.asarray(cells), np.asarray(matrices, float), self.mesh.cells.shape[1]
        if matrices.shape != (len(cells), k, k) or ((cells < 0) | (cells >= len(self.mesh.cells))).any():
            raise ValueError(f"expected a {k} x {k} matrix for each of {len(cells)} cells of the mesh")
        if not matrices.any():
            return self
        if not np.allclose(matrices, matrices.mT, rtol=0, atol=1e-12 * abs(matrices).max()):
            raise ValueError("the matrices of A0 must be finite and symmetric")
        if self._fixed is not None:
            cells, matrices = np.append(cells, self._fixed.cells), np.vstack([matrices, self._fixed.matrices])
        distinct, places = np.unique(cells, return_inverse=True)
        summed = copy(self)
        summed._fixed = FixedPart(distinct, np.zeros((len(distinct), k, k)))
        np.add.at(summed._fixed.matrices, places, matrices)
        vars(summed).pop("operator", None)
        return summed

    def stiffness(self, cells: Ints) -> Floats:
        """The element matrices of these cells for kappa = 1, (n, k, k)."""
        self._require_pure_diffusion()
        return self.operator.stiffness(cells)

    def unit_stiffness(self, cells: Ints) -> Floats:
        """The matrices that the entries of a symmetric conductivity multiply, (dim, dim, n, k, k)."""
        self._require_pure_diffusion()
        return self._unit_matrices.take(self._shapes.of_cell[cells], axis=2)

    def mass(self, cells: Ints) -> Floats:
        """The element mass matrices of these cells, (n, k, k)."""
        return self._mass.take(self._shapes.of_cell[cells], axis=0)

    def integrals(self, cells: Ints) -> Floats:
        """The integral of each shape function over its cell, (n, k)."""
        return self._integrals.take(self._shapes.of_cell[cells], axis=0)

    def fingerprint(self, cells: Ints) -> str:
        """A hash that is equal for translated sets of cells with the same local numbering and scale."""
        self._require_pure_diffusion()
        connectivity = self.local_numbering(cells)[1]
        shapes = self._shapes.of_cell[cells] if len(self._shapes.corners) > 1 else None
        scale = self.scale[cells]
        if (scale == scale[:1]).all():
            scale = scale[:1]
        return digest(self._shapes_digest, connectivity, shapes, rounded(scale))

    def local_numbering(self, cells: Ints) -> tuple[Ints, Ints]:
        """The sorted nodes of these cells, and the (n, k) cells in positions among them. Both read-only."""
        last = self._last_numbering  # callers ask about one block many times in a row
        if last is None or not np.array_equal(last[0], cells):
            vertices = self.mesh.cells.take(cells, axis=0)
            nodes = np.sort(vertices, axis=None)
            nodes = nodes[np.diff(nodes, prepend=nodes.dtype.type(-1)) != 0]
            self._positions[nodes] = np.arange(len(nodes))
            connectivity = self._positions.take(vertices)
            nodes.flags.writeable = connectivity.flags.writeable = False
            last = np.array(cells), nodes, connectivity
            self._last_numbering = last if len(cells) <= _MOST_CELLS_REMEMBERED else None
        return last[1], last[2]

    def assemble(self, cells: Ints, kappa: Floats | float) -> csr_array:
        """The stiffness matrix of these cells, with one kappa each, on their sorted nodes."""
        return self._summed(cells, self.stiffness(cells) * np.reshape(kappa, (-1, 1, 1)))

    def assemble_mass(self, cells: Ints) -> csr_array:
        """The mass matrix of these cells on their sorted nodes."""
        return self._summed(cells, self.mass(cells))

    def _require_pure_diffusion(self) -> None:
        if self._fixed is not None:  # asked first, because making the operator compiles a form
            self.operator.refuse_fixed_part("this method")

    def _summed(self, cells: Ints, matrices: Floats) -> csr_array:
        nodes, connectivity = self.local_numbering(cells)
        k = connectivity.shape[1]
        rows, columns = np.repeat(connectivity, k), np.tile(connectivity, k).ravel()
        return coo_array((matrices.ravel(), (rows, columns)), shape=(len(nodes), len(nodes))).tocsr()

    @cached_property
    def _positions(self) -> Ints:
        return np.empty(len(self.mesh.points), dtype=np.int32)

    @cached_property
    def _shapes(self) -> Shapes:
        return find_shapes(self.mesh)

    @cached_property
    def _shapes_digest(self) -> str:
        return digest(self.mesh.cell_type, rounded(self._shapes.corners, floor=1e-12))

    @cached_property
    def _mass(self) -> Floats:
        return element_matrices(self.mesh.cell_type, self._shapes.corners, capacity=1.0)

    @cached_property
    def _unit_matrices(self) -> Floats:
        axes, arguments = np.eye(self.mesh.dim), (self.mesh.cell_type, self._shapes.corners)
        return np.array([[element_matrices(*arguments, np.outer(a, b)) for b in axes] for a in axes])

    @cached_property
    def _integrals(self) -> Floats:
        return self._mass.sum(axis=2)

    @cached_property
    def _terms(self) -> list[StiffnessTerm]:
        """One term for each component of the scale, or each cell's own matrix where that is less."""
        shapes, count = self._shapes, len(self.mesh.cells)
        components = _components(self.scale, self.mesh.dim)
        if len(components) == 1 or len(components) * len(shapes.corners) <= count:
            return [self._term(shapes.corners, tensor, shapes.of_cell, w) for tensor, w in components]
        tensors = self.scale if self.scale.ndim == 3 else self.scale[:, :, None] * np.eye(self.mesh.dim)
        return [self._term(shapes.corners[shapes.of_cell], tensors, np.arange(count), np.ones(count))]

    def _term(self, corners: Floats, tensors: Floats, rows: Ints, weights: Floats) -> StiffnessTerm:
        matrices = element_matrices(self.mesh.cell_type, corners, tensors)
        flat = ~np.isfinite(matrices).all(axis=(1, 2))
        if flat.any():
            where = self.mesh.midpoints[np.argmax(flat[rows])].tolist()
            raise InputError(f"the cell at {where} has no volume", "mesh")
        return StiffnessTerm(matrices, rows, weights)


def _components(scale: Floats, dim: int) -> list[tuple[Floats, Floats]]:
    """The scale as a sum of constant tensors, each with a weight per cell."""
    if scale.ndim == 1:
        return [(np.eye(dim), scale)]
    axes = np.eye(dim)
    if scale.ndim == 2:
        return [(np.diag(axes[i]), scale[:, i]) for i in range(dim)]
    return [
        (np.maximum(np.outer(axes[i], axes[j]), np.outer(axes[j], axes[i])), scale[:, i, j])
        for i in range(dim)
        for j in range(i + 1)
        if i == j or scale[:, i, j].any()
    ]
