"""Element matrices of a mesh, and their assembly on any set of its cells."""

from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import coo_array, csr_array

from stomsfem_fx.arrays import Floats, Ints, digest, rounded
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.affine_matrix import FREE
from stomsfem_fx.fem.couplings import Couplings, SharedMatrices
from stomsfem_fx.fem.elements import PatchElements
from stomsfem_fx.fem.forms import element_matrices
from stomsfem_fx.fem.operator import Operator
from stomsfem_fx.fem.shapes import Shapes, find_shapes
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.linalg import Solvers

# The last numbering is remembered only for sets of a block's size: that of a whole mesh would waste memory.
_MOST_CELLS_REMEMBERED = 2**18


class Discretisation:
    """First-order Lagrange elements for -div(kappa scale grad u), with kappa constant on each cell.

    ``scale`` is (cells,), (cells, dim) or (cells, dim, dim). Nothing is computed until it is needed,
    and nothing is collective.

    A load with a reaction, Robin conditions or wells is solved on a `coupled` copy, whose nodes include
    terminals. `elements` and `assemble` then hold all terms. `stiffness` and `unit_stiffness` are for methods
    that know diffusion alone, and raise `InputError` for cells that have more.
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
        self.couplings: Couplings | None = None
        """The terminals and periodic sides, if there are any."""
        self._coupled: dict[str, Self] = {}

    def coupled(self, couplings: Couplings | None) -> Self:
        """The same elements with these terminals and periodic sides. For a load's own, see `Load.on`."""
        if couplings is None or (self.couplings and self.couplings.key == couplings.key):
            return self
        if couplings.key not in self._coupled:
            _ = self._terms, self._integrals  # made first, so that all copies share them
            own = self._coupled[couplings.key] = copy(self)
            own.couplings, own._coupled, own._last_numbering = couplings, {}, None
            for name in ("operator", "points", "unity"):
                vars(own).pop(name, None)
        return self._coupled[couplings.key]

    @cached_property
    def points(self) -> Floats:
        """(nodes, dim): the mesh's nodes, and then the terminals."""
        return np.vstack([self.mesh.points, self.couplings.points]) if self.couplings else self.mesh.points

    @cached_property
    def unity(self) -> Floats:
        """(nodes,): the function u = 1. It is 0 at a terminal that stands for a jump of u."""
        unity = np.ones(len(self.points))
        unity[[jump.terminal for jump in self.couplings.jumps] if self.couplings else []] = 0
        return unity

    @cached_property
    def operator(self) -> Operator:
        """A = A0 + sum over cells of kappa_c K_c, where DOLFINx has computed K_c from the UFL form."""
        return Operator(self.mesh.cells, self._terms, self.unity, self.couplings)

    def elements(self, cells: Ints) -> PatchElements:
        """The whole operator on these cells, on the nodes of `local_numbering`."""
        nodes, connectivity = self.local_numbering(cells)
        stiffness, own = self.operator.stiffness(cells), np.arange(len(cells))
        if self.couplings is None or not self._has_terminals(cells):
            return PatchElements(connectivity, stiffness, own, own)
        joined, varying, fixed = self.couplings.on_cells(cells, self.mesh.cells[cells], stiffness)
        more = np.flatnonzero(fixed.any(axis=(1, 2)))
        owners, belongs = np.r_[own, np.full(len(more), FREE)], np.r_[own, more]
        return PatchElements(
            nodes.searchsorted(joined)[belongs], np.vstack([varying, fixed[more]]), owners, belongs
        )

    def stiffness(self, cells: Ints) -> Floats:
        """The element matrices of these cells for kappa = 1, (n, k, k)."""
        self._require_pure_diffusion(cells)
        return self.operator.stiffness(cells)

    def unit_stiffness(self, cells: Ints) -> Floats:
        """The matrices that the entries of a symmetric conductivity multiply, (dim, dim, n, k, k)."""
        self._require_pure_diffusion(cells)
        return self._unit_matrices.take(self._shapes.of_cell[cells], axis=2)

    def mass(self, cells: Ints) -> Floats:
        """The element mass matrices of these cells, (n, k, k)."""
        return self._mass.take(self._shapes.of_cell[cells], axis=0)

    def weighted_mass(self, cells: Ints, weights: Floats) -> SharedMatrices:
        """`mass` times a weight for each of the cells, without a copy for each."""
        return SharedMatrices(self._mass, self._shapes.of_cell[cells], weights)

    def integrals(self, cells: Ints) -> Floats:
        """The integral of each shape function over its cell, (n, k)."""
        return self._integrals.take(self._shapes.of_cell[cells], axis=0)

    def fingerprint(self, cells: Ints) -> str:
        """A hash that is equal for translated sets of cells with the same local numbering and terms."""
        connectivity = self.local_numbering(cells)[1]
        shapes = self._shapes.of_cell[cells] if len(self._shapes.corners) > 1 else None
        scale = self.scale[cells]
        if (scale == scale[:1]).all():
            scale = scale[:1]
        key = digest(self._shapes_digest, connectivity, shapes, rounded(scale))
        if not self._has_terminals(cells):
            return key
        joined, matrices, _, belongs = self.elements(cells)
        parts = np.split(matrices, [len(cells)])
        return digest(key, joined, belongs, *(rounded(part, 1e-12) for part in parts if len(part)))

    def local_numbering(self, cells: Ints) -> tuple[Ints, Ints]:
        """The sorted nodes of these cells, terminals included, and the (n, k) cells in positions among them.

        Both are read-only.
        """
        last = self._last_numbering  # callers ask about one block many times in a row
        if last is None or not np.array_equal(last[0], cells):
            vertices = self.mesh.cells.take(cells, axis=0)
            nodes = np.sort(vertices, axis=None)
            nodes = nodes[np.diff(nodes, prepend=nodes.dtype.type(-1)) != 0]
            self._positions[nodes] = np.arange(len(nodes))
            connectivity = self._positions.take(vertices)
            if self.couplings:
                nodes = np.concatenate([nodes, self.couplings.terminals_on(cells)], dtype=nodes.dtype)
            nodes.flags.writeable = connectivity.flags.writeable = False
            last = np.array(cells), nodes, connectivity
            self._last_numbering = last if len(cells) <= _MOST_CELLS_REMEMBERED else None
        return last[1], last[2]

    def assemble(self, cells: Ints, kappa: Floats | float) -> csr_array:
        """The operator's matrix on these cells, with one kappa each, on their sorted nodes."""
        connectivity, matrices, owners, _ = self.elements(cells)
        factors = np.append(np.broadcast_to(np.ravel(kappa), len(cells)), 1.0)[owners]
        return self._summed(cells, connectivity, matrices * factors[:, None, None])

    def assemble_mass(self, cells: Ints) -> csr_array:
        """The mass matrix of these cells on their sorted nodes."""
        return self._summed(cells, self.local_numbering(cells)[1], self.mass(cells))

    def node_volumes(self, cells: Ints) -> Floats:
        """The integral over these cells of each of their nodes' shape functions. A terminal has none."""
        nodes, connectivity = self.local_numbering(cells)
        return np.bincount(connectivity.ravel(), self.integrals(cells).ravel(), len(nodes))

    def _has_terminals(self, cells: Ints) -> bool:
        return self.couplings is not None and bool(len(self.couplings.terminals_on(cells)))

    def _require_pure_diffusion(self, cells: Ints) -> None:
        if self.couplings and self._has_terminals(cells):
            terms = ", ".join(sorted(self.couplings.terms))
            raise InputError(f"this method knows diffusion alone, and cannot treat {terms}")

    def _summed(self, cells: Ints, connectivity: Ints, matrices: Floats) -> csr_array:
        size, k = len(self.local_numbering(cells)[0]), connectivity.shape[1]
        rows, columns = np.repeat(connectivity, k), np.tile(connectivity, k).ravel()
        return coo_array((matrices.ravel(), (rows, columns)), shape=(size, size)).tocsr()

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
    def _terms(self) -> list[SharedMatrices]:
        """One term for each component of the scale, or each cell's own matrix where that is less."""
        shapes, count = self._shapes, len(self.mesh.cells)
        components = _components(self.scale, self.mesh.dim)
        if len(components) == 1 or len(components) * len(shapes.corners) <= count:
            return [self._term(shapes.corners, tensor, shapes.of_cell, w) for tensor, w in components]
        tensors = self.scale if self.scale.ndim == 3 else self.scale[:, :, None] * np.eye(self.mesh.dim)
        return [self._term(shapes.corners[shapes.of_cell], tensors, np.arange(count), np.ones(count))]

    def _term(self, corners: Floats, tensors: Floats, rows: Ints, weights: Floats) -> SharedMatrices:
        matrices = element_matrices(self.mesh.cell_type, corners, tensors)
        flat = ~np.isfinite(matrices).all(axis=(1, 2))
        if flat.any():
            where = self.mesh.midpoints[np.argmax(flat[rows])].tolist()
            raise InputError(f"the cell at {where} has no volume", "mesh")
        return SharedMatrices(matrices, rows, weights)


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
