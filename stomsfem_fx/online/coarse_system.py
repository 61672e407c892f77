"""From all blocks' entries to the coarse solution and the outputs, for loads that share Dirichlet places."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem import Load
from stomsfem_fx.interfaces import Block, CoarseSpace
from stomsfem_fx.linalg import LANES, BatchedSolver, SolverChoice, from_lanes, lane_array
from stomsfem_fx.online.entries import BlockEntries
from stomsfem_fx.online.kernels import kernels


class Bilinear:
    """Results that are sums of weight * entry * state value. Both vectors hold a 1, for lower-order terms."""

    def __init__(self, results: int) -> None:
        self.results = results
        self._terms: list[list[Floats]] = [[np.zeros(0)] * 4]

    def add(self, result: ArrayLike, weight: ArrayLike, entry: ArrayLike, slot: ArrayLike) -> None:
        """The arguments broadcast. Terms of a negative result or of zero weight are dropped."""
        self._terms.append([part.ravel() for part in np.broadcast_arrays(result, weight, entry, slot)])

    def finish(self) -> None:
        result, weight, entry, slot = (np.concatenate(parts) for parts in zip(*self._terms, strict=True))
        kept = np.flatnonzero((result >= 0) & (weight != 0))
        kept = kept[np.argsort(result[kept], kind="stable")]
        starts = np.searchsorted(result[kept], np.arange(self.results + 1)).astype(np.int32)
        self._arrays = starts, weight[kept], entry[kept].astype(np.int32), slot[kept].astype(np.int32)
        self._terms.clear()

    def __call__(self, entries: Floats, state: Floats) -> Floats:
        out = lane_array(len(entries), self.results)
        vectors = entries.shape[1], entries, state.shape[1], state
        kernels().bilinear(len(entries), self.results, *self._arrays, *vectors, out)
        return out


class CoarseSystem:
    """The state vector holds each load's free unknowns, then constants: 1, the fixed unknowns of each
    load, and the weights of the particular solutions. The entry vector ends in a 1."""

    def __init__(
        self,
        space: CoarseSpace,
        parts: Sequence[Block],
        entries: Sequence[BlockEntries],
        loads: Sequence[Load],
        solver: SolverChoice,
    ) -> None:
        self.parts = parts
        self.entries = entries
        self.load_count = len(loads)
        self.offsets = np.concatenate([[0], np.cumsum([block.size for block in entries])])
        self.entry_count = int(self.offsets[-1]) + 1
        self._fixed = np.asarray(space.fixed, dtype=int)
        self.unknowns = space.size - len(self._fixed)
        self._free = np.full(space.size, -1)
        self._free[np.setdiff1d(np.arange(space.size), self._fixed)] = np.arange(self.unknowns)
        self._one = self.load_count * self.unknowns
        self._lay_out_state(space, loads)
        self.solver = self._analyse(solver)
        self._rhs = Bilinear(self._one)
        self._outputs = Bilinear(self.load_count * len(loads[0].outputs))
        for number, load in enumerate(loads):
            self._add_load(space, number, load)
        self._rhs.finish()
        self._outputs.finish()

    def _lay_out_state(self, space: CoarseSpace, loads: Sequence[Load]) -> None:
        self._prescribed = np.zeros((len(loads), space.size))
        self._prescribed[:, self._fixed] = [space.lift(load.dirichlet_values) for load in loads]
        constants: list[Floats] = [np.ones(1), self._prescribed[:, self._fixed].ravel()]
        slots = self._free + self.unknowns * np.arange(len(loads))[:, None]
        slots[:, self._fixed] = self._one + 1 + np.arange(len(constants[1])).reshape(len(loads), -1)
        used = self._one + 1 + len(constants[1])
        self.slots: list[Ints] = []
        """For each block, (loads, used columns): where the state holds each basis function's weight."""
        for part, block in zip(self.parts, self.entries, strict=True):
            weights = part.particular[block.particular - len(part.columns)].T.ravel()
            own = used + np.arange(len(weights)).reshape(len(loads), -1)
            self.slots.append(np.concatenate([slots[:, part.columns], own], axis=1))
            constants.append(weights)
            used += len(weights)
        self._constants = np.concatenate(constants)

    def _analyse(self, solver: SolverChoice) -> BatchedSolver:
        triples = []
        for part, block, offset in zip(self.parts, self.entries, self.offsets, strict=False):
            rows, columns = self._free[part.rows], self._free[part.columns]
            i, j = np.nonzero((rows >= 0)[:, None] & (columns >= 0))
            triples.append(np.array([rows[i], columns[j], offset + block.matrix_positions[i, j]], np.int32))
        rows, columns, sources = np.concatenate(triples, axis=1)
        symmetric = all(block.symmetric for block in self.entries)
        return BatchedSolver(self.unknowns, rows, columns, sources, None, symmetric, solver=solver)

    def _add_load(self, space: CoarseSpace, number: int, load: Load) -> None:
        first, unit = number * len(load.outputs), self.entry_count - 1
        equations = np.where(self._free >= 0, self._free + number * self.unknowns, -1)
        fluxes = {}
        for result, output in enumerate(load.outputs, first):
            self._outputs.add(result, output.constant, unit, self._one)
            if output.flux_weights is not None:
                fluxes[result] = np.zeros(space.size)
                fluxes[result][self._fixed] = space.lift_flux(output.flux_weights)
        for part, block, offset, slots in zip(
            self.parts, self.entries, self.offsets, self.slots, strict=False
        ):
            columns, matrix = len(part.columns), offset + block.matrix_positions
            functionals = offset + block.matrix_size + np.arange(block.column_entries)
            functionals = functionals.reshape(len(block.functionals), columns)
            here = np.flatnonzero(block.loads == number)
            weight, entry = (1.0, functionals[here[0]]) if len(here) else (block.fixed_loads[number], unit)

            self._rhs.add(equations[part.rows], weight, entry, self._one)
            if (prescribed := self._prescribed[number, part.columns]).any():
                self._rhs.add(equations[part.rows, None], -prescribed, matrix, self._one)

            for result, test in fluxes.items():
                if (tested := test[part.rows]).any():
                    self._outputs.add(result, tested * weight, entry, self._one)
                    self._outputs.add(result, -tested[:, None], matrix, slots[number, :columns])

            if len(block.outputs):
                particular = (
                    offset + block.size - block.particular_entries + np.arange(block.particular_entries)
                )
                both = np.hstack(
                    [functionals[len(block.loads) :], particular.reshape(len(block.outputs), -1)]
                )
                self._outputs.add(first + block.outputs[:, None], 1.0, both, slots[number])

    def empty_entries(self, tiles: int) -> Floats:
        """In lanes, with the constant in place."""
        entries = lane_array(tiles, self.entry_count)
        entries[:, -1] = 1
        return entries

    def empty_state(self, tiles: int) -> Floats:
        """In lanes, with the constants in place."""
        state = lane_array(tiles, self._one + len(self._constants))
        state[:, self._one :] = self._constants[:, None]
        return state

    def solve(self, entries: Floats, state: Floats, draws: int) -> Floats:
        """Fill in the state's unknowns, and return the outputs, (draws, loads times outputs)."""
        tiles = len(entries)
        if self.unknowns:
            rhs = self._rhs(entries, state).reshape(tiles, self.load_count, self.unknowns, LANES)
            state[:, : self._one] = self.solver.solve_lanes(entries, rhs, draws).reshape(tiles, -1, LANES)
        return from_lanes(self._outputs(entries, state), draws)
