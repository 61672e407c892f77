"""What reactions, Robin conditions, wells, inner surfaces and periodic sides add to the operator.

All but the last add *terminals*: nodes that are numbered after the mesh's, and joined to some of its cells.
A terminal is the air beyond a film, the inside of a well, or the zero towards which a reaction pulls u.
Where its value is given it is a Dirichlet node like any other, and its residual is the flow into it. So
constants still have no energy, and solvers, fluxes and coarse spaces need no case for each kind of term.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints, digest


class SharedMatrices(NamedTuple):
    """Matrix i is ``weights[i] * matrices[rows[i]]``, so that cells of one shape can share a row."""

    matrices: Floats
    rows: Ints
    weights: Floats

    @classmethod
    def of(cls, matrices: Floats) -> "SharedMatrices":
        return cls(matrices, np.arange(len(matrices)), np.ones(len(matrices)))

    @property
    def totals(self) -> Floats:
        """The sum of each matrix's entries."""
        return self.matrices.sum(axis=(1, 2))[self.rows] * self.weights

    def at(self, chosen: Ints) -> Floats:
        matrices = self.matrices.take(self.rows[chosen], axis=0)
        matrices *= self.weights[chosen, None, None]
        return matrices


class Links(NamedTuple):
    """Each adds the energy (u - w)' M (u - w), for u at the vertices of its cell and w at its terminal."""

    cells: Ints
    """Sorted."""
    terminals: Ints
    matrices: SharedMatrices
    follows_kappa: bool
    """Whether the cell's kappa multiplies M."""


class Jump(NamedTuple):
    """These cells see u + J v in place of u, where J is the terminal's value.

    With J = 0 that changes nothing, and the terminal's residual is the cells' own residual tested by v.
    That is the flow out of them through the surface on which v is 1.
    """

    cells: Ints
    """Sorted."""
    terminal: int
    weights: Floats
    """(cells, vertices): v."""


class CoupledCells(NamedTuple):
    """Element matrices kappa * varying + fixed, on each cell's vertices and then its terminals."""

    nodes: Ints
    """(cells, width). A cell with fewer terminals repeats its first vertex, with zero rows."""
    varying: Floats
    fixed: Floats


@dataclass(frozen=True, eq=False)
class Couplings:
    """The terminals and periodic sides of one load's operator."""

    terms: frozenset[str]
    """What they stand for, in the words of `Upscaler.treats`."""
    points: Floats
    """(terminals, dim): roughly where each terminal lies."""
    links: Sequence[Links] = ()
    """The elements that join terminals to cells."""
    jumps: Sequence[Jump] = ()
    """One for each inner surface through which a flux is measured."""
    originals: Ints | None = None
    """In a periodic cell, for each node of the mesh, the one that it repeats, or else itself."""
    wells: Sequence[str | None] = ()
    """The wells' names. Their terminals come first."""

    @property
    def film(self) -> Links | None:
        """The links of the Robin facets. They follow the wells'."""
        return self.links[len(self.wells)] if "robin" in self.terms else None

    @property
    def reaction(self) -> Links | None:
        """The links of the reaction. They come last."""
        return self.links[-1] if "reaction" in self.terms else None

    @cached_property
    def key(self) -> str:
        """Equal for couplings that give the same operator."""
        of_links = [part for own in self.links for part in (*own[:2], *own.matrices, own.follows_kappa)]
        of_jumps = [part for own in self.jumps for part in own]
        return digest(len(self.points), list(self.wells), self.originals, *of_links, *of_jumps)

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The cell and the terminal of each distinct joint, sorted by cell and then by terminal."""
        parts = [np.c_[own.cells, own.terminals] for own in self.links]
        parts += [np.c_[own.cells, np.full(len(own.cells), own.terminal)] for own in self.jumps]
        cells, terminals = np.concatenate([np.zeros((0, 2), np.int64), *parts]).T
        base = terminals.max(initial=0) + 1
        return np.divmod(np.unique(cells * base + terminals), base)

    def terminals_on(self, cells: Ints) -> Ints:
        """The sorted terminals that are joined to these cells."""
        return np.unique(self.pairs[1][_matches(self.pairs[0], cells)[1]])

    def incidence(self, labels: Ints, shape: tuple[int, int]) -> csr_array:
        """(groups of cells, nodes): true where a terminal is joined to a cell with that label."""
        cells, terminals = self.pairs
        return csr_array((np.ones(len(cells), bool), (labels[cells], terminals)), shape=shape)

    def on_cells(self, cells: Ints, vertices: Ints, stiffness: Floats) -> CoupledCells:
        """``vertices`` and ``stiffness`` are these cells' nodes and diffusion matrices."""
        count, k = vertices.shape
        owners, joints = _matches(self.pairs[0], cells)
        slots = k + np.arange(len(owners)) - owners.searchsorted(owners)
        nodes = np.repeat(vertices[:, :1], slots.max(initial=k - 1) + 1, axis=1)
        nodes[:, :k], nodes[owners, slots] = vertices, self.pairs[1][joints]
        varying, fixed = np.zeros((2, count, nodes.shape[1], nodes.shape[1]))
        varying[:, :k, :k] = stiffness
        for links, owners, chosen in self._links_on(cells):
            differences = (
                np.eye(k, nodes.shape[1]) - (nodes[owners] == links.terminals[chosen, None])[:, None]
            )
            target = varying if links.follows_kappa else fixed
            target[owners] += differences.mT @ links.matrices.at(chosen) @ differences
        if self.jumps:
            seen = np.tile(np.eye(nodes.shape[1]), (count, 1, 1))
            for jump in self.jumps:
                owners, chosen = _matches(jump.cells, cells)
                seen[owners, :k] += jump.weights[chosen, :, None] * (nodes[owners] == jump.terminal)[:, None]
            varying, fixed = seen.mT @ varying @ seen, seen.mT @ fixed @ seen
        return CoupledCells(nodes, varying, fixed)

    def _links_on(self, cells: Ints) -> Iterator[tuple[Links, Ints, Ints]]:
        """In rounds that name no cell twice, so that their matrices can be added all at once."""
        for links in self.links:
            owners, chosen = _matches(links.cells, cells)
            rounds = np.arange(len(owners)) - owners.searchsorted(owners)
            for own in range(rounds.max(initial=-1) + 1):
                yield links, owners[rounds == own], chosen[rounds == own]


def _matches(table: Ints, wanted: Ints) -> tuple[Ints, Ints]:
    """All pairs of a position in ``wanted`` and one in the sorted ``table`` that hold the same number."""
    starts, stops = table.searchsorted(wanted), table.searchsorted(wanted, "right")
    owners = np.repeat(np.arange(len(wanted)), stops - starts)
    return owners, np.arange(len(owners)) + (stops - np.cumsum(stops - starts))[owners]
