"""The fixed default blocks: as large as suits the mesh, unless they would see many variables."""

import numpy as np
from mpi4py import MPI

from stomsfem_fx.geometry import Blocks
from stomsfem_fx.geometry.blocking import automatic_blocks
from stomsfem_fx.media import AffineMedium, Medium, Truncation, local_expansions

_FEW_VARIABLES = 5
_BEARABLE_VARIABLES = 10
_FEWEST_CELLS = 48
_BLOCKS_SAMPLED = 12


def choose_blocks(medium: Medium) -> Blocks:
    """Halve automatic blocks until nearly all see few variables. For a rough field that is no help."""
    mesh, first = medium.mesh, automatic_blocks(medium.mesh)
    at_first = fewest = _crowding(medium, first)
    best = first
    for split in (2, 4, 8):
        if fewest <= _FEW_VARIABLES or len(mesh.cells) < _FEWEST_CELLS * split * len(first):
            break
        blocks = automatic_blocks(mesh, split)
        if (crowding := _crowding(medium, blocks)) < fewest:
            best, fewest = blocks, crowding
    return best if fewest <= min(_BEARABLE_VARIABLES, 0.8 * at_first) else first


def _crowding(medium: Medium, blocks: Blocks) -> float:
    """The number of variables that nine blocks in ten do not exceed."""
    if isinstance(medium, AffineMedium):
        counts = [len(medium.variables_on(blocks.cells(block))) for block in range(len(blocks))]
    else:
        sampled = np.unique(np.linspace(0, len(blocks) - 1, _BLOCKS_SAMPLED).astype(int))
        patches = [blocks.cells(block) for block in sampled]
        counts = [len(own.modes) for own in local_expansions(MPI.COMM_SELF, medium, patches, Truncation())]
    return float(np.quantile(counts, 0.9))
