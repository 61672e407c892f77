"""The symbolic factorisation of a sparsity pattern, and the choice of kernel for a batch."""

from __future__ import annotations

from functools import cache, cached_property
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Bools, Ints
from stomsfem_fx.linalg.kernels import SOURCES, Kernel, load_kernel
from stomsfem_fx.linalg.lanes import LANES, register_width
from stomsfem_fx.linalg.ordering import (
    Elimination,
    Graph,
    cheapest_elimination,
    eliminate,
    graph_of,
    integers,
    symbolic_kernel,
)

MOST_FACTOR_BYTES = 640 << 20
"""For the factors of all lanes together, on each rank. Larger systems use fewer lanes, and then PETSc."""
MOST_UNKNOWNS = 500_000
"""Above it the factor of a mesh is about to pass that size, so the cost of ordering it is not risked."""

# The graph holds each term twice, under 32-bit offsets.
_MOST_TERMS = 1 << 29
# Most columns in a supernode. Multiples of the kernel's strips of 4, and few enough to stay in cache.
_NARROW_PANEL, _WIDE_PANEL = 24, 48
# The mean height of the factor's columns from which the wide panel is used.
_TALL_COLUMNS = 250
# The loops are blocked by hand; more optimisation only lengthens them, and their compilation.
_FLAGS = ("-O2", "-fno-tree-vectorize", "-mtune=generic")
_DECLARATIONS = """
void solve_batch(const plan *p, const int32_t *sources, const double *weights, int64_t start, int64_t stop,
                 int64_t n_values, const double *values, int64_t count, const double *rhs, double *solution,
                 uint8_t *solved, double *work);
void solve_elements(const plan *p, const topology *t, const double *matrices, const double *weights,
                    int64_t draws, const double *kappa, int c, const double *boundary,
                    int64_t boundary_stride, int e, const double *loads, int rows, const double *test,
                    double *solution, double *matrix, uint8_t *solved, double *work);
int factorise_single(const plan *p, const int32_t *sources, const double *values, double *work);
void solve_single(const plan *p, int64_t count, double *rows, int64_t padded, double *x, double *work);
"""


@cache
def numeric_kernel(width: int) -> Kernel:
    """The factorisation and substitution, compiled for ``width`` draws at a time."""
    structs = "".join((SOURCES / name).read_text() for name in ("plan.h", "topology.h"))
    return load_kernel(SOURCES / "numeric.c", structs + _DECLARATIONS, [f"-DWIDTH={width}", *_FLAGS])


def analyse(
    size: int, rows: Ints, columns: Ints, symmetric: bool, order: Ints | None = None
) -> Analysis | None:
    """Order and analyse a pattern, leaving out terms with a negative index. None if it is too large."""
    if size > MOST_UNKNOWNS or len(rows) > _MOST_TERMS:
        return None
    rows, columns = np.ascontiguousarray(rows, np.int32), np.ascontiguousarray(columns, np.int32)
    graph = graph_of(size, rows, columns)
    most = MOST_FACTOR_BYTES // (8 if symmetric else 16)
    elimination = cheapest_elimination(graph, most) if order is None else eliminate(graph, order, most)
    return None if elimination is None else Analysis(graph, elimination, rows, columns, symmetric)


class Analysis:
    """The symbolic part of a left-looking supernodal factorisation, as the arrays of c/plan.h.

    A supernode is a run of columns of L with the same rows below the diagonal, and is stored as a dense
    panel. The plan lists, for each supernode, the earlier ones that update it and the terms that add to it.
    """

    def __init__(
        self, graph: Graph, elimination: Elimination, rows: Ints, columns: Ints, symmetric: bool
    ) -> None:
        kernel, n, sides = symbolic_kernel(), graph.size, 1 if symmetric else 2
        order, parent, counts = elimination
        first, work = integers(n + 1), integers(4 * n)
        entries = float(counts.sum(dtype=np.int64))
        # Factors with tall columns stream from memory, and wider panels do more with each number read.
        widest = _WIDE_PANEL if elimination.work > _TALL_COLUMNS * entries else _NARROW_PANEL
        supernodes = kernel.find_supernodes(n, parent, counts, widest, first)
        first = first[: supernodes + 1]
        widths = np.diff(first).astype(np.int64)
        heights = widths + counts[first[1:] - 1]
        total_rows = int(heights.sum())
        self._fields: dict[str, Any] = {
            "size": n,
            "supernodes": supernodes,
            "symmetric": symmetric,
            "widest": widest,
            "first": first,
            "row_start": np.concatenate([[0], np.cumsum(heights)]).astype(np.int32),
            "rows": integers(total_rows),
            "panel_start": np.concatenate([[0], np.cumsum(sides * widths * heights)]),
            "update_start": integers(supernodes + 1),
            "updates": integers(3 * total_rows),
            "term_start": integers(supernodes + 1),
            **{name: integers(len(rows)) for name in ("term_slot", "term_row", "term_column")},
            "unknown": order,
        }
        plan, chosen = kernel.struct("plan", **self._fields), integers(len(rows))
        kernel.link_supernodes(plan, *graph, parent, work)
        kernel.place_terms(plan, len(rows), rows, columns, chosen, work)
        self._plans: dict[int, Any] = {}
        self._parent = parent

        self.order = order
        """The unknowns in their order of elimination."""
        self.terms = chosen[: self._fields["term_start"][-1]]
        """The terms that the kernel reads, in its order."""
        self.flops = sides * elimination.work
        """Floating-point operations in one factorisation."""
        self.solve_flops = 4.0 * entries + n
        """Floating-point operations for each right-hand side."""
        self.work = int(self._fields["panel_start"][-1]) + 4 * n + widest**2 + LANES
        """Numbers of work space for each lane."""

    def plan(self, width: int) -> Any:
        """The C struct for the kernel of this width."""
        if width not in self._plans:
            self._plans[width] = numeric_kernel(width).struct("plan", **self._fields)
        return self._plans[width]

    @cached_property
    def width(self) -> int:
        """The most lanes that fit in memory."""
        widths = register_width(), register_width() // 2
        return next((width for width in widths if 8 * width * self.work <= MOST_FACTOR_BYTES), 1)

    def runs(self, draws: int) -> list[tuple[int, int, int]]:
        """(width, start, stop) for each call. A last draw or two are faster alone than among idle lanes."""
        left = draws % self.width
        split = draws - left if 4 * left <= self.width else draws
        return [run for run in ((self.width, 0, split), (1, split, draws)) if run[1] < run[2]]

    def ancestors(self, positions: Ints) -> Bools:
        """Marks the supernodes that hold these positions in the order of elimination, and all above them."""
        first = self._fields["first"]
        owner = np.repeat(np.arange(len(first) - 1), np.diff(first))
        # In a postorder a subtree is a run of supernodes, which starts where its first child's does.
        lowest = list(range(len(first) - 1))
        for node, column in enumerate(self._parent[first[1:] - 1].tolist()):
            if column >= 0:
                lowest[owner[column]] = min(lowest[owner[column]], lowest[node])
        marked = np.concatenate([[0], np.cumsum(np.bincount(owner[positions], minlength=len(lowest)))])
        return marked[1:] > marked[lowest]
