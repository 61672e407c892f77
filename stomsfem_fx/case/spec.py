"""What the tables of a case are made of: numbers, paths, places and fields."""

import os
import re
import sys
from collections.abc import Iterator, Mapping
from numbers import Integral
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)

from stomsfem_fx.case.messages import dotted, shown, unknown
from stomsfem_fx.case.syntax import parse
from stomsfem_fx.errors import InputError
from stomsfem_fx.limits import check_cell_count


class Spec(BaseModel):
    """A table of the case file."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True, defer_build=True
    )

    python_only: ClassVar[tuple[str, ...]] = ()
    """Keys that messages do not suggest."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, Mapping) else ():
            if key not in cls.model_fields:
                known = [name for name in cls.model_fields if name not in cls.python_only]
                raise InputError(unknown("key", key, known), str(key)[:60])
        return table

    def only_one_of(self, *keys: str, required: bool = True) -> str | None:
        """The one of these keys that is set."""
        given = [key for key in keys if getattr(self, key) is not None and getattr(self, key) is not False]
        choices = ", ".join(key for key in keys if key in given or key not in self.python_only)
        if len(given) > 1:
            raise InputError(f"give only one of {choices}; got {' and '.join(given)}")
        if required and not given:
            raise InputError(f"give one of {choices}")
        return given[0] if given else None


def _no_truth_value(value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError(f"should be a number; got {str(value).lower()}")
    return value


def absolute(path: Any, info: ValidationInfo) -> Path:
    """A path from the case, which is relative to the case file."""
    if not isinstance(path, str | os.PathLike) or not str(path).strip() or "\0" in str(path):
        raise InputError(f"should be a file's path; got {shown(path)}")
    directory = (info.context or {}).get("directory", "")
    full = Path(directory, os.path.expanduser(path)).absolute()
    if "\\" in str(path) and not os.path.exists(full):
        return absolute(str(path).replace("\\", "/"), info)
    return full


def _place(place: Any) -> str:
    if isinstance(place, Integral) and not isinstance(place, bool):
        return str(place)
    if not isinstance(place, str) or not place.strip():
        raise InputError(f'should be "boundary", a side, a group or an expression; got {shown(place)}')
    return place


def is_ufl(value: Any) -> bool:
    """Whether this is a UFL expression or form, as DOLFINx's Functions and Constants are. Imports nothing."""
    ufl = sys.modules.get("ufl")
    return ufl is not None and isinstance(value, ufl.core.expr.Expr | ufl.BaseForm)


def checked_field(field: Any, info: ValidationInfo) -> Any:
    """A float, an expression, a `RegionField`, a `GridField`, an array, a callable or a UFL expression."""
    if isinstance(field, str):
        parse(field)
    elif isinstance(field, int | float | np.integer | np.floating | np.bool_):
        if not abs(field.item() if isinstance(field, np.generic) else field) <= sys.float_info.max:
            raise InputError(f"should be a finite number; got {shown(field)}")
        return float(field)
    elif isinstance(field, Mapping):
        return table_field(field, info.context)
    elif not (isinstance(field, np.ndarray | RegionField | GridField) or callable(field)):
        kinds = "a number, an expression, { regions = ... } or { file = ... }"
        raise InputError(f"should be {kinds}; got {shown(field)}")
    return field


Number = Annotated[float, BeforeValidator(_no_truth_value)]
"""A finite number. Here and below, true and false are not taken as numbers."""
Positive = Annotated[float, Field(gt=0), BeforeValidator(_no_truth_value)]
"""A finite number above zero."""
Whole = Annotated[int, Field(ge=0), BeforeValidator(_no_truth_value)]
"""A whole number from 0."""
Count = Annotated[int, Field(ge=1), BeforeValidator(_no_truth_value)]
"""A whole number from 1."""
Counts = Annotated[tuple[Count, ...], Field(min_length=2, max_length=3)]
"""A count for each of two or three axes."""
Point = Annotated[tuple[Number, ...], Field(min_length=2, max_length=3)]
"""Two or three coordinates."""
File = Annotated[Path, BeforeValidator(absolute)]
"""A path, made absolute."""
Place = Annotated[str, BeforeValidator(_place)]
"""A group's name or number, a side, or an expression that picks nodes."""
FieldSpec = Annotated[Any, PlainValidator(checked_field)]
"""Anything that `checked_field` accepts."""


class GridChoice(Spec):
    """Which values of a grid file to take, and the grid's size."""

    keyword: str | None = None
    """The name of the array or column to read."""
    column: Count | None = None
    """The number of the column to read, from 1."""
    cells: Counts | None = None
    """The grid's size along x, y and z, for a file that does not give it."""
    axes: str | None = None
    """The order of an array's indices, such as "xy". By default it is "yx" or "zyx"."""
    values: Annotated[dict[Number, Number], Field(min_length=1)] | None = None
    """The number for each label in the file."""
    fill: Number | None = None
    """The number for cells where the file has no data."""
    stretch: bool | None = None
    """Whether a grid that has coordinates is laid over the mesh's bounding box in spite of them."""

    @field_validator("axes")
    @classmethod
    def _each_axis_once(cls, axes: str | None) -> str | None:
        if axes is not None and "".join(sorted(axes.lower())) not in ("xy", "xz", "yz", "xyz"):
            raise InputError(f'should name two or three axes, such as "xy" or "zyx"; got {shown(axes)}')
        return axes and axes.lower()

    @field_validator("values", mode="before")
    @classmethod
    def _labels_are_numbers(cls, values: Any) -> Any:
        for label, value in values.items() if isinstance(values, Mapping) else ():
            if isinstance(value, Mapping):
                raise InputError(f'put a label with a decimal point in quotes, as in "{label}.5" = 1')
        if not isinstance(values, Mapping):
            return values
        return {
            int(label, 16) if re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}", str(label)) else label: value
            for label, value in values.items()
        }

    @field_validator("cells")
    @classmethod
    def _small_enough(cls, cells: tuple[int, ...] | None) -> tuple[int, ...] | None:
        check_cell_count(np.prod(cells or (), dtype=object))
        return cells


class GridField(GridChoice):
    """A field read from a grid, an image or the data in a mesh file."""

    file: File
    """The file that holds the grid."""
    layer: Count | None = None
    """The one layer of a 3D grid to read, from 1."""


class RegionField(Spec):
    """A cell in two of the regions takes the later one's value, and a cell in none the default."""

    regions: dict[str, FieldSpec]
    """A field for each of some cell groups of the mesh."""
    default: FieldSpec = 0.0
    """The field in all other cells."""

    @field_validator("regions", mode="before")
    @classmethod
    def _numbers_as_text(cls, regions: Any) -> Any:
        return {str(name): regions[name] for name in regions} if isinstance(regions, Mapping) else regions


def table_field(table: Mapping[str, Any], context: Any = None) -> RegionField | GridField:
    """Validate a field that is written as a table."""
    if "regions" in table:
        return RegionField.model_validate(table, context=context)
    for key in () if "file" in table else table:
        if key not in GridField.model_fields and key not in RegionField.model_fields:
            raise InputError(unknown("key", key, ["regions", "default", *GridField.model_fields]), str(key))
    return GridField.model_validate(table, context=context)


def file_fields(table: Any, key: str = "") -> Iterator[tuple[str, GridField]]:
    """Each field that names a file, anywhere in a case or a part of one, with its dotted key."""
    if isinstance(table, GridField):
        yield key, table
    elif isinstance(table, BaseModel | Mapping | list | tuple):
        parts: Any = table._asdict() if hasattr(table, "_asdict") else table
        for name, part in enumerate(parts) if isinstance(parts, list | tuple) else dict(parts).items():
            yield from file_fields(part, dotted(key, name))
