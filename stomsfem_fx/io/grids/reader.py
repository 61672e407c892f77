"""What the reader of any data file gives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh

type Size = tuple[int, ...] | None
"""Cell counts along x, y and perhaps z."""
UNKNOWN_SIDES = np.array([-np.inf, np.inf])
"""The edges of an axis along which the file gives no positions."""
HEAD_BYTES = 1 << 16
"""The format is told from the file's start. This leaves room for long comments before its mark."""


class Request(NamedTuple):
    """Which of a file's values a case wants, and what it says of them."""

    key: str = ""
    """The case's key that names the file, such as ``medium.base`` or ``mesh.active``."""
    keyword: str | None = None
    column: int | None = None
    cells: Size = None
    """The grid's size, if the case gives it. It must agree with any that the file states."""
    default: Size = None
    """The size of the case's box. It serves where neither the case nor the file gives one."""
    axes: str | None = None
    """The order of an array's indices, such as "xy", if the case gives it."""
    bounds: tuple[tuple[float, ...], ...] | None = None
    """The mesh's lower and upper end along each axis, unless the file is to make the mesh."""
    true_values: tuple[float, ...] = ()
    """Numbers that are not marks of missing data, such as the labels that the case names."""
    all_keywords: frozenset[str] = frozenset()
    """Those of all the case's fields, in capitals, for a file whose arrays act on each other."""


@dataclass(frozen=True, eq=False)
class CellGrid:
    """Values on a Cartesian grid of cells."""

    values: Floats
    """Indexed [z, y, x], each rising as the mesh's coordinate does. NaN where the file has no value."""
    reading: str
    """How the file was understood, for ``stomsfem info``, such as "GeoTIFF, north row first"."""
    edges: Sequence[Floats] | None = None
    """For x, y and perhaps z, the rising coordinates of the cells' sides, if the file gives them.

    An axis of one cell whose position is not known has `UNKNOWN_SIDES`.
    """
    is_placed: bool = False
    """Whether those are positions in the mesh's own coordinates, and not just spacings from any origin."""
    no_data: str = ""
    """What marked the missing values, for messages, such as "-9999"."""
    is_top_first: bool = False
    """Whether the file's own program numbers the layers from the top, as the key ``layer`` then does."""


@dataclass(frozen=True, eq=False)
class MeshData:
    """Values on the cells or the nodes of a mesh of the file's own."""

    mesh: Mesh
    values: Floats
    reading: str
    on_nodes: bool = False
    no_data: str = ""


class Reader(ABC):
    """One open file. It raises `InputError` with a cause alone; its caller adds the file and the key."""

    has_components = False
    """Whether ``column`` picks a component of the array that ``keyword`` names."""

    @classmethod
    @abstractmethod
    def recognises(cls, path: Path, head: bytes) -> bool:
        """Whether the file is of this format, by its name and its first bytes. It imports nothing heavy."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @abstractmethod
    def read(self, request: Request) -> CellGrid | MeshData:
        """The values that a field asks for."""

    def mesh(self) -> Mesh | None:
        """The file's own mesh, for ``mesh.file``. None: the cells of its grid that have values."""
        return None


def library(name: str, extra: str) -> Any:
    """Import a library that an optional part of this package brings."""
    try:
        return import_module(name)
    except ImportError:
        cause = f"reading this format needs {name.partition('.')[0]}; install stomsfem-fx[{extra}]"
        raise InputError(cause) from None
