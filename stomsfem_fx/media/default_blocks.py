"""The blocks where no plan chooses them: as large as suits the mesh, unless they would see many variables."""

import numpy as np
from mpi4py import MPI

from stomsfem_fx.geometry import Blocks, Mesh
from stomsfem_fx.geometry.blocking import automatic_blocks
from stomsfem_fx.media import AffineMedium, Medium, Truncation, local_expansions

# The first release's stored models were made on these blocks, so the rule must not change.
_FEW_VARIABLES, _BEARABLE_VARIABLES = 5, 10
"""A sparse grid is cheap up to the first, and out of reach soon after the second."""
_FEWEST_CELLS = 48
"""A smaller block has hardly more inner nodes than its local system has unknowns."""
_BLOCKS_SAMPLED = 12
"""Each needs an eigenvalue problem, and a field's blocks are much alike."""


def splits(mesh: Mesh, blocks: int) -> list[int]:
    """The multiples of this number of blocks that are worth trying on the mesh."""
    return [split for split in (2, 4, 8) if len(mesh.cells) >= _FEWEST_CELLS * split * blocks]


def choose_blocks(medium: Medium) -> Blocks:
    """Halve automatic blocks until nearly all see few variables. For a rough field that is no help."""
    mesh, first = medium.mesh, automatic_blocks(medium.mesh)
    at_first = fewest = _crowding(medium, first)
    best = first
    for split in splits(mesh, len(first)):
        if fewest <= _FEW_VARIABLES:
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
