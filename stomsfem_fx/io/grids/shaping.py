"""From a list of values to a grid of known size."""

from math import prod

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.reader import Request, Size


def shaped(values: Floats, stated: Size, request: Request) -> Floats:
    """Indexed [z, y, x], from values that run x fastest unless the request has ``axes``.

    ``stated`` is the size that the file gives.
    """
    cells = request.cells
    if stated and cells and not same_size(stated, cells):
        raise InputError(f"cells gives {spelled(cells)}, but the file's grid is {spelled(stated)}")
    size = cells or stated or request.default
    if not size:
        raise InputError(
            f"{len(values):,} values on a grid of unknown size; give cells = [nx, ny] or [nx, ny, nz]"
        )
    if len(values) != prod(size):
        hint = "; if the grid differs from mesh.cells, give its size with cells = [...]"
        raise InputError(
            f"{len(values):,} values, but a grid of {spelled(size)} cells needs {prod(size):,}"
            + ("" if cells or stated else hint)
        )
    counts = dict(zip("xyz", (*size, 1), strict=False))
    axes = request.axes or "zyx"
    if prod(counts[axis] for axis in axes) != len(values):
        raise InputError(f'axes = "{axes}" leaves out an axis of the grid of {spelled(size)} cells')
    return in_zyx_order(values.reshape([counts[axis] for axis in axes]), axes)


def in_zyx_order(array: Floats, axes: str) -> Floats:
    """An array whose last indices are ``axes``, such as "xy", with those replaced by z, y and x."""
    absent = "".join(axis for axis in "zyx" if axis not in axes)
    array, first = array.reshape(array.shape + (1,) * len(absent)), array.ndim - len(axes)
    return array.transpose([*range(first), *(first + (axes + absent).index(axis) for axis in "zyx")])


def check_not_transposed(shape: tuple[int, ...], box: Size) -> None:
    """Refuse an array that has the proportions of the box only if it is indexed x first."""

    def fits(counts: tuple[int, ...]) -> bool:
        return len({count / own for count, own in zip(counts, box or (), strict=False)}) == 1

    # A few layers along one axis have some box's proportions by chance.
    is_profile = sum(count > 1 for count in shape) < 2 and shape != box
    if box and len(shape) > 1 and not is_profile and fits(shape) and not fits(shape[::-1]):
        own = "xyz"[: len(shape)]
        raise InputError(
            f"an array of shape {shape} looks transposed on a mesh of {spelled(box)} cells; say "
            f'axes = "{own}" if it is indexed [{", ".join(own)}], or axes = "{own[::-1]}" if it is '
            f"indexed [{', '.join(own[::-1])}] and so has {spelled(shape[::-1])} cells"
        )


def column_index(column: int | None, count: int) -> int:
    """The index from 0 of a column numbered from 1. It may be left out if the table has only one."""
    if column is None and count > 1:
        raise InputError(f"the table has {count} columns; choose one with column = ...")
    column = 1 if column is None else column
    if not 1 <= column <= count:
        raise InputError(f"there is no column {column}: the table has {count}, numbered from 1")
    return column - 1


def order_of(request: Request) -> str:
    """How `shaped` takes the values, for a grid's ``reading``."""
    return f"{(request.axes or 'x')[-1]} fastest, from the lower corner"


def same_size(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    """Axes of one cell do not count."""
    return [n for n in first if n != 1] == [n for n in second if n != 1]


def spelled(size: tuple[int, ...] | list[int]) -> str:
    """A grid's size as a message shows it, such as ``60 x 220``."""
    return " x ".join(map(str, size))
