"""Which columns of a table say where its rows lie."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError

_AFFIX = r"(?:coord(?:inate)?s?|cent(?:er|re|roid)|loc(?:ation)?|pos(?:ition)?|cell|mid|utm|points?|c)"
_COORDINATES = [
    re.compile(rf"{_AFFIX}*{axis}{_AFFIX}*(?:[ckm]?m|ft)?|(?:{words})(?:[ckm]?m|ft)?|(?:points|coords){at}")
    for at, (axis, words) in enumerate(
        [
            ("x", "east(?:ing)?|lon|long(?:itude)?"),
            ("y", "north(?:ing)?|lat(?:itude)?"),
            ("z", "depth|tvd|elev(?:ation)?"),
        ]
    )
]
_INDEX = r"(?:index|idx|ind|cell)"
_INDICES = [
    re.compile(rf"{_INDEX}?(?:{letter}|[ij]{axis}|{axis}{_INDEX}{words}){_INDEX}?")
    for letter, axis, words in [("i", "x", "|col(?:umn)?"), ("j", "y", "|row"), ("k", "z", "|lay(?:er)?")]
]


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
        by_length = sorted(words, key=lambda column: (-len(words[column]), -column))  # the shortest wins
        return {
            axis: at
            for axis, pattern in enumerate(patterns)
            for at in by_length
            if pattern.fullmatch(words[at])
        }

    indices = {axis: at for axis, at in matches(_INDICES).items() if _are_whole(values[:, at])}
    if 2 in indices and words[indices[2]] == "k" and len(indices) == 1:
        indices = {}  # a conductivity
    roles = Roles(matches(_COORDINATES), indices)
    if (
        taken is None and len(roles.columns) == len(names) > 0
    ):  # as in "x y z" or "i j k", the last is the value
        return named_roles(values, names, len(names) - 1)
    if len(roles.coordinates | indices) < 2 and (indices or len(names) != 2):
        return Roles({}, {})
    if 1 in indices and words[indices[1]] == "row" and 1 not in roles.coordinates:
        raise InputError(
            "rows may be numbered from the north, as in MODFLOW and images, or from the south; give each "
            "row's coordinate y, or call the columns i and j if they rise with x and y"
        )
    return roles


def guessed_roles(values: Floats, taken: int, has_names: bool) -> Roles:
    """Neighbouring columns whose rows are most of the points of a lattice, each once, are x, y and z."""
    for width, start in ((2, 0), (3, 0), (2, 1), (3, 1)):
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
        if has_names and any(np.ptp(own) > 0.02 * own.mean() for own in gaps):
            continue
        roles = dict(enumerate(columns))
        are_indices = all(own[0] in (0, 1) for own in levels) and all((own == 1).all() for own in gaps)
        return Roles({}, roles) if are_indices else Roles(roles, {})
    return Roles({}, {})


def _are_whole(column: Floats) -> bool:
    known = column[~np.isnan(column)]
    return bool(len(known) and ((known == np.round(known)) & (known >= 0) & (known < 2**31)).all())
