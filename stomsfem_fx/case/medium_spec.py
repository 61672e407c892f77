"""The ``medium`` table, in its three kinds."""

import glob
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationInfo,
    field_validator,
    model_validator,
)

from stomsfem_fx.case.messages import shown, unknown
from stomsfem_fx.case.spec import (
    FieldSpec,
    File,
    GridChoice,
    Number,
    Point,
    Positive,
    Spec,
    absolute,
    checked_field,
    is_ufl,
)
from stomsfem_fx.errors import InputError

_LAWS = ("uniform", "loguniform", "normal", "lognormal")
_COVARIANCES = ("squared-exponential", "exponential", "matern", "spherical")
_SHARE_ROUNDING = 5.01e-4
"""The most by which a proportion written with three decimals, such as 0.333, is off."""

Pair = Annotated[tuple[Number, ...], Field(min_length=2, max_length=2)]
"""The two parameters of a law."""
NotNegative = Annotated[Number, Field(ge=0)]
"""A number that is zero or more."""
_ONE_OR_MORE = BeforeValidator(lambda value: [value] if np.isscalar(value) else value)


class LawSpec(Spec):
    """The probability law of one variable."""

    uniform: Pair | None = None
    """The lower and upper end."""
    loguniform: Pair | None = None
    """The lower and upper end, as values and not as logarithms."""
    normal: Pair | None = None
    """The mean and the standard deviation."""
    lognormal: Pair | None = None
    """The mean and the standard deviation of the logarithm."""

    @property
    def law(self) -> tuple[str, float, float]:
        """The name and the two parameters of the one law that is given."""
        name = str(self.only_one_of(*_LAWS))
        first, second = getattr(self, name)
        return name, first, second

    @model_validator(mode="after")
    def _possible(self) -> Self:
        name, first, second = self.law
        if name.endswith("uniform") and first > second:
            raise InputError(f"the lower end {first:g} is above the upper end {second:g}", name)
        if name == "loguniform" and first <= 0:
            raise InputError("both ends must be positive: they are values, not their logarithms", name)
        if name.endswith("normal") and second < 0:
            raise InputError(f"the standard deviation {second:g} is negative", name)
        return self


class ModeSpec(LawSpec):
    """One mode of an affine medium: a shape, and the law of the variable that multiplies it."""

    shape: FieldSpec
    """The field that the variable multiplies."""
    per: FieldSpec | None = None
    """A field of labels. The cells of each distinct value get a variable of their own."""


class _MediumSpec(Spec):
    base: FieldSpec = 0.0
    """The fixed part of beta, where kappa = scale * transform(beta)."""
    scale: Any = 1.0
    """A field, a list of one for each axis, or a list of such lists."""
    transform: Literal["none", "exp", "tanh", "facies"] = "none"
    """The function that maps beta to kappa / scale."""
    min: Number | None = None
    """The lower bound of the ``exp`` and ``tanh`` transforms."""
    max: Number | None = None
    """The upper bound of the ``tanh`` transform."""

    @field_validator("scale")
    @classmethod
    def _fields(cls, scale: Any, info: ValidationInfo) -> Any:
        if not isinstance(scale, list | tuple):
            return checked_field(scale, info)
        rows = [len(row) if isinstance(row, list | tuple) else None for row in scale]
        if len(scale) not in (2, 3) or set(rows) not in ({None}, {len(scale)}):
            raise InputError("give one field, one for each axis, or a square matrix of fields")
        if rows[0] is None:
            return [checked_field(field, info) for field in scale]
        return [[checked_field(field, info) for field in row] for row in scale]

    @model_validator(mode="after")
    def _bounds_fit_transform(self) -> Self:
        if self.transform == "facies" and not isinstance(self, GaussianSpec):
            raise InputError('"facies" needs kind = "gaussian"', "transform")
        if self.min is not None and self.transform in ("none", "facies"):
            raise InputError('has no effect without transform = "exp" or "tanh"', "min")
        if self.max is not None and self.transform != "tanh":
            raise InputError('has no effect without transform = "tanh"', "max")
        if self.transform == "tanh" and self.max is None:
            raise InputError('is required with transform = "tanh"', "max")
        if self.max is not None and self.max <= (self.min or 0):
            raise InputError(f"must be above min, which is {self.min or 0:g}", "max")
        return self


class AffineSpec(_MediumSpec):
    """A medium whose beta is the base plus a sum of modes, each times an independent variable."""

    kind: Literal["affine"] = "affine"
    """The value of ``medium.kind`` that selects this table."""
    modes: dict[str, ModeSpec] = Field(default_factory=dict)
    """The modes by name."""


class MeasurementSpec(Spec):
    """A measured value of kappa, on which a Gaussian medium is conditioned."""

    at: Point
    """Where it was measured."""
    value: Number
    """kappa, with its scale."""
    noise: NotNegative = 0.0
    """A standard deviation of beta."""


class MeasurementTable(Spec):
    """Measurements that are read from a file."""

    file: File
    """A table with a row for each measurement."""
    keyword: str | None = None
    """The name of the column of values."""


def _measurements(entries: Any, info: ValidationInfo) -> list[MeasurementSpec] | MeasurementTable | None:
    if entries is None or isinstance(entries, MeasurementTable):
        return entries
    if isinstance(entries, Mapping) and not entries.keys() & MeasurementSpec.model_fields.keys():
        return MeasurementTable.model_validate(entries, context=info.context)
    if not isinstance(entries, Mapping | list | tuple):
        kinds = "a list of { at = [x, y], value = ... }, or { file = ... }"
        raise InputError(f"should be {kinds}; got {shown(entries)}")
    entries = [entries] if isinstance(entries, Mapping) else entries
    return TypeAdapter(list[MeasurementSpec]).validate_python(entries)


class GaussianSpec(_MediumSpec):
    """A medium whose beta is the base plus a Gaussian random field."""

    kind: Literal["gaussian"] = "gaussian"
    """The value of ``medium.kind`` that selects this table."""
    covariance: Any
    """A name; from Python also a function or a GSTools model."""
    lengths: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=3), _ONE_OR_MORE] | None = None
    """One for each axis, or one for all."""
    variance: NotNegative = 1.0
    """The variance of the correlated part of beta."""
    smoothness: Positive | None = None
    """The parameter nu of the Matern covariance."""
    nugget: NotNegative = 0.0
    """A further variance that is independent from cell to cell."""
    angles: Annotated[tuple[Number, ...], Field(min_length=1, max_length=3), _ONE_OR_MORE] | None = None
    """In degrees: one in 2D, three in 3D."""
    values: Annotated[tuple[Positive, ...], Field(min_length=1)] | None = None
    """With the ``facies`` transform, kappa / scale in each class."""
    proportions: Annotated[tuple[Positive, ...], Field(min_length=1)] | None = None
    """With the ``facies`` transform, the expected share of each class."""
    measurements: Annotated[
        list[MeasurementSpec] | MeasurementTable | None, PlainValidator(_measurements)
    ] = None
    """The values on which the field is conditioned."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not callable(self.covariance) and not hasattr(self.covariance, "cov_spatial"):
            if not isinstance(self.covariance, str) or self.covariance not in _COVARIANCES:
                raise InputError(unknown("covariance", self.covariance, _COVARIANCES), "covariance")
            if self.lengths is None:
                raise InputError("is required but missing", "lengths")
        matern = isinstance(self.covariance, str) and self.covariance == "matern"
        if matern != (self.smoothness is not None):
            verb = "is required with" if matern else "has no effect without"
            raise InputError(f'{verb} covariance = "matern"', "smoothness")
        return self

    @model_validator(mode="after")
    def _classes_fit_transform(self) -> Self:
        facies = self.transform == "facies"
        for key in ("values", "proportions"):
            if facies != (getattr(self, key) is not None):
                verb = "is required with" if facies else "has no effect without"
                raise InputError(f'{verb} transform = "facies"', key)
        if self.values and self.proportions:
            count, total = len(self.proportions), sum(self.proportions)
            if count != len(self.values):
                raise InputError(f"has {count} entries, but values has {len(self.values)}", "proportions")
            if abs(total - 1) > min(count * _SHARE_ROUNDING, 0.01):
                raise InputError(f"must add up to 1, not {total:g}", "proportions")
        return self


class EnsembleSpec(_MediumSpec, GridChoice):
    """A medium that is given by realisations of it."""

    kind: Literal["ensemble"] = "ensemble"
    """The value of ``medium.kind`` that selects this table."""
    files: Any
    """An absolute glob, a list of them, an array indexed [realisation, z, y, x], or a list of Functions."""
    draws: Literal["gaussian", "realisations"] = "gaussian"
    """Whether to sample a Gaussian field with their mean and covariance, or the realisations themselves."""

    @field_validator("files")
    @classmethod
    def _absolute(cls, files: Any, info: ValidationInfo) -> Any:
        if isinstance(files, np.ndarray):
            return files
        if isinstance(files, list | tuple) and files and all(map(is_ufl, files)):
            return list(files)
        if isinstance(files, list | tuple) and files:
            return [str(absolute(pattern, info)) for pattern in files]
        return str(absolute(files, info))

    def paths(self) -> list[Path]:
        """The files that match, each pattern's in natural order: 2 comes before 10."""
        patterns = self.files if isinstance(self.files, list) else [self.files]
        return [path for pattern in patterns for path in _matches(Path(pattern))]


def _matches(pattern: Path) -> list[Path]:
    if os.path.isfile(pattern):
        return [pattern]
    # The folder of the case may itself have brackets in its name.
    folder = next(parent for parent in pattern.parents if os.path.isdir(parent))
    names = glob.glob(str(pattern.relative_to(folder)), root_dir=folder, recursive=True)
    names.sort(key=lambda name: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name))
    paths = [folder / name for name in names if (folder / name).is_file()]
    if not paths:
        raise InputError(f"no file matches {pattern}", "medium.files")
    return paths


_KINDS: dict[str, type[_MediumSpec]] = {
    "affine": AffineSpec,
    "gaussian": GaussianSpec,
    "ensemble": EnsembleSpec,
}


def _by_kind(table: Any, info: ValidationInfo) -> _MediumSpec:
    if isinstance(table, _MediumSpec):
        return table
    if not isinstance(table, Mapping):
        raise InputError(f"should be a table; got {shown(table)}")
    kind = table.get("kind", "affine")
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(unknown("kind", kind, _KINDS), "kind")
    for key in table:
        owners = [name for name, model in _KINDS.items() if key in model.model_fields]
        if owners and kind not in owners:
            raise InputError(f'belongs to kind = "{owners[0]}", and this medium is {kind}', key)
        if not owners:
            raise InputError(unknown("key", key, _KINDS[kind].model_fields), str(key)[:60])
    return _KINDS[kind].model_validate(table, context=info.context)


MediumSpec = Annotated[AffineSpec | GaussianSpec | EnsembleSpec, PlainValidator(_by_kind)]
"""The ``medium`` table, validated as the class that its ``kind`` names."""
