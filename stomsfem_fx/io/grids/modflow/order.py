"""From MODFLOW's order of cells to the mesh's."""

from typing import Any

from stomsfem_fx.arrays import Floats
from stomsfem_fx.io.grids.reader import CellGrid, Request

ORDER = "northern row and top layer first"
"""How every MODFLOW array runs, for ``stomsfem info``."""


def is_plan_view(shape: tuple[int, ...], request: Request) -> bool:
    """Whether the case's mesh is 2D and lies in one layer of this grid, rather than in a vertical section."""
    return len(request.bounds or ()) == 2 and (shape[0] == 1 or min(shape[1:]) > 1)


def upright(values: Floats, reading: str, **geometry: Any) -> CellGrid:
    """With rows from the south, and layers from the bottom."""
    return CellGrid(values[::-1, ::-1], reading, is_top_first=True, **geometry)
