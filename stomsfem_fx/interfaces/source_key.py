"""A hash of the code behind an outside method, which its author may be editing."""

import ast
import inspect
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import resolve_name
from pathlib import Path

from stomsfem_fx.arrays import digest
from stomsfem_fx.interfaces.plugin_file import folder_of

_OWN_PACKAGES = "stomsfem_fx", "stomsfem_plugins"
_C_SOURCES = "*.c", "*.h"


def source_key(method: type) -> str:
    """A hash of the class's package or file, and of every module that they import, libraries aside."""
    try:
        file = Path(inspect.getfile(method))
        in_package = (file.parent / "__init__.py").exists()
        files = sorted(file.parent.rglob("*.py")) if in_package else [file]
        helpers = _imported(files, file, method.__module__)
        helpers |= {path for pattern in _C_SOURCES if in_package for path in file.parent.rglob(pattern)}
        return digest(*(path.read_bytes() for path in [*files, *sorted(helpers.difference(files))]))
    except (OSError, TypeError):
        # A class typed into a notebook has no file, and its helpers cannot be found: trust this object only.
        return f"{id(method)}"


def _imported(files: list[Path], file: Path, module: str) -> set[Path]:
    seen, waiting, own = set(files), list(files), module.partition(".")[0]
    folder = folder_of(module)
    while waiting:
        path = waiting.pop()
        is_helper = folder is not None and path.is_relative_to(folder)
        package = (
            ".".join([own, *path.relative_to(folder or "").parts[:-1]]) if is_helper else _package_of(path)
        )
        for name in _imports(path.read_bytes(), package):
            top = name.partition(".")[0]
            if top in _OWN_PACKAGES or top in sys.stdlib_module_names:
                continue
            # In a plugin file, a plain name may mean a module beside it.
            for found in [*_files_of(name), *(_files_of(f"{own}.{name}") if is_helper else ())]:
                if found not in seen and (
                    top == own or found.parent == file.parent or not _is_installed(found)
                ):
                    seen.add(found)
                    waiting.append(found)
    return seen


def _package_of(path: Path) -> str:
    names = []
    while ((path := path.parent) / "__init__.py").exists() and path.name:
        names.append(path.name)
    return ".".join(reversed(names))


@cache
def _imports(source: bytes, package: str) -> list[str]:
    """Absolute names, also of imports inside functions. Some are not of modules."""
    names: list[str] = []
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                with suppress(ImportError):
                    parent = resolve_name("." * node.level + (node.module or ""), package)
                    names += [f"{parent}.{alias.name}" for alias in node.names]
    return names


def _files_of(name: str) -> Iterator[Path]:
    """Of the module and the packages above it. Nothing is imported."""
    parts, folders = name.split("."), None
    for count in range(1, len(parts) + 1):
        own = ".".join(parts[:count])
        spec = getattr(sys.modules.get(own), "__spec__", None) or PathFinder.find_spec(own, folders)
        if spec and spec.origin and Path(spec.origin).is_file():
            yield Path(spec.origin)
        if not (spec and (folders := spec.submodule_search_locations)):
            return


def _is_installed(path: Path) -> bool:
    roots = *site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("purelib")
    return any(map(path.is_relative_to, roots)) or not {"site-packages", "dist-packages"}.isdisjoint(
        path.parts
    )
