"""Which columns of a table say where its rows lie."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.messages import listed
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.numbers import COORDINATE_ROUNDING
from stomsfem_fx.io.grids.reader import Request

_AFFIX = (
    r"(?:coord(?:inate)?s?|cent(?:er|re|roid)|loc(?:ation)?|pos(?:ition)?|cell|mid|utm|points?|c"
    r"|px|pixel|node|grid)"
)
_COORDINATES = [
    re.compile(
        rf"{_AFFIX}*{axis}{axis}?{_AFFIX}*(?:[ckm]?m|ft)?|(?:{words})(?:[ckm]?m|ft)?|(?:points|coords){at}"
    )
    for at, (axis, words) in enumerate(
        [
            ("x", "east(?:ing)?|rechts(?:wert)?|lon|long(?:itude)?"),
            ("y", "north(?:ing)?|hoch(?:wert)?|lat(?:itude)?"),
            ("z", "depth|tvd|elev(?:ation)?"),
        ]
    )
]
_INDEX = r"(?:index|idx|ind|cell)"
_INDICES = [
    re.compile(rf"{_INDEX}?(?:{letter}|[ij]{axis}|{axis}{_INDEX}{words}){_INDEX}?")
    for letter, axis, words in [("i", "x", "|col(?:umn)?s?"), ("j", "y", "|rows?"), ("k", "z", "|lay(?:er)?")]
]
ROWS_EITHER_WAY = (
    "rows may be numbered from the north, as in MODFLOW and images, or from the south; give each "
    "row's coordinate y, or call the columns i and j if they rise with x and y"
)


class Roles(NamedTuple):
    """Columns, from 0, by the axis that they place rows along. x is 0."""

    coordinates: dict[int, int]
    indices: dict[int, int]

    @property
    def columns(self) -> set[int]:
        """All of them."""
        return {*self.coordinates.values(), *self.indices.values()}


def short_name(name: str) -> str:
    """Without the units that Petrel writes after it."""
    return re.sub(r"\s+unit\d*\s+scale\d*$", "", name.strip())


def named_roles(values: Floats, names: Sequence[str], taken: int | None) -> Roles:
    """The roles that the header gives. ``taken`` is the column of values, if the case has chosen it."""
    words = {
        column: re.sub(r"\(.*\)|\[.*\]|[\W_]", "", short_name(name)).casefold()
        for column, name in enumerate(names)
        if column != taken
    }

    def matches(patterns: list[re.Pattern[str]]) -> dict[int, int]:
        # The shortest wins, and y before Y, which may be the logarithm of a conductivity.
        by_length = sorted(words, key=lambda at: (-len(words[at]), names[at].islower(), -at))
        return {
            axis: at
            for axis, pattern in enumerate(patterns)
            for at in by_length
            if pattern.fullmatch(words[at])
        }

    indices = {axis: at for axis, at in matches(_INDICES).items() if _are_whole(values[:, at])}
    coordinates = matches(_COORDINATES)
    if (
        0 not in coordinates
        and len(coordinates) > 1
        and len(np.unique(values[:, coordinates[1]])) == len(values)
    ):
        coordinates = {}  # properties called Y and Z
    if 0 in coordinates and 1 in coordinates and not (0 in indices and 1 in indices):
        indices = {axis: at for axis, at in indices.items() if axis == 2}
    if not (0 in indices and 1 in indices):
        indices = {axis: at for axis, at in indices.items() if axis == 2 or not counts_rows(values[:, at])}
    if 2 in indices and words[indices[2]] == "k" and len(indices) == 1:
        indices = {}  # a conductivity
    if {0, 1} <= indices.keys() & coordinates.keys() and _are_crossed(values, indices, coordinates):
        indices[0], indices[1] = indices[1], indices[0]
    roles = Roles(coordinates, indices)
    if (
        taken is None and len(roles.columns) == len(names) > 2
    ):  # as in "x y z" or "i j k", the last is the value
        return named_roles(values, names, len(names) - 1)
    if len(roles.coordinates | indices) < 2 and (indices or len(names) != 2):
        return Roles({}, {})
    if has_row_numbers(roles, names):
        # In the order of a matrix they are read as one. In any other, nothing says which way they count.
        order = np.lexsort([values[:, at] for _, at in sorted((coordinates | indices).items())])
        if (np.diff(order) < 0).any():
            raise InputError(ROWS_EITHER_WAY)
    return roles


def has_row_numbers(roles: Roles, names: Sequence[str]) -> bool:
    """Whether only a column such as ``row`` gives the position along y."""
    is_indexed = bool(names) and 1 in roles.indices and 1 not in roles.coordinates
    return is_indexed and "row" in names[roles.indices[1]].casefold()


def counts_rows(column: Floats) -> bool:
    """Whether it runs 0, 1, 2 and so on, or from 1."""
    return column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _are_crossed(values: Floats, indices: dict[int, int], coordinates: dict[int, int]) -> bool:
    """Whether j fixes x and i fixes y, as where they count a matrix's columns and rows."""
    pairs = [values[:, [indices[1 - axis], coordinates[axis]]] for axis in (0, 1)]
    return all(
        len(np.unique(own, axis=0)) == len(np.unique(own[:, 0])) == len(np.unique(own[:, 1])) for own in pairs
    )


def guessed_roles(values: Floats, taken: int, has_names: bool) -> Roles:
    """Neighbouring columns whose rows are most of the points of a lattice, each once, are x, y and z."""
    for width, start in ((width, start) for start in range(4) for width in (2, 3)):
        columns = range(start, start + width)
        part = values[:, start : start + width]
        if taken in columns or part.shape[1] < width or len(part) < 4 or not np.isfinite(part).all():
            continue
        levels = [np.unique(column) for column in part.T]
        counts = np.array([len(own) for own in levels], dtype=float)
        if (
            (counts > 1).sum() < 2
            or counts.prod() >= 2 * len(part)
            or len(np.unique(part, axis=0)) < len(part)
        ):
            continue
        gaps = [np.diff(own) for own in levels if len(own) > 1]
        # Properties that each vary along one axis also make a lattice, but hardly an even one.
        if has_names and any(np.ptp(own) > COORDINATE_ROUNDING * own.mean() for own in gaps):
            continue
        roles = dict(enumerate(columns))
        are_indices = all(own[0] in (0, 1) for own in levels) and all((own == 1).all() for own in gaps)
        return Roles({}, roles) if are_indices else Roles(roles, {})
    return Roles({}, {})


def in_order(roles: Roles, values: Floats, names: Sequence[str] | None, request: Request) -> Roles:
    """Guessed columns are x, y and z, unless ``axes``, their header or the grid's size says otherwise."""
    columns = sorted(roles.columns)
    axes, size = "xyz"[: len(columns)], tuple(request.cells or request.default or ())
    if request.axes:
        axes = request.axes
        if len(axes) != len(columns):
            raise InputError(f'axes = "{axes}" does not suit {len(columns)} columns of positions')
    elif names and all(re.fullmatch(r"(?:level_\d)?", names[at]) for at in columns):
        axes = axes[::-1]  # a matrix that pandas has stacked
    elif are_reversed(values, columns, size) and (size != size[::-1] or names):
        if size == size[::-1]:
            raise InputError(
                f"the columns {listed((names or ())[at] for at in columns)} look like positions; give their "
                f'order, as axes = "{axes}" or axes = "{axes[::-1]}"'
            )
        axes = axes[::-1]
    placed = {"xyz".index(axis): at for axis, at in sorted(zip(axes, columns, strict=True))}
    return Roles({}, placed) if roles.indices else Roles(placed, {})


def are_reversed(values: Floats, columns: list[int], size: tuple[int, ...]) -> bool:
    """Whether the rows run through a grid of this size x fastest, if x is the last of these columns."""
    counts = tuple(len(np.unique(values[:, at])) for at in columns[::-1])
    return counts == size and bool((np.diff(np.lexsort(values[:, columns[::-1]].T)) > 0).all())


def _are_whole(column: Floats) -> bool:
    known = column[~np.isnan(column)]
    return bool(len(known) and ((known == np.round(known)) & (known >= 0) & (known < 2**31)).all())
