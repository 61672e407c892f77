"""L2 and energy norms on the fine mesh, summed block by block so that u may jump between blocks."""

from collections.abc import Callable, Sequence
from typing import TypeGuard

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.interfaces import LEAST_SPREAD, FieldSpace
from stomsfem_fx.online.fields import PiecewiseFields
from stomsfem_fx.problem import Problem

# Sizes below this share of the datum count as round-off. It is the square root of the machine's precision.
_ROUND_OFF = 1e-8
# It bounds the memory of the work arrays, which hold every function at every corner of these cells.
_CELLS_AT_ONCE = 4096


def squared_norms(
    problem: Problem,
    kappa: Floats,
    spaces: Sequence[FieldSpace],
    coordinates: Sequence[Floats],
    pairs: Sequence[tuple[int, int]],
) -> Floats:
    """Squared norms of the differences between solutions for one kappa, as (loads, pairs + 1, 2).

    Solution i has ``coordinates[i]`` in ``spaces[i]``, and each pair names two solutions. The last axis holds
    the L2 norm and the energy norm u' A(kappa) u. The last row is for the last solution less its datum.
    """
    fem, loads = problem.fem, len(problem.loads)
    readers = [_reader(space, own, loads) for space, own in zip(spaces, coordinates, strict=True)]
    first, second = np.array(pairs).T
    norms = np.zeros((loads, len(pairs) + 1, 2))
    conductance = 0.0
    regions: Sequence[Ints] = np.array_split(np.arange(len(kappa)), 1 + len(kappa) // _CELLS_AT_ONCE)
    if any(map(_is_by_block, spaces)):
        regions = [problem.blocks.cells(block) for block in range(len(problem.blocks))]
    for block, cells in enumerate(regions):
        nodes, connectivity = fem.local_numbering(cells)
        solutions = np.array([read(block, nodes) for read in readers])
        functions = np.concatenate([solutions[first] - solutions[second], solutions[-1:] - problem.datums])
        on_cells = functions.reshape(-1, len(nodes)).T[connectivity]
        squares = np.einsum("cif,cif->f", fem.mass(cells) @ on_cells, on_cells)
        energies = fem.operator.energies(cells, kappa[cells], on_cells)
        norms += np.array([squares, energies]).reshape(2, -1, loads).T
        conductance += float(kappa[cells] @ fem.operator.conductances(cells))
    # A u that equals its datum leaves only round-off to compare with.
    floor = (_ROUND_OFF * problem.datums) ** 2 * [problem.mesh.volumes.sum(), conductance]
    norms[:, -1] = np.maximum(norms[:, -1], floor)
    return np.maximum(norms, 0)


def nodal_norms(problem: Problem, fields: Floats) -> Floats:
    """The L2 norms, with a lumped mass matrix, of fields of shape (..., loads, nodes)."""
    return np.sqrt(fields**2 @ problem.node_volumes)


def sizes_of(problem: Problem, mean: Floats) -> Floats:
    """For each load, the L2 norm of this mean of u less its datum, or of the datum's round-off."""
    floor = _ROUND_OFF * abs(problem.datums[:, 0]) * np.sqrt(problem.node_volumes.sum())
    return np.maximum(nodal_norms(problem, mean - problem.datums), floor + np.finfo(float).tiny ** 0.5)


def relative_spreads(problem: Problem, u: Floats) -> Floats:
    """For each load, the norm of the standard deviation of (draws, loads, nodes) over that of the mean."""
    return nodal_norms(problem, u.std(axis=0)) / sizes_of(problem, u.mean(axis=0))


def fluctuation_error(problem: Problem, found: Floats, truth: Floats) -> float:
    """The worst load's relative L2 error in u less its mean, which bounds that of its standard deviation."""
    spreads = np.maximum(relative_spreads(problem, truth), LEAST_SPREAD) * sizes_of(
        problem, truth.mean(axis=0)
    )
    return float((nodal_norms(problem, (found - truth).std(axis=0)) / spreads).max())


def _is_by_block(space: FieldSpace) -> TypeGuard[PiecewiseFields]:
    return isinstance(space, PiecewiseFields) and space.is_by_block


def _reader(space: FieldSpace, coordinates: Floats, loads: int) -> Callable[[int, Ints], Floats]:
    """Gives (loads, nodes) on a block, given its number and its nodes."""
    if not _is_by_block(space):
        fields = space.expand(coordinates[None])[0]
        return lambda _, nodes: fields[:, nodes]
    pieces = list(zip(space.pieces, space.split(coordinates), strict=True))
    by_load = [[pair for pair in pieces if pair[0].load == load] for load in range(loads)]

    def read(block: int, nodes: Ints) -> Floats:
        chosen = [own[block if len(own) > 1 else 0] for own in by_load]
        return np.array(
            [
                piece.values(own)[slice(None) if len(piece.nodes) == len(nodes) else nodes]
                for piece, own in chosen
            ]
        )

    return read
