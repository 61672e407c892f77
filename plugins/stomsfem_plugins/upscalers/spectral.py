"""The textbook generalised multiscale finite element method, written in UFL."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field
from scipy.linalg import eigh, orth
from scipy.sparse import csc_array, csr_array, hstack

from stomsfem_fx.fem import FormProblem, Patch, Symbols
from stomsfem_fx.geometry import Blocks
from stomsfem_fx.interfaces import (
    Arrays,
    Block,
    CoarseSpace,
    Floats,
    InputError,
    Ints,
    Upscaler,
    UpscalingContext,
    shared_map,
)
from stomsfem_plugins.upscalers.independent_columns import independent_columns

_ON_A_SIDE = 1e-5  # a hat function below this is zero; mesh files round their coordinates
_ROUND_OFF = 1e-13  # relative; some hundreds of machine epsilons


class Spectral(Upscaler):
    """Textbook GMsFEM: eigenfunctions of each coarse vertex's neighbourhood, times a partition of unity.

    In the mean medium, chi_i is the MsFEM function of vertex i, and the snapshots are the kappa-harmonic
    functions on the blocks around it. Among those, the lowest eigenfunctions psi of

        (kappa grad psi, grad v) = lambda (weight psi, v),   weight = sum over j of kappa |grad chi_j|^2,

    give the basis chi_i psi. See Efendiev, Galvis and Hou, "Generalized multiscale finite element methods
    (GMsFEM)", Journal of Computational Physics 251 (2013).
    """

    name = "spectral"

    eigenfunctions: int = Field(4, ge=1, strict=True, description="basis functions for each coarse vertex")
    draws: int = Field(
        16, ge=1, strict=True, description="draws whose mean is the medium of the eigenproblems"
    )
    harmonic: bool = Field(False, description="make the basis kappa-harmonic in each block, for every draw")

    def patches(self, blocks: Blocks) -> Sequence[Ints]:
        if blocks.coarse is None:
            raise InputError(
                f"spectral needs blocks that are coarse cells: {blocks.why_not_coarse}", "coarse"
            )
        return super().patches(blocks)

    def expected_columns(self, dim: int) -> float:
        return 2.0**dim * self.eigenfunctions

    def upscale(self, context: UpscalingContext) -> CoarseSpace:
        return SpectralSpace(context, self)


class SpectralSpace(CoarseSpace):
    """The free functions vanish at the Dirichlet nodes. The fixed ones, which follow them, hold the data."""

    def __init__(self, context: UpscalingContext, options: Spectral) -> None:
        from ufl import dot, grad

        assert context.blocks.coarse is not None
        self.context, self.options, self.coarse = context, options, context.blocks.coarse
        self.symbols = s = Symbols(context.fem)
        self.chi = s.nodal_field(shape=self.coarse.cells.shape[1:])
        self.a = dot(s.conductivity * grad(s.u), grad(s.v)) * s.dx
        self.m = sum(dot(s.conductivity * grad(chi), grad(chi)) for chi in self.chi) * s.u * s.v * s.dx
        self.mean = sum(map(context.draw_kappa, range(options.draws)), np.zeros(1)) / options.draws
        self.held = np.isin(np.arange(len(context.fem.mesh.points)), context.dirichlet_nodes)

        self.partition = shared_map(context.comm, self._partition_of_unity, [1] * len(context.blocks))
        parts = zip(*shared_map(context.comm, self._vertex, [1] * len(self.coarse.points)), strict=True)
        first, further, fixed, duals = (hstack(part, "csc") for part in parts)
        if (stored := context.stored) is not None:
            further = csc_array((stored["data"], stored["indices"], stored["indptr"]), tuple(stored["shape"]))
        else:
            on_rims = context.blocks.incidence.sum(axis=0) > 1
            on_rims[context.fem.mesh.boundary_facets] = True
            further = further[:, independent_columns(further[on_rims] if options.harmonic else further)]
        self.further, self.duals = further, duals[context.dirichlet_nodes]
        self.functions = hstack([first, further, fixed], "csr")
        self.size = self.functions.shape[1]
        self.fixed = np.arange(self.size - fixed.shape[1], self.size)

    def _partition_of_unity(self, block: int) -> tuple[Floats, csr_array]:
        """The block's chi, (nodes, corners), and its weighted mass matrix."""
        patch = Patch(self.symbols, self.context.blocks.cells(block))
        hats = self.coarse.shape_values(block, self.context.fem.mesh.points[patch.rim])
        hats[hats < _ON_A_SIDE] = 0
        problem = FormProblem(patch, self.a, fixed=patch.rim, boundary=hats / hats.sum(axis=1, keepdims=True))
        chi = problem.solve(self.mean[None, patch.cells]).basis[0]
        return chi, patch.assemble(self.m, self.mean[patch.cells], {self.chi: chi})

    def _vertex(self, vertex: int) -> list[csc_array]:
        """On the fine nodes: chi itself if it is free, chi psi, the fixed functions, and their duals."""
        blocks, corners = np.nonzero(self.coarse.cells == vertex)
        patch = Patch(self.symbols, self.context.blocks.cells_of(blocks))
        nodes, kappa = patch.nodes, self.mean[None, patch.cells]
        rows = [np.searchsorted(nodes, self.context.blocks.nodes(block)) for block in blocks]
        chi = np.zeros((len(nodes), 1))
        for block, corner, own in zip(blocks, corners, rows, strict=True):
            chi[own, 0] = self.partition[block][0][:, corner]
        held, centre = self.held[nodes] & (chi[:, 0] != 0), nodes == self.coarse.fine_nodes[vertex]

        psi = extensions = duals = np.zeros((len(nodes), 0))
        rim = np.union1d(patch.rim, nodes[held])
        deltas = np.eye(len(rim))[:, ~np.isin(rim, nodes[held])]
        count = min(self.options.eigenfunctions - int(held[centre][0]), deltas.shape[1])
        if self.context.stored is None and count > (not held.any()):
            problem = FormProblem(patch, self.a, fixed=rim, boundary=deltas)
            (stiffness,), (snapshots,) = problem.solve(kappa)
            masses = (self.partition[block][1] for block in blocks)
            mass = sum(snapshots[own].T @ (m @ snapshots[own]) for own, m in zip(rows, masses, strict=True))
            psi = snapshots @ eigh(stiffness, mass, subset_by_index=[0, count - 1])[1]
            # Without Dirichlet nodes the first is the constant. The others may as well vanish at the vertex.
            psi = psi if held.any() else psi[:, 1:] - psi[centre, 1:]
        if held.any():
            shapes = self._dirichlet_shapes(nodes[held])
            extensions = FormProblem(patch, self.a, fixed=nodes[held], boundary=shapes).solve(kappa).basis[0]
            extensions[:, 0], duals = 1, np.zeros_like(extensions)
            duals[held] = np.linalg.pinv(shapes).T
        spread = csc_array(
            (np.ones(len(nodes)), nodes, np.arange(len(nodes) + 1)), (len(self.held), len(nodes))
        )
        psi /= abs(psi).max(axis=0, initial=0)
        return [
            spread @ csc_array(a) for a in (chi[:, : int(not held.any())], chi * psi, chi * extensions, duals)
        ]

    def _dirichlet_shapes(self, nodes: Ints) -> Floats:
        """The constant, and what the loads' data and the flux outputs' weights add to it at these nodes."""
        loads, rows = self.context.loads, np.searchsorted(self.context.dirichlet_nodes, nodes)
        weights = [out.flux_weights for load in loads for out in load.outputs if out.flux_weights is not None]
        data = np.column_stack([own[rows] for own in [*(load.dirichlet_values for load in loads), *weights]])
        data = data[:, np.ptp(data, axis=0) > _ROUND_OFF * abs(data).max(axis=0)]
        data = (data - data[0]) / np.ptp(data, axis=0)
        return np.column_stack([np.ones(len(nodes)), orth(data, _ROUND_OFF)])

    def lift(self, values: Floats) -> Floats:
        return values @ self.duals

    def arrays(self) -> Arrays:
        return {
            name: np.asarray(getattr(self.further, name)) for name in ("data", "indices", "indptr", "shape")
        }

    def block(self, index: int) -> Block:
        context, nodes = self.context, self.context.blocks.nodes(index)
        patch = Patch(self.symbols, context.blocks.cells(index))
        unknowns = np.unique(self.functions[nodes].indices)
        loads = context.loads if self.options.harmonic else []
        fixed = np.union1d(patch.rim, nodes[self.held[nodes]]) if self.options.harmonic else nodes
        problem = FormProblem(
            patch,
            self.a,
            fixed=fixed,
            boundary=lambda: self.functions[fixed][:, unknowns].toarray(),
            sources=lambda: [load.rhs.on_cells(context.fem, patch.cells) for load in loads],
        )
        return Block(problem, unknowns, unknowns, nodes, particular=np.eye(len(loads)))
