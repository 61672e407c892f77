"""Released names that have moved or been renamed. They keep working in their old places."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

MOVED = {
    "stomsfem_fx.geometry.build_mesh": "stomsfem_fx.io.meshes.build_mesh",
    "stomsfem_fx.geometry.from_dolfinx": "stomsfem_fx.io.meshes.from_dolfinx",
    "stomsfem_fx.geometry.read_mesh": "stomsfem_fx.io.meshes.read_mesh",
    "stomsfem_fx.polynomials.Expansion": "stomsfem_fx.polynomials.GridExpansion",
}


def moved_from(module: str) -> Callable[[str], Any]:
    """A ``__getattr__`` for the old module. It imports the new home on first use, which avoids a circle."""

    def find(name: str) -> Any:
        if f"{module}.{name}" not in MOVED:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return resolve_name(":".join(MOVED[f"{module}.{name}"].rsplit(".", 1)))

    return find
