"""Print the installed release's public names, with their members and arguments, for names.txt."""

import inspect
from importlib import import_module

PACKAGES = "interfaces", "geometry", "media", "fem", "linalg", "polynomials", "sampling", "testing"


def arguments(item):
    item = getattr(item, "__func__", item)
    return list(inspect.signature(item).parameters) if inspect.isfunction(item) else []


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("stomsfem")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith(("_", "model_")) or name == "__init__")


def public_names():
    """For each dotted name, its arguments in order."""
    found = {}
    for package in ("stomsfem_fx", *(f"stomsfem_fx.{name}" for name in PACKAGES)):
        for name in import_module(package).__all__:
            item, path = (
                getattr(import_module(package), name),
                f"{package}.{name}".removeprefix("stomsfem_fx."),
            )
            found[path] = arguments(item)
            for member in members(item) if inspect.isclass(item) else ():
                found[f"{path}.{member}"] = arguments(inspect.getattr_static(item, member, None))
    return found


if __name__ == "__main__":
    for path, names in public_names().items():
        print(path, *names)
