"""The terminals of one load, in their order: wells, Robin facets, the reaction's, and inner surfaces."""

import math
from collections.abc import Sequence

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.load_spec import WellSpec
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.couplings import Couplings, Jump, Links, SharedMatrices
from stomsfem_fx.fem.facets import facet_mass, in_cells
from stomsfem_fx.fem.loading.conditions import Conditions
from stomsfem_fx.fem.loading.setting import LoadSetting
from stomsfem_fx.fem.wells import complete_well
from stomsfem_fx.linalg.elements import MOST_CORNERS
from stomsfem_fx.parallel.reporting import log


class Terminals:
    """``surfaces`` holds the cells and the weights of each inner surface's `Jump`."""

    def __init__(
        self,
        setting: LoadSetting,
        conditions: Conditions,
        wells: Sequence[WellSpec],
        surfaces: Sequence[tuple[Ints, Floats]],
    ) -> None:
        self._setting, self._conditions, mesh = setting, conditions, setting.mesh
        counts = len(wells), len(conditions.robin.cells), int(setting.reaction.any()), len(surfaces)
        nodes = len(mesh.points) + np.arange(sum(counts), dtype=np.int32)
        self.wells, self.robin, self.ground, self.surfaces = np.split(nodes, np.cumsum(counts)[:-1])
        self.size = len(mesh.points) + len(nodes)
        """The number of all nodes."""
        links = [self._well(index, well) for index, well in enumerate(wells)]
        self._require_apart(wells, links)
        self.walls = [own.cells for own in links]
        """The cells that each well is joined to."""
        self.well_cells = np.array([own.cells[0] for own in links], dtype=np.int32)
        """One of them for each well."""
        points = [mesh.points[mesh.cells[own.cells]].mean(axis=(0, 1))[None] for own in links]
        points += [mesh.points[conditions.robin.facets].mean(axis=1)]
        points += [mesh.bounds.mean(axis=0)[None]] * (len(self.ground) + len(surfaces))
        links += [self._film()] if len(self.robin) else []
        links += [self._reaction()] if len(self.ground) else []
        self.jumps = [Jump(own[0], int(at), own[1]) for own, at in zip(surfaces, self.surfaces, strict=True)]
        names = "wells", "robin", "reaction", "inner flux", "periodic"
        terms = frozenset(
            name for name, count in zip(names, (*counts, len(setting.seams)), strict=True) if count
        )
        originals, named = setting.originals if setting.seams else None, [well.name for well in wells]
        self.couplings = (
            Couplings(terms, np.vstack(points), links, self.jumps, originals, named) if terms else None
        )
        self._require_few_in_a_cell()

    def _well(self, index: int, well: WellSpec) -> Links:
        setting, key = self._setting, f"{self._conditions.key}.wells[{index}]"
        found = complete_well(setting.fem, well.at, well.radius, well.z, self._conditions.nodes, key)
        for seam in setting.seams:
            if seam.axis < 2 and np.isin(setting.mesh.cells[found.cells], [seam.lower, seam.upper]).any():
                raise InputError("a well must lie at least one cell away from periodic sides", f"{key}.at")
        order = np.argsort(found.cells)
        weights = found.weights[order]
        matrices = found.conductances[order, None, None] * weights[:, :, None] * weights[:, None]
        return Links(
            found.cells[order], np.full(len(order), self.wells[index]), SharedMatrices.of(matrices), True
        )

    def _require_apart(self, wells: Sequence[WellSpec], links: Sequence[Links]) -> None:
        """One well feels another only through the mesh, which flattens the cone of u within a cell of it."""
        key, cells = f"{self._conditions.key}.wells", self._setting.mesh.cells
        at_node: dict[int, list[int]] = {}
        crowded = []
        for index, (well, link) in enumerate(zip(wells, links, strict=True)):
            lists = [at_node.setdefault(node, []) for node in np.unique(cells[link.cells]).tolist()]
            for other in sorted({other for own in lists for other in own}):
                lows, highs = np.sort([own.z or (-np.inf, np.inf) for own in (well, wells[other])]).T
                if lows.max() >= highs.min():
                    continue
                if math.dist(well.at, wells[other].at) < well.radius + wells[other].radius:
                    raise InputError(f"overlaps wells[{other}]; give them as one well", f"{key}[{index}].at")
                crowded.append((other, index))
            for own in lists:
                own.append(index)
        if crowded:
            log.warning(
                "%s: %d pair(s) lie within about a cell of each other, such as wells[%d] and wells[%d], so "
                "their effect on each other is too small; refine the mesh there",
                *(key, len(crowded), *crowded[0]),
            )

    def _film(self) -> Links:
        mesh, robin = self._setting.mesh, self._conditions.robin
        placed, order = in_cells(mesh, robin.facets, robin.cells), np.argsort(robin.cells, kind="stable")
        matrices = robin.coefficients[:, None, None] * (
            placed.mT @ facet_mass(mesh.points, robin.facets) @ placed
        )
        return Links(robin.cells[order], self.robin[order], SharedMatrices.of(matrices[order]), False)

    def _reaction(self) -> Links:
        cells = np.flatnonzero(reaction := self._setting.reaction)
        matrices = self._setting.fem.weighted_mass(cells, reaction[cells])
        return Links(cells, np.full(len(cells), self.ground[0]), matrices, False)

    def _require_few_in_a_cell(self) -> None:
        mesh = self._setting.mesh
        counts = np.bincount(self.couplings.pairs[0] if self.couplings else [], minlength=1)
        if counts.max() > (most := MOST_CORNERS - mesh.cells.shape[1]):
            raise InputError(
                f"{counts.max()} wells, Robin facets and inner fluxes meet in the cell at "
                f"{position(mesh.midpoints[counts.argmax()])}, and the limit is {most}; refine the mesh",
                self._conditions.key,
            )
