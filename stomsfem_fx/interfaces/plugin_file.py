"""Importing a Python file that is not installed, with the helper modules beside it.

The file's folder becomes a private package, and is not put on ``sys.path``. So a file called
``numpy.py`` hides nothing, and two folders may each have their own ``helpers.py``. The package's name
follows from the folder, so every rank has the same, and objects of its classes can pass between ranks.
"""

import builtins
import sys
import traceback
from collections.abc import Sequence
from importlib import invalidate_caches
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from stomsfem_fx.arrays import digest
from stomsfem_fx.case.text import read_bytes
from stomsfem_fx.errors import InputError

_PREFIX = "_stomsfem_folder_"


def import_file(path: Path) -> ModuleType:
    """Run the file as a module, unless it has run already. A fault in it raises `InputError`."""
    read_bytes(path, None, first=0)  # names a missing or unreadable file
    file = path.resolve()
    package = _package_name(file.parent)
    if package not in sys.modules:
        spec = ModuleSpec(package, None, is_package=True)
        spec.submodule_search_locations = [str(file.parent)]
        sys.modules[package] = module_from_spec(spec)
    if _HelperFinder not in sys.meta_path:
        sys.meta_path.insert(0, _HelperFinder)
    name = f"{package}.{file.name.removesuffix('.py').replace('.', '-')}"
    if name not in sys.modules:
        invalidate_caches()
        loader = _Loader(name, str(file))
        module = sys.modules[name] = module_from_spec(spec_from_file_location(name, file, loader=loader))  # type: ignore[arg-type]
        try:
            loader.exec_module(module)
        except (Exception, SystemExit) as error:
            del sys.modules[name]
            raise InputError(_fault(error, file), file=path) from error
    return sys.modules[name]


def forget_if_edited(path: Path) -> list[str]:
    """If a module of this file's folder was edited since it ran, drop them all, and give their names."""
    package = _package_name(path.resolve().parent)
    names = [name for name in sys.modules if name.partition(".")[0] == package]
    loaders = [sys.modules[name].__loader__ for name in names]
    if not any(isinstance(loader, _Loader) and loader.is_edited() for loader in loaders):
        return []
    for name in names:
        del sys.modules[name]
    return names


def folder_of(module: str) -> Path | None:
    """The folder of the plugin file to which a module belongs, or None for an ordinary module."""
    package = sys.modules.get(module.partition(".")[0])
    return Path(package.__path__[0]) if package and module.startswith(_PREFIX) else None


def plain_name(module: str) -> str:
    """A module's name as its author knows it, without the private package."""
    return module.partition(".")[2] if module.startswith(_PREFIX) else module


def _package_name(folder: Path) -> str:
    return _PREFIX + digest(str(folder))


class _Loader(SourceFileLoader):
    """Runs a module whose ``import`` statements also look in the plugin file's folder."""

    source = b""

    def get_code(self, fullname: str) -> CodeType:
        # Cached bytecode would miss an edit that keeps the file's size and falls in the same second.
        self.source = self.get_data(self.path)
        return compile(self.source, self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
        super().exec_module(module)

    def is_edited(self) -> bool:
        return not Path(self.path).is_file() or self.get_data(self.path) != self.source

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Sequence[str] = (), level: int = 0
    ) -> ModuleType:
        """A name that Python cannot find by itself is taken relative to the folder."""
        package, top = self.name.partition(".")[0], name.partition(".")[0]
        if level == 0 and top not in sys.modules and not find_spec(top) and find_spec(f"{package}.{top}"):
            return __import__(name, {"__package__": package}, None, fromlist, 1)
        return __import__(name, globals, locals, fromlist, level)


class _HelperFinder:
    """Gives the modules of the private packages to `_Loader`."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name.startswith(_PREFIX) else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path)
        return spec


def _fault(error: BaseException, file: Path) -> str:
    """The error with its line, which is the innermost one in the file or its helpers."""
    frames = traceback.walk_tb(error.__traceback__)
    lines: list[tuple[str, int | None]] = [
        (frame.f_code.co_filename, line)
        for frame, line in frames
        if frame.f_globals.get("__name__", "").startswith(_PREFIX)
    ]
    text = str(error).replace(f"{_package_name(file.parent)}.", "")
    if isinstance(error, SyntaxError) and Path(error.filename or "").is_relative_to(file.parent):
        lines, text = [(str(error.filename), error.lineno)], error.msg
    where = ""
    for name, line in lines[-1:]:
        where = f"line {line}{f' of {name}' * (name != str(file))}: "
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return f"{where}{kind}{' '.join(text.split())}"
