"""What Dirichlet problems with the same elements and fixed nodes have in common."""

from __future__ import annotations

from collections import OrderedDict
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Ints, digest
from stomsfem_fx.linalg.analysis import Analysis, analyse, numeric_kernel

# Element-matrix entries of all the topologies kept for reuse; each takes some 30 bytes.
_MOST_CACHED_ENTRIES = 3_000_000
# A box has at most 5^3 kinds of oversampled patch, by their distance from its sides.
_MOST_CACHED = 128
_recent: OrderedDict[str, Topology] = OrderedDict()


def shared_topology(connectivity: Ints, fixed: Ints, part: Ints | None) -> Topology:
    """The `Topology` of these elements, from a cache: on a regular mesh most patches share one."""
    key = digest(connectivity, fixed, part)
    topology = _recent[key] = _recent.pop(key) if key in _recent else Topology(connectivity, fixed, part)
    while len(_recent) > 1 and (
        len(_recent) > _MOST_CACHED or sum(known.entries for known in _recent.values()) > _MOST_CACHED_ENTRIES
    ):
        _recent.popitem(last=False)
    return topology


class Topology:
    """The arrays of c/topology.h. ``part`` lists the elements on which results are wanted; None: all."""

    def __init__(self, connectivity: Ints, fixed: Ints, part: Ints | None) -> None:
        self.connectivity, self.fixed, self.part = connectivity, fixed, part
        self.nodes = int(connectivity.max(initial=-1)) + 1
        self.entries = connectivity.size * connectivity.shape[1]
        is_free = np.ones(self.nodes, bool)
        is_free[fixed] = False
        self.free = np.flatnonzero(is_free)
        if len(self.free) + len(fixed) != self.nodes or fixed.min(initial=0) < 0:
            raise ValueError("the fixed nodes must be distinct nodes of the elements")
        self.kept = np.arange(self.nodes) if part is None else np.unique(connectivity[part])
        unknowns, corners = self.unknowns(), connectivity.shape[1]
        rows, columns = np.repeat(unknowns, corners, axis=1), np.tile(unknowns, corners)
        self.analysis = analyse(len(self.free), rows.ravel(), columns.ravel(), symmetric=True)
        self._fields: dict[bool, dict[str, Any]] = {}
        self._structs: dict[tuple[int, bool], Any] = {}

    def unknowns(self) -> Ints:
        """The connectivity in the numbers of the free nodes, with -1 at the fixed ones."""
        numbers = np.full(self.nodes, -1, np.int32)
        numbers[self.free] = np.arange(len(self.free))
        return numbers[self.connectivity]

    def tested(self, galerkin: bool) -> Ints:
        """The nodes whose rows add to test' A solution. A solution's residual is zero at free nodes."""
        return self.fixed if galerkin and self.part is None else self.kept

    def struct(self, analysis: Analysis, width: int, galerkin: bool) -> Any:
        """The C struct for the kernel of this width. ``galerkin`` says that solutions are the tests."""
        if galerkin not in self._fields:
            self._fields[galerkin] = self._arrays(analysis, galerkin)
        if (width, galerkin) not in self._structs:
            self._structs[width, galerkin] = numeric_kernel(width).struct(
                "topology", **self._fields[galerkin]
            )
        return self._structs[width, galerkin]

    def _arrays(self, analysis: Analysis, galerkin: bool) -> dict[str, Any]:
        n, (elements, corners) = len(self.free), self.connectivity.shape
        node_slot = np.empty(self.nodes, np.int32)
        node_slot[np.concatenate([self.free[analysis.order], self.fixed])] = np.arange(self.nodes)
        slots, kept, tested = (
            node_slot[self.connectivity],
            node_slot[self.kept],
            node_slot[self.tested(galerkin)],
        )
        coupling = np.flatnonzero((slots < n).any(axis=1) & (slots >= n).any(axis=1))
        coupled = slots[coupling]
        tested_row = np.full(self.nodes, -1, np.int32)
        tested_row[tested] = np.arange(len(tested))
        formed = np.flatnonzero((tested_row[slots] >= 0).any(axis=1)) if self.part is None else self.part
        return {
            "elements": elements,
            "corners": corners,
            "nodes": self.nodes,
            "slots": slots,
            "node_slot": node_slot,
            "sources": analysis.terms // corners**2,
            "n_coupling": len(coupling),
            "coupling": coupling.astype(np.int32),
            "reached": analysis.ancestors(coupled[coupled < n]),
            "n_kept": len(kept),
            "kept": kept,
            "wanted": None if self.part is None else analysis.ancestors(kept[kept < n]),
            "n_formed": len(formed),
            "formed": formed.astype(np.int32),
            "n_tested": len(tested),
            "tested": tested,
            "tested_row": tested_row,
            "identity": np.arange(len(tested), dtype=np.int32),
        }
