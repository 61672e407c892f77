"""Released names that have moved. They keep working from their old places."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

_MOVED = {
    "stomsfem_fx.geometry": dict.fromkeys(
        ["build_mesh", "from_dolfinx", "read_mesh"], "stomsfem_fx.io.meshes"
    ),
}
"""For each old module, the new home of each name."""


def moved_from(module: str) -> Callable[[str], Any]:
    """A ``__getattr__`` for the old module. It imports the new home on first use, which avoids a circle."""

    def find(name: str) -> Any:
        if name not in _MOVED[module]:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(_MOVED[module][name]), name)

    return find
