"""The cells whose own kappa a well feels."""

from collections.abc import Sequence

import numpy as np

from stomsfem_fx.arrays import Ints
from stomsfem_fx.fem.loads import Load
from stomsfem_fx.geometry import Mesh
from stomsfem_fx.geometry.facets import cells_touching

_RINGS = 4
"""Each doubling of the distance from a well takes the same share of its drawdown. From here on, that share
is spread over so many cells that their fluctuations average out."""
_MOST_CELLS = 600
"""With many wells or long screens the rings are fewer, since each cell costs every sample an unknown."""


def cells_near_wells(mesh: Mesh, loads: Sequence[Load]) -> Ints:
    """Sorted, for the wells of all loads. Most of a well's drawdown arises there."""
    links = [own for load in loads if load.couplings for own in load.couplings.links if own.follows_kappa]
    cells = np.unique(np.concatenate([np.zeros(0, np.int32), *(own.cells for own in links)]))
    for _ in range(_RINGS if links else 0):
        is_near = np.zeros(len(mesh.points), bool)
        is_near[mesh.cells[cells]] = True
        if len(grown := cells_touching(mesh.cells, is_near)) > _MOST_CELLS * mesh.cells_per_voxel:
            break
        cells = grown
    return cells.astype(np.int32)
