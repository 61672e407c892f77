"""One block's cell problems."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stomsfem_fx.fem import Discretisation, ExtensionProblem
from stomsfem_fx.geometry import Blocks, CoarseMesh, outer_facets
from stomsfem_fx.interfaces import Bools, Floats, Ints, digest, rounded
from stomsfem_plugins.upscalers.msfem.surface import oscillatory_graph
from stomsfem_plugins.upscalers.msfem.terminals import TerminalTraces

_SURFACES_KEPT = 64
"""Regions of one shape share their boundary facets. A box in 3D has 27 kinds of block."""


@dataclass(frozen=True, eq=False)
class Setting:
    """What all blocks have in common."""

    fem: Discretisation
    blocks: Blocks
    held: Bools
    """Whether each fine node has Dirichlet data."""
    terminals: TerminalTraces
    oversampled: bool
    oscillatory: bool
    galerkin: bool
    surfaces: dict[str, Ints] = field(default_factory=dict)
    """The boundary facets of recent regions, by their local numbering."""


@dataclass(frozen=True, eq=False)
class _Region:
    """Where a block's cell problems are solved, and their boundary data. Cached values can be dropped.

    It is the patch if oversampled, or the part of it that a ``narrowed`` ratio covers. Otherwise it is the
    block, and any other cells of the patch only lend their kappa to oscillatory boundary values.
    """

    setting: Setting
    coarse: CoarseMesh
    index: int
    patch: Ints
    narrowed: float | None

    @property
    def corners(self) -> Ints:
        return self.coarse.fine_nodes[self.coarse.cells[self.index]]

    @cached_property
    def numbering(self) -> tuple[Ints, Ints]:
        """The patch's nodes but for terminals, and its cells in their numbering."""
        nodes, cells = self.setting.fem.local_numbering(self.patch)
        return nodes[nodes < len(self.setting.held)], cells

    @cached_property
    def cells(self) -> Ints | slice:
        """Its cells among the patch's."""
        blocks = self.setting.blocks
        if self.narrowed:
            return np.flatnonzero(np.isin(self.patch, blocks.oversampled(self.index, self.narrowed)))
        return slice(None) if self.setting.oversampled else self.patch.searchsorted(blocks.cells(self.index))

    @cached_property
    def surface(self) -> Ints:
        """Its boundary facets, in the patch's numbering."""
        region = self.numbering[1][self.cells]
        known, key = self.setting.surfaces, digest(region)
        if key not in known:
            if len(known) == _SURFACES_KEPT:
                del known[next(iter(known))]
            known[key] = outer_facets(region, self.setting.fem.mesh.reference.facets)
        return known[key]

    @cached_property
    def fixed(self) -> Ints:
        """The nodes on its surface, outside it, or with Dirichlet data, and then the terminals."""
        nodes, cells = self.numbering
        free = ~self.setting.held[nodes]
        if not isinstance(self.cells, slice):
            free &= np.isin(np.arange(len(free)), cells[self.cells])
        free[self.surface] = False
        return np.r_[nodes[~free], self.setting.fem.local_numbering(self.patch)[0][len(nodes) :]]

    def values(self, nodes: Ints) -> Floats:
        """(nodes, columns): the coarse shape functions, and then the traces on the block's terminals."""
        terminals, _, traces = self.setting.terminals.of_block(self.index)
        shapes = self.shape_values(nodes[nodes < len(self.setting.held)])
        values = np.pad(shapes, ((0, len(nodes) - len(shapes)), (0, traces.shape[1])))
        values[nodes.searchsorted(terminals), shapes.shape[1] :] = traces
        return values

    def shape_values(self, nodes: Ints) -> Floats:
        return self.coarse.shape_values(self.index, self.setting.fem.mesh.points[nodes])

    def oscillatory_edges(self) -> tuple[Ints, Ints, Floats, Ints]:
        setting, fem, (nodes, cells) = self.setting, self.setting.fem, self.numbering
        points = straightened = fem.mesh.points[nodes]
        if not setting.oversampled and self.coarse.cell_type == "hexahedron":
            # A block's faces may be warped, but they are flat on the reference cube.
            straightened = self.shape_values(nodes) @ (np.arange(8)[:, None] >> np.arange(3) & 1)
        scale = fem.scale[self.patch]
        tensors = scale if scale.ndim == 3 else scale.reshape(len(scale), -1, 1) * np.eye(fem.mesh.dim)
        # u is linear between the coarse vertices of a Dirichlet place, and so must the basis be.
        pinned = setting.held[nodes]
        if not setting.oversampled:
            pinned |= np.isin(nodes, self.corners)
        graph, anchors = oscillatory_graph(self.surface, cells, points, straightened, tensors, pinned)
        pairs, owners, weights = graph
        return nodes[pairs], self.patch[owners], weights, nodes[anchors]

    def release(self) -> None:
        for name in ("numbering", "cells", "surface", "fixed"):
            vars(self).pop(name, None)


class BlockProblem(ExtensionProblem):
    """The cell problems of Hou, Li and Zhang, equation (11), and the matrix of equation (12) or (15).

    Each coarse shape function of the block gives the values on the boundary of a region, and at Dirichlet
    nodes in it. The lazy arguments refer to the region and not to the problem, so that no reference cycle
    keeps a problem's factors in memory.
    """

    def __init__(self, setting: Setting, index: int, patch: Ints, narrowed: float | None = None) -> None:
        assert setting.blocks.coarse is not None
        self._region = region = _Region(setting, setting.blocks.coarse, index, patch, narrowed)
        block = setting.blocks.cells(index)
        super().__init__(
            setting.fem,
            patch,
            lambda: region.fixed,
            lambda: region.values(region.fixed),
            block=block,
            corners=region.corners if setting.oversampled else None,
            test=None if setting.galerkin else lambda: region.values(setting.fem.local_numbering(block)[0]),
            edges=region.oscillatory_edges if setting.oscillatory else None,
        )

    def fingerprint(self) -> str:
        """All else follows from these, so a block that shares another's surrogate sets nothing up."""
        region, setting = self._region, self._region.setting
        nodes, traces = region.numbering[0], setting.terminals.of_block(region.index)[2]
        return digest(
            ("msfem", setting.oversampled, setting.oscillatory, setting.galerkin),
            region.cells if region.narrowed else None,
            self.fem.fingerprint(self.patch),
            setting.blocks.labels[self.patch] == region.index,
            setting.held[nodes],
            np.searchsorted(nodes, region.corners),
            *([rounded(traces, 1e-9)] if traces.size else []),
        )

    def corner_values(self, kappa: Floats) -> Floats:
        """The extensions at the corners, before they are recombined: (draws, corners, corners)."""
        extensions = self.system.project(kappa, self.boundary_values(kappa), self.sources, self.test)[0]
        return extensions[:, self.corner_rows]

    def release(self) -> None:
        super().release()
        self._region.release()
