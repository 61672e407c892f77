"""The local problem of MsFEM and GMsFEM: kappa-harmonic extensions of fixed boundary values."""

from functools import cached_property

import numpy as np

from stomsfem_fx.arrays import Floats, Ints, digest, rounded
from stomsfem_fx.fem.affine_matrix import FREE, AffineMatrix
from stomsfem_fx.fem.affine_problem import AffineProblem, Equations, Lazy, value_of
from stomsfem_fx.fem.cell_problem import positions
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.local_problem import NOISE
from stomsfem_fx.linalg import ElementSystem

type Edges = tuple[Ints, Ints, Floats, Ints]


class ExtensionProblem(AffineProblem):
    """Psi solves the cell problems on ``patch``; the basis is Psi on ``block``, and the matrix test' A basis.

    These are equations (11), (12) and (15) of Hou, Li and Zhang.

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
        super().__init__(fem, patch, fixed, boundary, None, block=block, corners=corners, test=test)
        self._sources, self._edges = sources, edges
        self._fingerprint: str | None = None

    @cached_property
    def scales_with_kappa(self) -> bool:  # type: ignore[override]
        """True unless the patch has a reaction or a Robin condition."""
        return self.fem.couplings is None or bool((self.fem.elements(self.patch).owners != FREE).all())

    @cached_property
    def sources(self) -> Floats:
        """(patch nodes, particular solutions): the nodal loads."""
        sources = value_of(self._sources)
        return np.zeros((len(self.nodes), 0)) if sources is None else np.ascontiguousarray(sources, float)

    @cached_property
    def equations(self) -> Equations:
        """Loads for the particular solutions alone, and no constraints."""
        nodes, columns = len(self.nodes), self.boundary.shape[1]
        loads = AffineMatrix.constant(np.pad(self.sources, ((0, 0), (columns, 0))))
        return Equations(loads, AffineMatrix.constant(np.zeros((0, nodes))), np.zeros((0, columns)))

    @cached_property
    def edges(self) -> Edges | None:
        """The graph that gives oscillatory boundary values, if they are."""
        return value_of(self._edges)

    @cached_property
    def system(self) -> ElementSystem:
        """The cell problems in the patch's own numbering, with results on the block."""
        part = None if len(self.block) == len(self.patch) else self.block_cells
        return self._elements(part)

    @cached_property
    def _whole(self) -> ElementSystem:
        return self.system if self.system.part is None else self._elements(None)

    def _elements(self, part: Ints | None) -> ElementSystem:
        return self.fem.elements(self.patch).system(self.fixed_rows, self.fem.solvers.cell, part)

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

    def solutions(self, kappa: Floats, mixing: Floats) -> Floats:
        return self._whole.solve(kappa, self.boundary_values(kappa) @ mixing, self.sources)

    def responses(self, kappa: Floats, loads: Floats, targets: Floats | None = None) -> Floats:
        return self._whole.solve(kappa, np.zeros((len(self.fixed), 0)), loads)

    def extensions(self, kappa: Floats, boundary: Floats) -> Floats:
        """(draws, nodes, k): the kappa-harmonic extensions of other (fixed, k) boundary values."""
        return self._whole.solve(kappa, boundary)

    def flops(self) -> float:
        return self.system.flops(self.boundary.shape[1] + self.sources.shape[1])

    def _project(self, kappa: Floats) -> tuple[Floats, Floats]:
        return self.system.project(kappa, self.boundary_values(kappa), self.sources, self.test)

    def fingerprint(self) -> str:
        if self._fingerprint is None:
            known = set(vars(self))
            indices = [np.searchsorted(self.nodes, self.fixed), self.block_cells, self.corner_rows]
            numbers = [rounded(self.boundary, NOISE), *(rounded(load, NOISE) for load in self.sources.T)]
            if self.test is not None:
                numbers.append(rounded(self.test, NOISE))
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
