"""One block's cell problems."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stomsfem_fx.fem import Discretisation, ExtensionProblem
from stomsfem_fx.geometry import Blocks, outer_facets
from stomsfem_fx.interfaces import Bools, Floats, Ints, digest
from stomsfem_plugins.upscalers.msfem.surface import oscillatory_graph

_SURFACES_KEPT = 64


@dataclass(frozen=True, eq=False)
class Setting:
    """What all blocks have in common."""

    fem: Discretisation
    blocks: Blocks
    held: Bools
    """Whether each fine node has Dirichlet data."""
    oversampled: bool
    oscillatory: bool
    galerkin: bool
    surfaces: dict[str, Ints] = field(default_factory=dict)
    """The boundary facets of recent regions, by their local numbering."""


class BlockProblem(ExtensionProblem):
    """The block's shape functions, extended from the boundary of a region and from Dirichlet nodes in it.

    The region is the patch if oversampled, or the part of it that a ``narrowed`` ratio covers. Otherwise
    it is the block, and any other cells of the patch only lend their kappa to oscillatory boundary values.
    """

    def __init__(self, setting: Setting, index: int, patch: Ints, narrowed: float | None = None) -> None:
        coarse = setting.blocks.coarse
        assert coarse is not None
        self._setting, self._index, self._coarse = setting, index, coarse
        self._narrowed = narrowed
        self._corner_nodes = coarse.fine_nodes[coarse.cells[index]]
        super().__init__(
            setting.fem,
            patch,
            self._fixed_nodes,
            lambda: self._shape_values(self.fixed),
            block=setting.blocks.cells(index),
            corners=self._corner_nodes if setting.oversampled else None,
            test=None if setting.galerkin else lambda: self._shape_values(setting.blocks.nodes(index)),
            edges=self._oscillatory_edges if setting.oscillatory else None,
        )

    def fingerprint(self) -> str:
        """All else follows from these, so a block that shares another's surrogate sets nothing up."""
        setting = self._setting
        nodes = self.fem.local_numbering(self.patch)[0]
        return digest(
            ("msfem", setting.oversampled, setting.oscillatory, setting.galerkin),
            self._region if self._narrowed else None,
            self.fem.fingerprint(self.patch),
            setting.blocks.labels[self.patch] == self._index,
            setting.held[nodes],
            np.searchsorted(nodes, self._corner_nodes),
        )

    def corner_values(self, kappa: Floats) -> Floats:
        """The extensions at the corners, before they are recombined: (draws, corners, corners)."""
        return self.system.project(kappa, self.boundary_values(kappa), self.sources, self.test)[0][
            :, self.corner_rows
        ]

    @cached_property
    def _region(self) -> Ints | slice:
        """Its cells among the patch's."""
        if self._narrowed:
            return np.flatnonzero(
                np.isin(self.patch, self._setting.blocks.oversampled(self._index, self._narrowed))
            )
        return slice(None) if self._setting.oversampled else self.block_cells

    def _shape_values(self, nodes: Ints) -> Floats:
        return self._coarse.shape_values(self._index, self.fem.mesh.points[nodes])

    @cached_property
    def _surface(self) -> Ints:
        """The region's boundary facets, in the patch's numbering."""
        region = self.fem.local_numbering(self.patch)[1][self._region]
        known, key = self._setting.surfaces, digest(region)
        if key not in known:
            if len(known) == _SURFACES_KEPT:
                del known[next(iter(known))]
            known[key] = outer_facets(region, self.fem.mesh.reference.facets)
        return known[key]

    def _fixed_nodes(self) -> Ints:
        free = ~self._setting.held[self.nodes]
        if not isinstance(self._region, slice):
            free &= np.isin(np.arange(len(free)), self.fem.local_numbering(self.patch)[1][self._region])
        free[self._surface] = False
        return self.nodes[~free]

    def _oscillatory_edges(self) -> tuple[Ints, Ints, Floats, Ints]:
        mesh = self.fem.mesh
        points = straightened = mesh.points[self.nodes]
        if not self._setting.oversampled and self._coarse.cell_type == "hexahedron":
            # A block's faces may be warped, but they are flat on the reference cube.
            straightened = self._shape_values(self.nodes) @ (np.arange(8)[:, None] >> np.arange(3) & 1)
        scale = self.fem.scale[self.patch]
        tensors = scale if scale.ndim == 3 else scale.reshape(len(scale), -1, 1) * np.eye(mesh.dim)
        # u is linear between the coarse vertices of a Dirichlet place, and so must the basis be.
        pinned = self._setting.held[self.nodes]
        if not self._setting.oversampled:
            pinned |= np.isin(self.nodes, self._corner_nodes)
        cells = self.fem.local_numbering(self.patch)[1]
        graph, anchors = oscillatory_graph(self._surface, cells, points, straightened, tensors, pinned)
        pairs, owners, weights = graph
        return self.nodes[pairs], self.patch[owners], weights, self.nodes[anchors]
