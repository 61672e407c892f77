"""Entries from polynomial fits, evaluated for all blocks in one kernel call."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Bools, Floats
from stomsfem_fx.interfaces import LocalMedium, PolynomialForm
from stomsfem_fx.linalg import LANES, lane_array, to_lanes
from stomsfem_fx.linalg.lanes import aligned_empty
from stomsfem_fx.media import Laws
from stomsfem_fx.online.evaluators.polynomial_program import PolynomialProgram
from stomsfem_fx.online.evaluators.protocol import Evaluator, Untrusted, untrusted
from stomsfem_fx.online.families import Family, Layout
from stomsfem_fx.online.kernels import kernels
from stomsfem_fx.polynomials import recurrence
from stomsfem_fx.sampling.moments import AddMoments

_EDGE = 1 + 1e-9
"""The end of a uniform law, with room for the round-off of standardising a value that lies on it."""
_SLAB = 128
"""Draws whose coordinates on one block are summed at once: few enough to stay in the cache."""


def _recurrences(degree: int) -> Floats:
    """(b_n, 1/b_(n+1)) of the orthonormal Legendre polynomials, then of the Hermite ones."""
    both = np.array([[0, *recurrence(gaussian, degree + 1)] for gaussian in (False, True)])
    return np.stack([both[:, :-1], 1 / both[:, 1:]], axis=-1)


class PolynomialEvaluator(Evaluator):
    """Sums each block's polynomial, sum over j of c_j prod_i p_(degrees[j, i])(t_i); see `PolynomialForm`.

    The 1D polynomials p are tabulated once for each variable, however many blocks see it.
    """

    def __init__(self, layout: Layout, forms: Sequence[tuple[Family, PolynomialForm, LocalMedium]]) -> None:
        super().__init__(layout)
        self._own = forms
        self._transform = forms[0][2].transform
        self._kernels = kernels("polynomials.c")
        self.can_sum = all(own is not None for own in layout.functions)
        self._gather_variables()
        scale_slots = len(self._laws) + np.cumsum(self._scaled) * self._scaled
        self._input_count = len(self._laws) + int(self._scaled.sum()) + 2
        self._program = PolynomialProgram(layout, [own[:2] for own in self._own], self._starts, scale_slots)
        self._polynomials = self._inputs = lane_array(0, 0)

    def _gather_variables(self) -> None:
        """One law and highest degree for each column of the local values; each block's range and scale."""
        count = 1 + max(family.variables.max(initial=-1) for family, _, _ in self._own)
        blocks = len(self.layout.system.parts)
        laws, degrees = Laws.standard_normal(count), np.zeros(count, dtype=int)
        self._radii, self._scale_bases, self._scaled = (
            np.zeros(blocks),
            np.zeros(blocks),
            np.zeros(blocks, bool),
        )
        rows, columns, weights = [], [], []
        for family, form, medium in self._own:
            for name in ("gaussian", "logarithmic", "centre", "width"):
                getattr(laws, name)[family.variables] = getattr(medium.laws, name)
            np.maximum.at(degrees, family.variables, form.degrees.max(axis=0, initial=0))
            self._radii[family.members] = form.radius
            scale = np.zeros(1 + len(medium.laws)) if form.scale is None else form.scale
            self._scale_bases[family.members], self._scaled[family.members] = scale[0], form.scale is not None
            rows.append(np.repeat(family.members, len(medium.laws)))
            columns.append(family.variables.ravel())
            weights.append(np.tile(scale[1:], len(family.members)))
        pattern = np.concatenate(rows), np.concatenate(columns)
        self._reads = csr_array((np.ones(len(pattern[0])), pattern), shape=(blocks, count))
        self._scale_weights = csr_array((np.concatenate(weights), pattern), shape=(blocks, count))[
            self._scaled
        ]
        self._laws = laws
        self._is_standard = not (laws.logarithmic.any() or laws.centre.any() or (laws.width != 1).any())
        self._starts = np.concatenate([[0], np.cumsum(degrees + 1)]).astype(np.int32)
        self._recurrences = _recurrences(int(degrees.max(initial=0)))
        self._families = (laws.gaussian * self._recurrences[0].size).astype(np.int32)

    def prepare(self, values: Floats) -> Floats:
        """The standard variables, a 1, the blocks' scales, and whether any block is out of range."""
        own, rows = values[:, : len(self._laws)], np.empty((len(values), self._input_count))
        standard, scales = np.split(rows[:, :-1], [len(self._laws)], axis=1)
        standard[:] = own if self._is_standard else self._laws.to_standard(own)
        scales[:, 0] = 1
        if scales.shape[1] > 1:
            beta = self._scale_weights @ own.T + self._scale_bases[self._scaled, None]
            scales[:, 1:] = self._transform(beta).T
        rows[:, -1] = self._outside(standard).any(axis=0)
        return rows

    def fill(self, rows: Floats, entries: Floats, fields: bool) -> Untrusted:
        self._tabulate(rows)
        self._kernels.polynomial_entries(len(entries) * LANES, *self._arguments(), entries.shape[1], entries)
        if not rows[:, -1].any():
            return []
        outside = self._outside(rows[:, : len(self._laws)])
        return untrusted(np.arange(len(outside)), ~outside)

    def _tabulate(self, inputs: Floats) -> None:
        self._inputs = to_lanes(inputs)
        tiles = len(self._inputs)
        if tiles > len(self._polynomials):
            self._polynomials = lane_array(tiles, int(self._starts[-1]))
        rules = len(self._laws), self._starts, self._families, self._recurrences
        self._kernels.tabulate(tiles, *rules, self._input_count, self._inputs, self._polynomials)

    def _arguments(self) -> tuple[object, ...]:
        arrays = self._polynomials.shape[1], self._polynomials, self._input_count, self._inputs
        return *self._program.tables, *arrays, *self._program.scratch

    def _outside(self, standard: Floats) -> Bools:
        """(blocks, draws), or one row if all are in range. Comparisons are written so that NaN is outside."""
        squares, gaussian = standard * standard, self._laws.gaussian
        if not gaussian.any() and squares.max(initial=0) <= _EDGE**2:
            return np.zeros((1, len(standard)), bool)
        if not gaussian.all():
            squares[:, ~gaussian] = np.where(squares[:, ~gaussian] <= _EDGE**2, 0, np.nan)
        return ~(self._reads @ squares.T <= self._radii[:, None] ** 2)

    def empty_coordinates(self, draws: int) -> Floats:
        """Draws run fastest, as in lanes, and each row has room for a whole last tile."""
        shape = self.layout.system.load_count, int(self.layout.starts[-1]), (draws // LANES + 2) * LANES
        return aligned_empty(*shape)[:, :, :draws].transpose(2, 0, 1)

    def coordinates(self, state: Floats, out: Floats) -> None:
        draws, loads, width = out.shape
        layout = loads, state.shape[1], state, width, out.strides[2] // out.itemsize
        self._kernels.polynomial_coordinates(draws, *self._arguments(), *layout, out.ctypes.data)

    def moment_adder(self, rows: Floats, state: Floats) -> AddMoments | None:
        """It halves what fields add to a sample, but knows nothing of direct solves or of nodal values."""
        return None if rows[:, -1].any() else partial(self._add_moments, rows, state)

    def _add_moments(self, rows: Floats, state: Floats, count: int, mean: Floats, gram: Floats) -> None:
        self._tabulate(rows)
        loads = self.layout.system.load_count
        slab = aligned_empty(loads * int(np.diff(self.layout.starts).max()), _SLAB + LANES)
        solutions = loads, state.shape[1], state, _SLAB, slab
        moments = count, self.layout.starts[-1], mean, self._program.moments_per_load, gram
        self._kernels.polynomial_moments(len(rows), *self._arguments(), *solutions, *moments)
