"""The numbers that the coarse solve needs from each block, and where they lie in one long vector."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem import Discretisation, Functional, Load
from stomsfem_fx.geometry import Blocks
from stomsfem_fx.interfaces import Block, CoarseSpace
from stomsfem_fx.parallel import Comm, shared_map


@dataclass(frozen=True, eq=False)
class BlockEntries:
    """One block's entries: its matrix (the upper triangle if symmetric), then each functional of each
    column of the basis, then each output functional of each particular solution in use."""

    shape: tuple[int, int]
    symmetric: bool
    functionals: Floats
    """(loads here + outputs here, nodes). Only those that do not vanish on the block are kept."""
    loads: Ints
    outputs: Ints
    particular: Ints
    """The particular solutions that some load uses, as columns of the basis."""
    fixed_loads: Floats
    """(all loads, rows): the right-hand sides where the test functions are fixed, else zeros."""

    @property
    def matrix_size(self) -> int:
        return len(_packing(self.shape, self.symmetric)[0])

    @property
    def column_entries(self) -> int:
        return len(self.functionals) * self.shape[1]

    @property
    def particular_entries(self) -> int:
        return len(self.outputs) * len(self.particular)

    @cached_property
    def size(self) -> int:
        return self.matrix_size + self.column_entries + self.particular_entries

    @property
    def matrix_positions(self) -> Ints:
        return _packing(self.shape, self.symmetric)[1]

    @cached_property
    def used_columns(self) -> Ints:
        return np.concatenate([np.arange(self.shape[1]), self.particular])

    def of_matrix(self, matrix: Floats) -> Floats:
        return matrix.reshape(len(matrix), -1)[:, _packing(self.shape, self.symmetric)[0]]

    def of_basis(self, functionals: Floats, coordinates: Floats) -> Floats:
        """``functionals`` and ``coordinates`` refer to the same reduced functions, or both to the nodes."""
        values = functionals @ coordinates
        parts = values[:, :, : self.shape[1]], values[:, len(self.loads) :, self.particular]
        return np.concatenate([part.reshape(len(values), -1) for part in parts], axis=1)

    def of_system(self, matrix: Floats, coordinates: Floats, functionals: Floats) -> Floats:
        return np.concatenate([self.of_matrix(matrix), self.of_basis(functionals, coordinates)], axis=1)


@cache
def _packing(shape: tuple[int, int], symmetric: bool) -> tuple[Ints, Ints]:
    """The flat matrix indices that are kept, and the position among them of each matrix entry."""
    flat = np.arange(shape[0] * shape[1]).reshape(shape)
    kept, positions = np.unique(np.minimum(flat, flat.T) if symmetric else flat, return_inverse=True)
    return kept, positions.reshape(shape)


def describe_entries(
    comm: Comm,
    fem: Discretisation,
    blocks: Blocks,
    space: CoarseSpace,
    parts: Sequence[Block],
    loads: Sequence[Load],
) -> list[BlockEntries]:
    """``loads`` are the components of a group's loads. The mean of a floating load is one more output."""
    functionals = [load.rhs for load in loads] + [output.functional for output in loads[0].outputs]
    functionals += [loads[0].mean] if loads[0].mean else []
    vectors = {item: item.vector(fem) for item in functionals if item is not None and space.overlapping}

    def restrict(functional: Functional | None, index: int) -> Floats:
        if functional is None:
            return np.zeros(len(parts[index].nodes))
        if space.overlapping:
            return vectors[functional][parts[index].nodes]
        return functional.on_cells(fem, blocks.cells(index))

    def describe(index: int) -> BlockEntries:
        part = parts[index]
        local = np.array([restrict(functional, index) for functional in functionals])
        kept = local.any(axis=1)
        test = part.problem.test
        fixed_loads = np.zeros((len(loads), len(part.rows)))
        if test is not None:
            fixed_loads = local[: len(loads)] @ test
            kept[: len(loads)] = False
            part.problem.release()
        return BlockEntries(
            shape=(len(part.rows), len(part.columns)),
            symmetric=test is None,
            functionals=local[kept],
            loads=np.flatnonzero(kept[: len(loads)]),
            outputs=np.flatnonzero(kept[len(loads) :]),
            particular=len(part.columns) + np.flatnonzero(part.particular.any(axis=1)),
            fixed_loads=fixed_loads,
        )

    return shared_map(comm, describe, [len(part.nodes) for part in parts])
