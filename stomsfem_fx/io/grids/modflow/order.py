"""From MODFLOW's order of cells to the mesh's."""

from stomsfem_fx.arrays import Floats
from stomsfem_fx.io.grids.reader import Request

ORDER = "northern row and top layer first"
"""How every MODFLOW array runs, for ``stomsfem info``."""


def is_plan_view(shape: tuple[int, ...], request: Request) -> bool:
    """Whether the case's mesh is 2D and lies in one layer of this grid, rather than in a vertical section."""
    return len(request.bounds or ()) == 2 and (shape[0] == 1 or min(shape[1:]) > 1)


def upright(values: Floats, request: Request) -> Floats:
    """Rows from the south, and layers from the bottom.

    In a plan view the key ``layer`` picks one by its place, so there they keep MODFLOW's numbers.
    """
    return values[:, ::-1] if is_plan_view(values.shape, request) else values[::-1, ::-1]
