"""Fill-reducing orders of elimination."""

from functools import cache
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Ints
from stomsfem_fx.linalg.kernels import SOURCES, Kernel, load_kernel

# Minimum degree takes n^2 bits, and loses to nested dissection on larger graphs anyway.
_MOST_FOR_MINIMUM_DEGREE = 6000
# Below this many operations a factorisation, dissection seldom wins and never repays its own cost.
_LEAST_WORK_FOR_DISSECTION = 400_000
_MOST_CUTS = 38  # base-3 digits that fit in 63 bits

_DECLARATIONS = """
void make_graph(int n, int64_t terms, const int32_t *rows, const int32_t *columns, int32_t *start,
                int32_t *neighbours, int32_t *work);
void minimum_degree(int n, const int32_t *start, const int32_t *neighbours, int32_t *order, uint64_t *bits,
                    uint64_t *hash, int32_t *work);
int64_t count_columns(int n, const int32_t *start, const int32_t *neighbours, int32_t *order, int32_t *parent,
                      int32_t *counts, int64_t limit, int32_t *work);
int find_supernodes(int n, const int32_t *parent, const int32_t *counts, int widest, int32_t *first);
void link_supernodes(plan *p, const int32_t *start, const int32_t *neighbours, const int32_t *parent,
                     int32_t *work);
void place_terms(plan *p, int64_t terms, const int32_t *rows, const int32_t *columns, int32_t *chosen,
                 int32_t *work);
"""


class Graph(NamedTuple):
    """An undirected graph. Node i's neighbours are ``neighbours[start[i] : start[i + 1]]``."""

    start: Ints
    neighbours: Ints

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.start) - 1


class Elimination(NamedTuple):
    """An order of elimination, with its tree and the fill that it causes."""

    order: Ints
    """The unknowns, in a postorder of their elimination tree."""
    parent: Ints
    """Each column's parent in that tree, which is its first row below the diagonal, or -1."""
    counts: Ints
    """Entries below the diagonal in each column of the factor."""

    @property
    def work(self) -> float:
        """Floating-point operations in a symmetric factorisation."""
        return float(self.counts @ (self.counts + 2.0))


@cache
def symbolic_kernel() -> Kernel:
    """The graph algorithms of c/symbolic.c."""
    return load_kernel(SOURCES / "symbolic.c", (SOURCES / "plan.h").read_text() + _DECLARATIONS)


def integers(size: int) -> Ints:
    """An uninitialised array of the kernels' index type."""
    return np.empty(size, np.int32)


def graph_of(size: int, rows: Ints, columns: Ints) -> Graph:
    """The graph of the symmetrised pattern. Terms with a negative index are left out."""
    start, neighbours = integers(size + 1), integers(2 * len(rows))
    symbolic_kernel().make_graph(size, len(rows), rows, columns, start, neighbours, integers(size))
    return Graph(start, neighbours[: start[-1]].copy())


def cheapest_elimination(graph: Graph, most_entries: int) -> Elimination | None:
    """By minimum degree or nested dissection, whichever needs less work; None if both fill in too much."""
    found = []
    if graph.size <= _MOST_FOR_MINIMUM_DEGREE:
        found.append(eliminate(graph, _minimum_degree(graph), most_entries))
    if not found or found[0] is None or found[0].work > _LEAST_WORK_FOR_DISSECTION:
        found.append(eliminate(graph, _nested_dissection(graph), most_entries))
    return min(filter(None, found), key=lambda elimination: elimination.work, default=None)


def _minimum_degree(graph: Graph) -> Ints:
    n = graph.size
    order, bits = integers(n), np.zeros(n * -(-n // 64), np.uint64)
    symbolic_kernel().minimum_degree(n, *graph, order, bits, np.empty(n, np.uint64), integers(4 * n))
    return order


def _nested_dissection(graph: Graph) -> Ints:
    if len(graph.neighbours) == 0:
        return np.arange(graph.size, dtype=np.int32)
    import pymetis

    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.start.astype(index), graph.neighbours.astype(index))
    order, _ = pymetis.nested_dissection(adjacency, options=pymetis.Options(seed=0))
    return np.array(order, dtype=np.int32)


def grid_dissection(indices: Ints) -> Ints:
    """Nested dissection by planes, for (nodes, dim) grid indices whose links span one step at most.

    The longest axis is cut in the middle, again and again. Each cut gives a node one base-3 digit: 0 or 1
    for the two halves and 2 for the plane. Sorting by these numbers puts each plane after its halves.
    """
    parts = list((indices - indices.min(axis=0)).T)
    # For each axis, the first and last index of the slab in which each index now lies.
    slabs = [np.tile([0, part.max()], (part.max() + 1, 1)) for part in parts]
    keys = [np.zeros(len(slab), np.int64) for slab in slabs]
    for digit in range(_MOST_CUTS, -1, -1):
        lengths = [np.ptp(slab, axis=1).max() for slab in slabs]
        if max(lengths) < 2:
            break
        axis = int(np.argmax(lengths))
        slab = slabs[axis]
        index, middle = np.arange(len(slab)), slab.sum(axis=1) // 2
        keys[axis] += 3**digit * np.where(index == middle, 2, index > middle)
        slab[:, 0] = np.where(index < middle, slab[:, 0], np.minimum(index, middle + 1))
        slab[:, 1] = np.where(index > middle, slab[:, 1], np.maximum(index, middle - 1))
    total = sum(key[part] for key, part in zip(keys, parts, strict=True))
    return np.argsort(total, kind="stable").astype(np.int32)


def eliminate(graph: Graph, order: Ints, most_entries: int) -> Elimination | None:
    """Rearranges ``order`` into a postorder. None if the factor has too many entries."""
    n = graph.size
    parent, counts = integers(n), integers(n)
    entries = symbolic_kernel().count_columns(n, *graph, order, parent, counts, most_entries, integers(5 * n))
    return Elimination(order, parent, counts) if entries >= 0 else None
