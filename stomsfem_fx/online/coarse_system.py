"""From all blocks' entries to the coarse solution and the outputs, for loads that share their matrix."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem import Constraints, Discretisation, Load
from stomsfem_fx.interfaces import Block, CoarseSpace
from stomsfem_fx.linalg import LANES, BatchedSolver, SolverChoice, from_lanes, lane_array, to_lanes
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
    """The state vector holds each load's free unknowns, then its data: 1, the fixed unknowns of each load,
    the weights of the particular solutions, and the factors of the loads' components. The entry vector ends
    in a 1.

    The data are linear in those factors, so uncertain loads need no more solves. For floating loads the
    function u = 1 is solved for too, and the multiple of it that is their mean is then taken out.
    """

    def __init__(
        self,
        space: CoarseSpace,
        parts: Sequence[Block],
        entries: Sequence[BlockEntries],
        loads: Sequence[Load],
        fem: Discretisation,
    ) -> None:
        self.parts = parts
        self.entries = entries
        self.loads, self.load_count = loads, len(loads)
        self.offsets = np.concatenate([[0], np.cumsum([block.size for block in entries])])
        self.entry_count = int(self.offsets[-1]) + 1
        self._fixed = np.asarray(space.fixed, dtype=int)
        self.unknowns = space.size - len(self._fixed)
        self._free = np.full(space.size, -1)
        self._free[np.setdiff1d(np.arange(space.size), self._fixed)] = np.arange(self.unknowns)
        self._is_floating = loads[0].mean is not None
        self._one = (self.load_count + self._is_floating) * self.unknowns
        self._lay_out_state(space)
        self.solver = self._analyse(fem.solvers.coarse)
        self._rhs, self._means = Bilinear(self._one), Bilinear(self.load_count)
        self._outputs = Bilinear(self.load_count * len(loads[0].outputs))
        components = iter(range(len(self._prescribed)))
        for number, load in enumerate(loads):
            self._add_load(space, number, {next(components): own for own in load.components})
        if self._is_floating:
            self._add_unity(space, Constraints(fem, loads[0].dirichlet_nodes).unity)
        for sums in (self._rhs, self._means, self._outputs):
            sums.finish()

    def _lay_out_state(self, space: CoarseSpace) -> None:
        """The data are a sparse matrix times the factors of all loads' components."""
        loads, components = self.load_count, [own for load in self.loads for own in load.components]
        self._prescribed = np.zeros((len(components), space.size))
        self._prescribed[:, self._fixed] = [space.lift(own.dirichlet_values) for own in components]
        owners = np.repeat(np.arange(loads), [len(load.components) for load in self.loads])

        def by_load(table: Floats) -> Floats:
            """(values, components) -> (loads times values, components)"""
            return (table * (owners == np.arange(loads)[:, None, None])).reshape(-1, len(owners))

        data = [np.eye(1, len(owners)), by_load(self._prescribed[:, self._fixed].T)]
        slots = self._free + self.unknowns * np.arange(loads)[:, None]
        slots[:, self._fixed] = self._one + 1 + np.arange(len(data[1])).reshape(loads, -1)
        used = self._one + 1 + len(data[1])
        self._fixed_slots = slots[:, self._fixed]
        self.slots: list[Ints] = []
        """For each block, (loads, used columns): where the state holds each basis function's weight."""
        for part, block in zip(self.parts, self.entries, strict=True):
            weights = part.particular[block.particular - len(part.columns)].reshape(-1, len(owners))
            own = used + np.arange(loads * len(weights)).reshape(loads, -1)
            self.slots.append(np.concatenate([slots[:, part.columns], own], axis=1))
            data.append(by_load(weights))
            used += own.size
        self._factor_slots = used + np.arange(len(owners))
        table = np.vstack([*data, np.eye(len(owners))])
        is_mean = np.diff(owners, prepend=-1) > 0
        self._constants, varies = table @ is_mean, table[:, ~is_mean].any(axis=1)
        varies[self._fixed_slots - self._one] |= self._is_floating
        self._varying = self._one + np.flatnonzero(varies), table[varies]

    def _analyse(self, solver: SolverChoice) -> BatchedSolver:
        triples = []
        for part, block, offset in zip(self.parts, self.entries, self.offsets, strict=False):
            rows, columns = self._free[part.rows], self._free[part.columns]
            i, j = np.nonzero((rows >= 0)[:, None] & (columns >= 0))
            triples.append(np.array([rows[i], columns[j], offset + block.matrix_positions[i, j]], np.int32))
        rows, columns, sources = np.concatenate(triples, axis=1)
        symmetric = all(block.symmetric for block in self.entries)
        return BatchedSolver(self.unknowns, rows, columns, sources, None, symmetric, solver=solver)

    def _add_load(self, space: CoarseSpace, number: int, components: Mapping[int, Load]) -> None:
        outputs, unit = self.loads[number].outputs, self.entry_count - 1
        first, fluxes = number * len(outputs), {}
        for result, output in enumerate(outputs, first):
            if output.flux_weights is not None:
                fluxes[result] = np.zeros(space.size)
                fluxes[result][self._fixed] = space.lift_flux(output.flux_weights)
        for index, own in components.items():
            constants = [output.constant for output in own.outputs]
            self._outputs.add(first + np.arange(len(outputs)), constants, unit, self._factor_slots[index])
        equations = self._equations(number)
        for part, block, offset, slots in zip(
            self.parts, self.entries, self.offsets, self.slots, strict=False
        ):
            columns, matrix = len(part.columns), offset + block.matrix_positions
            functionals = offset + block.matrix_size + np.arange(block.column_entries)
            functionals = functionals.reshape(len(block.functionals), columns)
            tests = {result: test[part.rows] for result, test in fluxes.items() if test[part.rows].any()}
            for index in components:
                here, factor = np.flatnonzero(block.loads == index), self._factor_slots[index]
                weight, entry = (1.0, functionals[here[0]]) if len(here) else (block.fixed_loads[index], unit)
                self._rhs.add(equations[part.rows], weight, entry, factor)
                if (prescribed := self._prescribed[index, part.columns]).any():
                    self._rhs.add(equations[part.rows, None], -prescribed, matrix, factor)
                for result, tested in tests.items():
                    self._outputs.add(result, tested * weight, entry, factor)
            for result, tested in tests.items():
                self._outputs.add(result, -tested[:, None], matrix, slots[number, :columns])
            if len(block.outputs):
                particular = (
                    offset + block.size - block.particular_entries + np.arange(block.particular_entries)
                )
                both = np.hstack(
                    [functionals[len(block.loads) :], particular.reshape(len(block.outputs), -1)]
                )
                is_mean = block.outputs == len(outputs)
                self._outputs.add(first + block.outputs[~is_mean, None], 1.0, both[~is_mean], slots[number])
                self._means.add(number, 1.0, both[is_mean], slots[number])

    def _add_unity(self, space: CoarseSpace, values: Floats) -> None:
        """The equations of u = 1, whose Dirichlet values these are."""
        prescribed, equations = np.zeros(space.size), self._equations(self.load_count)
        prescribed[self._fixed] = self._unity = space.lift(values)
        for part, block, offset in zip(self.parts, self.entries, self.offsets, strict=False):
            if (own := prescribed[part.columns]).any():
                self._rhs.add(equations[part.rows, None], -own, offset + block.matrix_positions, self._one)

    def _equations(self, number: int) -> Ints:
        """Each unknown's row among all right-hand sides, for one of them; -1 for a fixed unknown."""
        return np.where(self._free >= 0, self._free + number * self.unknowns, -1)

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

    def solve(self, entries: Floats, state: Floats, variables: Floats) -> Floats:
        """Fill in the state for the loads' (draws, variables). Gives the (draws, loads times outputs)."""
        tiles, draws, (slots, table) = len(entries), len(variables), self._varying
        if len(slots):
            state[:, slots] = table @ to_lanes(np.hstack([load.factors(variables) for load in self.loads]))
        if self.unknowns:
            rhs = self._rhs(entries, state).reshape(tiles, -1, self.unknowns, LANES)
            state[:, : self._one] = self.solver.solve_lanes(entries, rhs, draws).reshape(tiles, -1, LANES)
        if self._is_floating:
            size, means = self.unknowns, self._means(entries, state)[:, :, None]
            for number in range(self.load_count):
                state[:, number * size : (number + 1) * size] -= (
                    means[:, number] * state[:, self._one - size : self._one]
                )
            state[:, self._fixed_slots] -= means * self._unity[:, None]
        return from_lanes(self._outputs(entries, state), draws)
