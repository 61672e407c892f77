"""What the readers of this package share."""

from abc import abstractmethod

from stomsfem_fx.io.grids.reader import CellGrid, Reader, Request
from stomsfem_fx.io.grids.shaping import shaped


class RasterReader(Reader):
    """A file that states its own size and the order of its values."""

    @abstractmethod
    def grid(self, request: Request) -> CellGrid:
        """The values that a field asks for."""

    def read(self, request: Request) -> CellGrid:
        """That grid, whose size must agree with any ``cells`` of the request."""
        grid = self.grid(request)
        size = grid.values.shape[::-1][: 2 if len(grid.values) == 1 else 3]
        shaped(grid.values.ravel(), size, request._replace(axes=None))
        return grid
