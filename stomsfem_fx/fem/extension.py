"""The local problem of MsFEM and GMsFEM: kappa-harmonic extensions of fixed boundary values."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints, digest, rounded
from stomsfem_fx.fem.cell_problem import OnPatch, positions
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.local_problem import LocalProblem, LocalSystem
from stomsfem_fx.linalg import ElementSystem

type Lazy[T] = T | Callable[[], T]
type Edges = tuple[Ints, Ints, Floats, Ints]

_NOISE = 1e-9


def _value[T](lazy: Lazy[T]) -> T:
    return lazy() if callable(lazy) else lazy


class ExtensionProblem(OnPatch, LocalProblem):
    """Psi solves the cell problems on ``patch``; the basis is Psi on ``block``, and the matrix test' A basis.

    Cells are sorted, and cells and nodes have their fine numbers. All arguments but ``patch`` and ``block``
    may be functions without arguments, which are called when first needed and again after `release`.

    - ``boundary`` (fixed, columns): values at the ``fixed`` nodes, in their order.
    - ``sources`` (patch nodes, particular solutions): nodal loads, solved with zero boundary values.
    - ``corners``: the extensions are recombined so that they are the identity at these nodes.
    - ``test`` (block nodes, rows): fixed test functions. None: the basis itself.
    - ``edges`` (node pairs, the cell of each, the weight of each, anchor nodes): oscillatory boundary values.
      ``boundary`` holds at the anchors, and the other nodes of the pairs solve the graph Laplacian
      with conductances weight * kappa[cell].
    """

    def __init__(
        self,
        fem: Discretisation,
        patch: Ints,
        fixed: Lazy[Ints],
        boundary: Lazy[Floats],
        *,
        block: Ints | None = None,
        sources: Lazy[Floats | None] = None,
        corners: Lazy[Ints | None] = None,
        test: Lazy[Floats | None] = None,
        edges: Lazy[Edges | None] = None,
    ) -> None:
        self.fem, self.patch = fem, patch
        self.block = patch if block is None else block
        self._fixed, self._boundary, self._sources = fixed, boundary, sources
        self._corners, self._test, self._edges = corners, test, edges
        self._fingerprint: str | None = None

    @cached_property
    def fixed(self) -> Ints:
        return _value(self._fixed)

    @cached_property
    def boundary(self) -> Floats:
        return np.ascontiguousarray(_value(self._boundary), float)

    @cached_property
    def sources(self) -> Floats:
        sources = _value(self._sources)
        return np.zeros((len(self.nodes), 0)) if sources is None else np.ascontiguousarray(sources, float)

    @cached_property
    def corners(self) -> Ints | None:
        return _value(self._corners)

    @cached_property
    def test(self) -> Floats | None:  # type: ignore[override]
        return _value(self._test)

    @cached_property
    def edges(self) -> Edges | None:
        return _value(self._edges)

    @cached_property
    def block_cells(self) -> Ints:
        """The block's cells, as indices into the patch's."""
        return positions(self.patch, self.block, "cells of the block")

    @cached_property
    def block_nodes(self) -> Ints:
        """The block's nodes, as indices into the patch's."""
        used = np.zeros(len(self.nodes), bool)
        used[self._numbering[1][self.block_cells]] = True
        return np.flatnonzero(used)

    @cached_property
    def corner_rows(self) -> Ints | None:
        """The corners, as indices into the block's nodes."""
        return (
            None if self.corners is None else positions(self.nodes[self.block_nodes], self.corners, "corners")
        )

    @cached_property
    def system(self) -> ElementSystem:
        """The cell problems in the patch's own numbering, with results on the block."""
        part = None if len(self.block) == len(self.patch) else self.block_cells
        fixed = positions(self.nodes, self.fixed, "fixed nodes")
        return ElementSystem(
            self._numbering[1], self.fem.stiffness(self.patch), fixed, part, self.fem.solvers.cell
        )

    @cached_property
    def _graph(self) -> tuple[Ints, Ints, Floats, Ints, Ints] | None:
        """Pairs in their own numbering, their patch cells and weights, anchors, rows of ``boundary``."""
        if self.edges is None or len(self.edges[0]) == 0:
            return None
        pairs, cells, weights, anchors = self.edges
        nodes, local = np.unique(pairs, return_inverse=True)
        order = np.argsort(self.fixed)
        rows = order[positions(self.fixed[order], nodes, "nodes of the edges")]
        cells = positions(self.patch, cells, "cells of the edges")
        return (
            local.reshape(-1, 2),
            cells,
            np.asarray(weights, float),
            np.flatnonzero(np.isin(nodes, anchors)),
            rows,
        )

    @cached_property
    def edge_system(self) -> tuple[ElementSystem, Ints, Ints] | None:
        """The graph Laplacian, each edge's patch cell, and each of its nodes' rows of ``boundary``."""
        if self._graph is None:
            return None
        pairs, cells, weights, anchors, rows = self._graph
        matrices = weights[:, None, None] * np.array([[1, -1], [-1, 1]])
        return ElementSystem(pairs, matrices, anchors, None, self.fem.solvers.cell), cells, rows

    def boundary_values(self, kappa: Floats) -> Floats:
        """(fixed, columns), or (draws, fixed, columns) if they are oscillatory."""
        if self.edge_system is None:
            return self.boundary
        system, cells, rows = self.edge_system
        values = np.repeat(self.boundary[None], len(kappa), axis=0)
        values[:, rows] = system.solve(kappa[:, cells], self.boundary[rows[system.fixed]])
        return values

    def solve(self, kappa: Floats) -> LocalSystem:
        basis, matrix = self.system.project(kappa, self.boundary_values(kappa), self.sources, self.test)
        if self.corner_rows is not None:
            columns = matrix.shape[2]
            mixing = np.linalg.inv(basis[:, self.corner_rows, :columns])
            basis[:, :, :columns] = basis[:, :, :columns] @ mixing
            matrix = matrix @ mixing
            if self.test is None:
                matrix = mixing.mT @ matrix
                matrix = (matrix + matrix.mT) / 2
        return LocalSystem(matrix, basis)

    def fingerprint(self) -> str:
        if self._fingerprint is None:
            known = set(vars(self))
            indices = [np.searchsorted(self.nodes, self.fixed), self.block_cells, self.corner_rows]
            numbers = [rounded(self.boundary, _NOISE), *(rounded(load, _NOISE) for load in self.sources.T)]
            if self.test is not None:
                numbers.append(rounded(self.test, _NOISE))
            if self._graph is not None:
                pairs, cells, weights, anchors, rows = self._graph
                numbers += [pairs, cells, rounded(weights), anchors, rows]
            self._fingerprint = digest(
                self.fem.fingerprint(self.patch), self.test is None, *indices, *numbers
            )
            # Every block is asked, and most are never solved: keep nothing that was made for this.
            for name in set(vars(self)) - known:
                delattr(self, name)
        return self._fingerprint

    def norm(self, kappa: Floats) -> csr_array:
        """The block's energy, plus a mass term that prices a constant as a slope in its softest part."""
        kappa = np.ravel(kappa)[self.block_cells]
        stiffness = self.system.matrices[self.block_cells]
        volumes = self.fem.mesh.volumes[self.block]
        points = self.fem.mesh.points[self.nodes[self.block_nodes]]
        corners = self.fem.mesh.points[self.fem.mesh.cells[self.block]]
        # The energy of the coordinate functions is the trace of the conductivity times the volume.
        corners = corners - corners[:, :1]
        conductivity = kappa * (corners * (stiffness @ corners)).sum(axis=(1, 2)) / volumes
        weight = conductivity.min() / np.sum(np.ptp(points, axis=0) ** 2)
        return csr_array(self.fem.assemble(self.block, kappa) + weight * self.fem.assemble_mass(self.block))

    def release(self) -> None:
        for name in list(vars(self)):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(self, name)
