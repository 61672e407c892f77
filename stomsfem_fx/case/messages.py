"""Wording of the messages about bad input."""

import difflib
import reprlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from stomsfem_fx.errors import InputError

_LISTED = 30
"""More names than this would bury the rest of a message."""
_PYTHON_WORDS = {
    "Input should": "should",
    "valid tuple": "list",
    "valid list": "list",
    "valid dictionary": "table",
    "a valid integer": "a whole number",
    "valid number": "number",
    "a valid boolean": "true or false",
    "valid string": "string",
    "Tuple should": "should",
    "List should": "should",
    " after validation": "",
}
_brief = reprlib.Repr(maxlevel=2, maxstring=60, maxother=60)


def shown(value: object) -> str:
    """A user's value, short enough for one line."""
    try:
        return _brief.repr(value)
    except ValueError:
        return "a number of thousands of digits"


def listed(names: Iterable[object]) -> str:
    """Names separated by commas, with only a count of those beyond the first few."""
    words = [str(name) for name in names]
    more = f" and {len(words) - _LISTED:,} more" if len(words) > _LISTED else ""
    return ", ".join(words[:_LISTED]) + more or "none"


def position(point: Iterable[float]) -> str:
    """A point's coordinates, as a message shows them."""
    return "(" + ", ".join(f"{value:.8g}" for value in point) + ")"


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not among the known ones, with the nearest of them."""
    names = list(known)
    by_lower_case = {known_name.lower(): known_name for known_name in names}
    nearest = difflib.get_close_matches(str(name).lower()[:200], by_lower_case, n=1)
    guess = f"; did you mean {by_lower_case[nearest[0]]!r}?" if nearest else "."
    return f"unknown {what} {shown(name)}{guess} Known: {listed(names)}"


def choose(what: str, keyword: str | None, names: Sequence[str]) -> str:
    """The name that a field's ``keyword`` picks, ignoring case if need be. A sole name needs no keyword."""
    if keyword is None and len(names) != 1:
        raise InputError(f"say which {what} to read with keyword = ...; the file has: {listed(names)}")
    if keyword is None or keyword in names:
        return keyword or names[0]
    matches = [name for name in names if name.casefold() == keyword.strip().casefold()]
    if len(matches) != 1:
        raise InputError(unknown(what, keyword, names))
    return matches[0]


@contextmanager
def naming(key: str | None, file: str | PathLike[str] | None) -> Iterator[None]:
    """Add the key and the file to any `InputError` that lacks them."""
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, error.key or key, error.file or file) from None


def dotted(*parts: object) -> str:
    """The key of a case that these parts make up. Empty parts are left out."""
    return ".".join(str(part) for part in parts if part is not None and part != "")


def validation_error(error: ValidationError, model: type[BaseModel], prefix: str) -> InputError:
    """The first fault that pydantic found, under the dotted key ``prefix``."""
    faults = error.errors(include_url=False)
    # A misspelt key also leaves the right one missing, and the misspelling is the cause.
    fault = min(faults, key=lambda fault: fault["type"] != "extra_forbidden")
    # Pydantic puts the names of a union's members, such as "list[int]", among the keys.
    place = [part for part in fault["loc"] if not _names_a_type(part, fault["loc"], faults)]
    key = dotted(prefix, *place)
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        own_key = cause.key if cause.key and prefix and cause.key.startswith(f"{prefix}.") else None
        return InputError(cause.cause, own_key or dotted(key, cause.key), cause.file)
    if cause is not None:
        return InputError(str(cause), key)
    if fault["type"] == "extra_forbidden":
        return InputError(unknown("key", place[-1], _keys_at(model, place[:-1])), key)
    if fault["type"].startswith("missing"):
        return InputError("is required but missing", key)
    message = fault["msg"].split(", unable to")[0].split(", got a")[0].split(" or instance of")[0]
    for python_words, plain_words in _PYTHON_WORDS.items():
        message = message.replace(python_words, plain_words)
    return InputError(f"{message}; got {shown(fault['input'])}", key)


def _names_a_type(part: str | int, place: tuple[str | int, ...], faults: list[Any]) -> bool:
    if len(faults) == 1 or not isinstance(part, str) or part != place[-1] or len(place) == 1:
        return False
    return part in ("int", "float", "str", "bool") or part.startswith("constrained-") or part.endswith("]")


def _keys_at(annotation: Any, place: list[str | int]) -> list[str]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        keys = {field.alias or name: field.annotation for name, field in annotation.model_fields.items()}
        for depth, part in enumerate(place):
            if part in keys:
                return _keys_at(keys[str(part)], place[depth + 1 :])
        return list(keys)
    return [key for inner in get_args(annotation) for key in _keys_at(inner, place)]
