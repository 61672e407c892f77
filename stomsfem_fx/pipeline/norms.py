"""L2 and energy norms on the fine mesh, summed block by block so that u may jump between blocks."""

from collections.abc import Callable, Sequence
from typing import TypeGuard

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.interfaces import FieldSpace
from stomsfem_fx.online.fields import PiecewiseFields
from stomsfem_fx.pipeline.setting import Setting

_ROUND_OFF_ENERGY = 1e-16
_CELLS_AT_ONCE = 4096


def squared_norms(
    setting: Setting,
    kappa: Floats,
    spaces: Sequence[FieldSpace],
    coordinates: Sequence[Floats],
    pairs: Sequence[tuple[int, int]],
) -> Floats:
    """(loads, pairs + 1, 2): L2 and energy of each pair's difference, then of the last solution."""
    fem, loads = setting.fem, len(setting.loads)
    readers = [_reader(space, own, loads) for space, own in zip(spaces, coordinates, strict=True)]
    first, second = np.array(pairs).T
    norms = np.zeros((loads, len(pairs) + 1, 2))
    floor = np.zeros(loads)
    regions: Sequence[Ints] = np.array_split(np.arange(len(kappa)), 1 + len(kappa) // _CELLS_AT_ONCE)
    if any(map(_is_by_block, spaces)):
        regions = [setting.blocks.cells(block) for block in range(len(setting.blocks))]
    for block, cells in enumerate(regions):
        nodes, connectivity = fem.local_numbering(cells)
        solutions = np.array([read(block, nodes) for read in readers])
        functions = np.concatenate([solutions[first] - solutions[second], solutions[-1:]])
        on_cells = functions.reshape(-1, len(nodes)).T[connectivity]
        # Constants carry no energy; removing them keeps round-off at high contrast out of the norm.
        centred = on_cells - on_cells[:, :1]
        stiffness = kappa[cells, None, None] * fem.stiffness(cells)
        for which, (matrices, values) in enumerate([(fem.mass(cells), on_cells), (stiffness, centred)]):
            norms[:, :, which] += np.einsum("cif,cif->f", matrices @ values, values).reshape(-1, loads).T
        floor += stiffness[:, 0, 0] @ on_cells[:, 0, -loads:] ** 2
    # A constant u has no energy to compare with.
    norms[:, -1, 1] = np.maximum(norms[:, -1, 1], _ROUND_OFF_ENERGY * floor)
    return np.maximum(norms, 0)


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
