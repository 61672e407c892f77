"""Finding methods among the plugins, and making them from a case file's tables."""

import difflib
import inspect
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import entry_points
from os import PathLike
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

import pluggy
from pydantic import ValidationError

from stomsfem_fx.arrays import digest
from stomsfem_fx.case import validation_error
from stomsfem_fx.errors import InputError
from stomsfem_fx.interfaces import Parametrizer, Sampler, Surrogate, Upscaler
from stomsfem_fx.interfaces.hooks import PROJECT, Hooks, hookimpl
from stomsfem_fx.interfaces.method import Method
from stomsfem_fx.interfaces.plugin_file import folder_of, forget_if_edited, import_file, plain_name
from stomsfem_fx.interfaces.source_key import source_key
from stomsfem_fx.parallel.reporting import log

DISTRIBUTION = "stomsfem-fx"
KINDS: dict[str, type[Method]] = {
    "parametrizer": Parametrizer,
    "upscaler": Upscaler,
    "surrogate": Surrogate,
    "sampler": Sampler,
}


@dataclass(frozen=True)
class Offer:
    """A method that a plugin offers."""

    kind: str
    """The table of the case file that can name it."""
    method: type[Method]
    """Its class, whose fields are its options."""
    origin: str
    """The distribution, or the module or file of a method that is not installed."""


class Registry:
    """All methods on offer. A broken installed plugin is left out, and stops only the cases that need it."""

    def __init__(self) -> None:
        self.offers: list[Offer] = []
        self.faults: list[str] = []
        for entry in sorted(entry_points(group=PROJECT), key=lambda entry: entry.value):
            origin = entry.dist.name if entry.dist else entry.module
            try:
                offers = _offers_of(entry.load(), origin)
            except (Exception, SystemExit) as error:
                label = f"plugin {entry.name!r} ({entry.value}, from {origin})"
                self._report(f"{label} is broken: {type(error).__name__}: {error}")
                continue
            for offer in offers:
                self.offers.append(offer)
                if len(rivals := self.find(offer.kind, offer.method.name)) > 1:
                    self._report(_duplicate(rivals))

    def _report(self, fault: str) -> None:
        self.faults.append(fault)
        log.warning(fault)

    def find(self, kind: str, name: str) -> list[Offer]:
        """The offers of this kind and name. More than one is a conflict."""
        return [offer for offer in self.offers if offer.kind == kind and offer.method.name == name]

    def add(self, plugin: object, origin: str) -> None:
        """Add the methods of an object with hook functions, or raise `InputError` and add none."""
        try:
            offers = _offers_of(plugin, origin)
        except (TypeError, pluggy.PluginValidationError) as error:
            raise InputError(f"plugin {origin!r} is broken: {error}") from error
        # A notebook cell that is run again defines the same class anew, which replaces the old one.
        names = {_qualified(offer.method) for offer in offers}
        kept = [offer for offer in self.offers if _qualified(offer.method) not in names]
        for offer in offers:
            rivals = [other for other in self.find(offer.kind, offer.method.name) if other in kept]
            if rivals:
                raise InputError(_duplicate([*rivals, offer]))
        self.offers = kept + offers

    def add_file(self, path: Path) -> None:
        """Add the methods that a file registers, and those of its hooks or else its named classes."""
        outdated = forget_if_edited(path)
        self.offers = before = [offer for offer in self.offers if offer.method.__module__ not in outdated]
        imported = set(sys.modules)
        module = import_file(path)
        if any(
            inspect.isroutine(item) and hasattr(item, f"{PROJECT}_impl") for item in vars(module).values()
        ):
            self.add(module, str(path))
        elif classes := _named_classes(module):
            self.add(_hooks_for(classes), str(path))
        elif self.offers == before and module.__name__ not in imported:
            del sys.modules[module.__name__]
            bases = ", ".join(base.__name__ for base in KINDS.values())
            cure = f'define a subclass of one of {bases}, with a name, as in name = "my-method"'
            raise InputError(f"the file offers no method; {cure}", file=path)

    def create(self, kind: str, table: Mapping[str, Any], default: str, directory: Path) -> Any:
        """The method that a case file's table names, with the table's other keys as its options."""
        options = dict(table)
        name = options.pop("name", default)
        offers = self.find(kind, name)
        if len(offers) != 1:
            raise InputError(_duplicate(offers) if offers else self._unknown(kind, name), f"{kind}.name")
        try:
            method = offers[0].method.model_validate(options)
        except ValidationError as error:
            raise validation_error(error, offers[0].method, kind) from None
        paths = {key: directory / value for key, value in method if isinstance(value, Path)}
        return method.model_copy(update=paths)

    def _unknown(self, kind: str, name: object) -> str:
        known = sorted({offer.method.name for offer in self.offers if offer.kind == kind})
        hints = [f"did you mean {near!r}?" for near in difflib.get_close_matches(str(name), known, 1)]
        hints += [f"Known: {', '.join(known)}.", "Load a method of your own with --plugin FILE.py."]
        return " ".join([f"no {kind} is called {name!r};", *hints, *self.faults])

    def is_built_in(self, method: Method) -> bool:
        """Whether the method comes with this package."""
        return any(offer.method is type(method) and offer.origin == DISTRIBUTION for offer in self.offers)

    def identity(self, method: Method) -> str:
        """Changes with the options, and with an outside method's source, which its author may be editing."""
        source = "" if self.is_built_in(method) else source_key(type(method))
        # Defaults are left out, so that a release can add an option and still reuse stored models.
        return digest(method.name, sorted(method.model_dump(exclude_defaults=True).items()), source)


def _named_classes(module: ModuleType) -> list[type]:
    """The methods of a plugin file and its helpers that set their own name, except unfinished bases."""
    classes = [
        item
        for item in vars(module).values()
        if isinstance(item, type) and issubclass(item, tuple(KINDS.values()))
        if folder_of(item.__module__) and "name" in vars(item)
    ]
    return [own for own in dict.fromkeys(classes) if not (inspect.isabstract(own) and own.__subclasses__())]


def _hooks_for(classes: Sequence[type]) -> object:
    def hook(base: type) -> object:
        return hookimpl(lambda: [method for method in classes if issubclass(method, base)])

    return SimpleNamespace(**{f"stomsfem_{kind}s": hook(base) for kind, base in KINDS.items()})


def _offers_of(plugin: object, origin: str) -> list[Offer]:
    manager = pluggy.PluginManager(PROJECT)
    manager.add_hookspecs(Hooks)
    manager.register(plugin, origin)
    manager.check_pending()
    offers = []
    for kind, base in KINDS.items():
        for methods in getattr(manager.hook, f"stomsfem_{kind}s")():
            offers += [Offer(kind, _checked(method, base), origin) for method in methods]
    if not offers and origin != DISTRIBUTION:
        raise TypeError("it offers no method; mark a hook such as stomsfem_upscalers with @hookimpl")
    return offers


def _checked(method: Any, base: type[Method]) -> type[Method]:
    if not (isinstance(method, type) and issubclass(method, base)):
        raise TypeError(f"{method!r} is not a subclass of {base.__name__}")
    if not isinstance(getattr(method, "name", None), str):
        raise TypeError(f'{method.__name__} needs a name, as in name = "my-method"')
    if inspect.isabstract(method):
        raise TypeError(f"{method.__name__} lacks {', '.join(sorted(method.__abstractmethods__))}")
    return method


def _qualified(method: type) -> str:
    return f"{method.__module__}.{method.__qualname__}"


def _duplicate(offers: list[Offer]) -> str:
    sources = " and ".join(f"{plain_name(_qualified(offer.method))} ({offer.origin})" for offer in offers)
    return f"duplicate {offers[0].kind} {offers[0].method.name!r}, from {sources}; rename or remove one"


@cache
def registry() -> Registry:
    """The one registry of this process. The first call loads the installed plugins."""
    return Registry()


def register[T](plugin: T) -> T:
    """Offer a method class, a module of hooks, or the methods in the Python file at a path.

    None of them needs to be installed. It also works as a class decorator. Call it on every rank.
    """
    if isinstance(plugin, str | PathLike):
        registry().add_file(Path(plugin))
    elif not isinstance(plugin, type):
        registry().add(plugin, plugin.__name__ if isinstance(plugin, ModuleType) else type(plugin).__name__)
    elif issubclass(plugin, tuple(KINDS.values())):
        origin = inspect.getfile(plugin) if folder_of(plugin.__module__) else plugin.__module__
        registry().add(_hooks_for([plugin]), origin)
    else:
        bases = ", ".join(base.__name__ for base in KINDS.values())
        raise InputError(f"plugin {plugin.__name__!r} is broken: it must subclass one of {bases}")
    return plugin
