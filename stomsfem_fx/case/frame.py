"""How the coordinates of a mesh relate to those of its file, and what a case calls them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from stomsfem_fx.arrays import Floats
from stomsfem_fx.case.syntax import AXES, Step, parse
from stomsfem_fx.errors import InputError

_NOT_EXPRESSIONS = ("keyword", "name", "times", "axes")
"""Keys whose text may be "x" and yet name no coordinate."""


class Frame(NamedTuple):
    """A 2D mesh may lie in any coordinate plane of its file. It keeps the other two coordinates, in order."""

    names: str = "xyz"
    """What the case calls the mesh's coordinates."""
    flat: int = 2
    """The axis of the file that a 2D mesh has dropped."""
    level: float = 0.0
    """The mesh's position along that axis."""

    def axis(self, name: str) -> int:
        """The number of the mesh's coordinate with this name."""
        if name not in self.names:
            raise InputError(
                f"the mesh lies in the plane {AXES[self.flat]} = {self.level:g}; its coordinates are "
                f"{' and '.join(self.names)}, and it has no {name}"
            )
        return self.names.index(name)

    def steps(self, text: str) -> tuple[Step, ...]:
        """Those of an expression, with the mesh's own coordinates called x, y and z in their order."""
        steps = parse(text)
        own: dict[Step, Step] = {name: AXES[self.axis(name)] for name in AXES if name in steps}
        if self.flat == 2 and self.level:
            own["z"] = self.level
        return tuple(own.get(step, step) for step in steps)

    def embedded(self, points: Floats) -> Floats:
        """Points of the mesh, with the dropped coordinate put back unless it is z = 0."""
        if (self.flat, self.level) == (2, 0):
            return points
        return np.insert(points, self.flat, self.level, axis=1)


def coordinates_named(part: Any) -> set[str]:
    """Which of x, y and z a case, or a part of one, has in its expressions and periodic axes."""
    if isinstance(part, BaseModel | Mapping):
        part = [value for key, value in dict(part).items() if key not in _NOT_EXPRESSIONS]
    if isinstance(part, list | tuple):
        return set().union(*(coordinates_named(item) for item in part))
    try:
        return {name for name in AXES if name in parse(part)} if isinstance(part, str) else set()
    except InputError:  # the name of a group or of an option
        return set()
