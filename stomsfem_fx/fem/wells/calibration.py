"""The resistance between a well's wall and the mesh: exact u less the elements' u, in a uniform medium."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.forms import element_matrices
from stomsfem_fx.fem.wells.inflow import inflows
from stomsfem_fx.fem.wells.outline import Outline, distances, nearest_wedge, outline_of
from stomsfem_fx.fem.wells.plan import IsotropicPlan, Surroundings, diameters, in_plan
from stomsfem_fx.fem.wells.wall import Strands, pieces
from stomsfem_fx.fem.wells.wedge import ExactWell, Wedge
from stomsfem_fx.geometry.topology import node_components

_REACH = 3.0
"""The patch's radius beyond the wall, in cell diameters. The error left outside falls as its square."""
_MIRROR_REACH = 1.5
"""In cell diameters. The elements resolve the effect of a boundary that is further from the wall."""
_WIDENINGS, _MOST_CELLS = 3, 20_000
"""A graded mesh's patch is widened to suit the larger cells in it, within these bounds on the cost."""
_LEAST_SHARE = 0.25
"""Of the mean resistance. Where cells are as small as the radius, a piece's own can be negative."""
_LEAST_RESISTANCE = 1e-4
"""A well's u is about 1 in these units, so this bound on the conductances costs 0.01%."""


@dataclass(frozen=True)
class Calibration:
    """A well's wall through the whole depth, in a uniform medium."""

    around: Surroundings
    feet: Floats
    """(lines, 2): the points of the wall's circle."""
    wall: Strands
    held: Ints
    plan: IsotropicPlan
    key: str

    def rows(self, screened: Strands) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Cells, weights and conductances, for each stretch of these strands with its own boundaries."""
        own = np.unique(screened.cells)
        size = float(diameters(self.plan(self.around.corners(own))).max())
        cells, reach = self._patch(screened, size)
        sides = self._sides(cells, reach)
        for strands, wedge in self._stretches(screened, sides, size):
            cells_between = self._level_with(cells, strands)
            lines = np.unique(self.wall.lines[np.isin(self.wall.cells, strands.cells)])
            sources = self.plan(self.feet[lines])
            if wedge and not wedge.holds(sources).all():  # the wall is wider than the boundary's features
                wedge = None
            if wedge:
                middles = self.plan(self.around.corners(cells_between).mean(axis=1))
                cells_between = np.union1d(cells_between[wedge.holds(middles)], strands.cells)
            tangents = self.plan(self.feet[lines, ::-1] * [-1, 1])
            well = ExactWell(sources, np.abs(tangents) * 2 * np.pi / len(self.feet), wedge)
            rates = np.zeros(len(self.feet))
            rates[lines] = well.rates
            crossed = self.wall.select(np.isin(self.wall.cells, cells_between) & (rates[self.wall.lines] > 0))
            whole = pieces(self.around, crossed, self.feet, rates)
            drops = well.at_wall - self._elements_u(cells_between, reach, well, *whole)
            own, shares, weights = pieces(self.around, strands, self.feet, rates)
            yield own, weights, shares / _positive(drops[np.searchsorted(whole[0], own)], shares)

    @property
    def _radius(self) -> float:
        return float(np.abs(self.plan(self.feet)).max())

    def _patch(self, strands: Strands, size: float) -> tuple[Ints, float]:
        """The cells that have a node within some reach of the axis, and that reach."""
        for _ in range(_WIDENINGS + 1):
            reach = self._radius + _REACH * size
            cells = self.around.cells_within(self.plan.half_widths(reach))
            cells = self._level_with(cells, strands)
            corners = self.plan(self.around.corners(cells))
            near = np.abs(corners).min(axis=1) < reach
            largest = float(diameters(corners[near]).max())
            if largest < 1.5 * size or near.sum() * (largest / size) ** 2 > _MOST_CELLS:
                break
            size = largest
        return cells[near], reach

    def _level_with(self, cells: Ints, strands: Strands) -> Ints:
        """Those beside the strands. Beyond the wall's ends all count, since the layers may dip."""
        if self.around.mesh.dim == 2:
            return cells
        bottom, top = strands.bottoms.min(), strands.tops.max()
        slack = 1e-9 * (top - bottom)
        heights = self.around.mesh.points[self.around.mesh.cells[cells], 2]
        above = (heights.max(axis=1) > bottom + slack) | (bottom <= self.wall.bottoms.min() + slack)
        below = (heights.min(axis=1) < top - slack) | (top >= self.wall.tops.max() - slack)
        return cells[(above & below) | np.isin(cells, strands.cells)]

    def _sides(self, cells: Ints, reach: float) -> Outline:
        """The steep facets of the domain's boundary in the patch."""
        outline = outline_of(self.around, cells, self.held)
        return outline.select(outline.is_side & (np.abs(self.plan(outline.corners)) < reach).any(axis=1))

    def _stretches(self, strands: Strands, sides: Outline, size: float) -> list[tuple[Strands, Wedge | None]]:
        """The strands in runs of whole cells that have the same wedge around them."""
        if not len(sides.nodes):
            return [(strands, None)]
        index = np.unique(strands.cells, return_inverse=True)[1]
        middles = np.bincount(index, strands.bottoms + strands.tops) / np.bincount(index) / 2
        # Between the heights of the sides' nodes, one section stands for all.
        bands = np.searchsorted(np.unique(sides.corners[..., 2:]), middles)
        _, samples, band_of_cell = np.unique(bands, return_index=True, return_inverse=True)
        wedges: list[Wedge | None] = []
        runs = []
        for height in middles[samples]:
            segments, held = sides.section(height)
            if (distances(in_plan(segments[held])) <= np.hypot(*self.feet[0])).any():
                raise InputError(
                    "the well touches a boundary where u is given; move it inside", f"{self.key}.at"
                )
            wedge = nearest_wedge(self.plan(segments), held, self._radius + _MIRROR_REACH * size)
            last = wedges[-1] if wedges else None
            alike = wedge.is_like(last, 1e-3 * self._radius) if wedge and last else wedge is last
            if not (wedges and alike):
                wedges.append(wedge)
            runs.append(len(wedges) - 1)
        run_of_strand = np.array(runs)[band_of_cell[index]]
        return [(strands.select(run_of_strand == run), wedge) for run, wedge in enumerate(wedges)]

    def _elements_u(
        self, cells: Ints, reach: float, well: ExactWell, crossed: Ints, rates: Floats, weights: Floats
    ) -> Floats:
        """The elements' mean u on each piece of the wall, with the exact flow's data around the patch."""
        mesh, plan = self.around.mesh, self.plan
        nodes, local = np.unique(mesh.cells[cells], return_inverse=True)
        points, k = self.around.points(nodes), mesh.cells.shape[1]
        outline = outline_of(self.around, cells, self.held)
        flat = plan(points)

        given: Bools = np.abs(flat) >= reach
        given[np.searchsorted(nodes, outline.nodes[outline.held])] = True
        parts = node_components(len(nodes), local)
        for part in np.setdiff1d(parts, parts[given]):  # closed all round
            given[np.where(parts == part, np.abs(flat), -1).argmax()] = True
        u = np.zeros(len(nodes))
        u[given] = well.values(flat[given])

        on_wall, on_outline = (
            np.searchsorted(nodes, mesh.cells[crossed]),
            np.searchsorted(nodes, outline.nodes),
        )
        load = np.bincount(on_wall.ravel(), (rates[:, None] * weights).ravel(), len(nodes))
        passing = ~given[on_outline].all(axis=1) & ~self._is_closed(outline, well.wedge, reach)
        np.add.at(load, on_outline[passing], inflows(outline.select(passing), plan, well))

        matrices = element_matrices(mesh.cell_type, points[local] - points[local[:, :1]], plan.tensor)
        entries = matrices.ravel(), (np.repeat(local, k), np.tile(local, k).ravel())
        rows = coo_array(entries, shape=(len(nodes), len(nodes))).tocsr()[~given]
        if not given.all():
            factors = splu(rows[:, ~given].tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
            u[~given] = factors.solve(load[~given] - rows @ u)
        return (weights * u[on_wall]).sum(axis=1)

    def _is_closed(self, outline: Outline, wedge: Wedge | None, reach: float) -> Bools:
        """The facets that the exact flow runs along, whose quadrature can be spared."""
        closed = np.abs(self.plan(outline.normals @ self.plan.tensor)) < 1e-9
        if wedge:
            corners = self.plan(outline.corners)
            points = np.column_stack([corners, corners.mean(axis=1)])
            closed |= outline.is_side & wedge.on_rays(points, 1e-9 * reach).all(axis=1)
        return closed


def _positive(resistances: Floats, rates: Floats) -> Floats:
    """Positive resistances with the same mean, which Galerkin's principle keeps from being negative."""
    mean = max(float(np.average(resistances, weights=rates)), _LEAST_RESISTANCE)
    raised = resistances.clip(_LEAST_SHARE * mean)
    return raised * mean / np.average(raised, weights=rates)
