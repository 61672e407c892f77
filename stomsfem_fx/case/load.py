"""From a TOML file or a dictionary, with overrides, to a `Case`."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from stomsfem_fx.case.messages import dotted, naming, shown, validation_error
from stomsfem_fx.case.schema import Case
from stomsfem_fx.case.text import read_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.limits import MAX_CASE_BYTES, MAX_CASE_DEPTH

_TOO_DEEP = f"tables and lists are nested too deeply; the limit is {MAX_CASE_DEPTH} levels"
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?:^|[{{,\[]){_KEY_PART}(?:\.{_KEY_PART}){{{4 * MAX_CASE_DEPTH}}}", re.MULTILINE)
"""A dotted key far beyond the limit on depth, which must not reach the parser."""
_OVERRIDE = re.compile(rf"({_KEY_PART}(?:\.{_KEY_PART})*+)=(.*)", re.DOTALL)


def load_case(path: str | PathLike[str], overrides: Sequence[str] = ()) -> Case:
    """Read a case file. Each override is ``KEY=VALUE``, as for ``--set``."""
    path = Path(path)
    with naming(None, path):
        text = read_text(path, None, MAX_CASE_BYTES)
        try:
            tables = _parse_toml(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(_syntax_message(error, text)) from None
        return _validated(tables, overrides, path.absolute().parent, path.absolute())


def case_from_dict(
    data: Mapping[str, Any], directory: str | PathLike[str] | None = None, overrides: Sequence[str] = ()
) -> Case:
    """Validate the tables of a case. Paths are relative to ``directory``, by default the current one."""
    return _validated(data, overrides, Path(directory or "").absolute(), None)


def _validated(data: Mapping[str, Any], overrides: Sequence[str], directory: Path, path: Path | None) -> Case:
    tables = _copied(data)
    for override in [overrides] if isinstance(overrides, str) else overrides:
        _apply(override, tables)
    for key in Case.python_only:
        if key in tables:
            raise InputError(f"unknown key {key!r}", key)
    try:
        return Case.model_validate(
            {**_copied(tables), "path": path, "directory": directory}, context={"directory": directory}
        )
    except ValidationError as error:
        raise validation_error(error, Case, "") from None


def _copied(value: Any, depth: int = 0) -> Any:
    """Fresh tables and lists around the same leaves, which may be arrays or meshes."""
    if depth > MAX_CASE_DEPTH:
        raise InputError(_TOO_DEEP)
    if isinstance(value, Mapping):
        return {key: _copied(item, depth + 1) for key, item in value.items()}
    return [_copied(item, depth + 1) for item in value] if isinstance(value, list) else value


def _parse_toml(text: str) -> dict[str, Any]:
    # The parser's memory grows with the square of a dotted key's length.
    if _LONG_KEY.search(text):
        raise InputError(_TOO_DEEP)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except tomllib.TOMLDecodeError:
        raise
    except ValueError:
        raise InputError("a number has thousands of digits") from None


def _syntax_message(error: tomllib.TOMLDecodeError, text: str) -> str:
    message = f"not valid TOML: {str(error)[:300]}"
    position = re.search(r"at line (\d+), column \d+\)$", str(error))
    if position is None:
        return message
    line = text.split("\n")[int(position[1]) - 1].strip()
    odd = re.search(r"[\xa0\u2000-\u201f\u202f\u2212\u3000]", line)
    hint = f"; retype the typographic character U+{ord(odd[0]):04X} as a plain one" if odd else ""
    return f"{message}: {shown(line)}{hint}"


def _apply(override: str, tables: dict[str, Any]) -> None:
    match = _OVERRIDE.fullmatch(override)
    if match is None:
        raise InputError(
            f"--set takes KEY=VALUE with a dotted key, as in mesh.refine=1; got {shown(override)}"
        )
    parts = [_unquoted(part.strip()) for part in re.findall(_KEY_PART, match[1])]
    if len(parts) > MAX_CASE_DEPTH:
        raise InputError(_TOO_DEEP)
    holder: Any = tables
    for depth, part in enumerate(parts):
        index: str | int = part
        if isinstance(holder, list):
            if part not in map(str, range(len(holder))):
                raise InputError(
                    f"--set: this list has {len(holder)} entries, numbered from 0", dotted(*parts[:depth])
                )
            index = int(part)
        elif not isinstance(holder, dict):
            raise InputError(f"--set: this is not a table, so it has no key {part!r}", dotted(*parts[:depth]))
        if depth == len(parts) - 1:
            holder[index] = _value(match[2].strip())
        else:
            holder = holder.setdefault(index, {}) if isinstance(holder, dict) else holder[index]


def _unquoted(part: str) -> str:
    return str(_value(part)) if part[0] in "\"'" else part


def _value(text: str) -> Any:
    """A TOML value, else the text itself."""
    try:
        table = _parse_toml(f"value = {text}")
    except tomllib.TOMLDecodeError:
        return text
    return table["value"] if len(table) == 1 else text
