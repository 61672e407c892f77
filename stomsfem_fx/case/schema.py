"""A whole case, with its run settings."""

import math
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    BaseModel,
    Field,
    ValidationError,
    model_validator,
)

from stomsfem_fx.case.load_spec import Condition, EquationSpec, LoadSpec, OutputSpec
from stomsfem_fx.case.medium_spec import AffineSpec, GaussianSpec, LawSpec, MediumSpec
from stomsfem_fx.case.mesh_spec import CoarseSpec, MeshSpec
from stomsfem_fx.case.messages import shown, unknown, validation_error
from stomsfem_fx.case.solver_spec import FineSpec, SolversSpec
from stomsfem_fx.case.spec import Spec, Whole
from stomsfem_fx.errors import InputError
from stomsfem_fx.limits import MAX_SAMPLES


class CheckSpec(Spec):
    """The ``check`` table: how a run is compared with the fine model."""

    samples: Annotated[Whole, Field(le=MAX_SAMPLES)] | None = None
    """The number of draws that are checked. Left out, the program chooses it."""
    mesh: bool = False
    """Whether to estimate the fine mesh's own error too."""


class ResultsSpec(Spec):
    """The ``results`` table: which of the costlier results are made."""

    fields: bool = True
    """Whether to compute the mean and standard deviation of u at every node."""
    report: bool = True
    """Whether to write report.html."""


_METHOD_TABLES = "parametrizer", "upscaler", "surrogate", "sampler"


class Case(Spec):
    """A validated case. The four method tables stay raw: their plugins know their keys."""

    python_only = ("path", "directory")

    path: Path | None = None
    """The case file, or None for a case given in Python."""
    directory: Path = Field(default_factory=Path.cwd)
    """The folder to which the case's paths are relative."""
    mesh: MeshSpec
    """The fine mesh."""
    coarse: CoarseSpec = Field(default_factory=CoarseSpec)
    """Its division into blocks."""
    medium: MediumSpec
    """The random coefficient kappa."""
    parametrizer: dict[str, Any] = Field(default_factory=dict)
    """The method that describes the medium on each patch by a few variables, and its options."""
    upscaler: dict[str, Any] = Field(default_factory=dict)
    """The method that gives the coarse space, and its options."""
    surrogate: dict[str, Any] = Field(default_factory=dict)
    """The method that approximates each block's local problem, and its options."""
    sampler: dict[str, Any] = Field(default_factory=dict)
    """The method that estimates the statistics, and its options."""
    check: CheckSpec = Field(default_factory=CheckSpec)
    """The comparison with the fine model."""
    results: ResultsSpec = Field(default_factory=ResultsSpec)
    """Which results are made."""
    fine: FineSpec = Field(default_factory=FineSpec)
    """How the fine model is solved."""
    solvers: SolversSpec = Field(default_factory=SolversSpec)
    """How the local and coarse systems are solved."""
    equation: EquationSpec = Field(default_factory=EquationSpec)
    """The reaction and the periodic axes."""
    variables: dict[str, LawSpec] = Field(default_factory=dict)
    """The laws of the variables that multiply sources, boundary values and rates, by name."""
    loads: dict[str, LoadSpec] = Field(default_factory=dict)
    """The sources and boundary conditions by name. Every load is solved for every draw."""
    outputs: dict[str, OutputSpec] = Field(default_factory=dict)
    """The numbers computed from each load's u, by name."""

    @model_validator(mode="after")
    def _distinct_columns(self) -> Self:
        for key, names in (("loads", self.loads), ("outputs", self.outputs), ("variables", self.variables)):
            for name in names:
                if not name.strip() or any(character < " " for character in name):
                    raise InputError(f"the name {shown(name)} is blank or holds a control character", key)
        if any("." in name for name in self.loads):
            columns = Counter(f"{load}.{output}" for load in self.loads for output in self.outputs)
            for column, count in columns.most_common(1):
                if count > 1:
                    raise InputError(f"two results would both be called {shown(column)}", "outputs")
        return self

    @model_validator(mode="after")
    def _known_variables(self) -> Self:
        modes = self.medium.modes if isinstance(self.medium, AffineSpec) else {}
        for name in self.variables.keys() & modes.keys():
            raise InputError("is also the name of one of the medium's modes", f"variables.{name}")
        for load, spec in self.loads.items():
            for key, name in spec.variables_used():
                if name not in self.variables:
                    cause = f"{shown(name)} needs a law in the table [variables]"
                    cause = unknown("variable", name, self.variables) if self.variables else cause
                    raise InputError(cause, f"loads.{load}.{key}")
        return self

    @model_validator(mode="after")
    def _same_dimension(self) -> Self:
        """A mesh file's dimension is known, and checked, only once it is read."""
        per_axis: dict[str, Any] = {"coarse.blocks": self.coarse.blocks, "medium.scale": self.medium.scale}
        if isinstance(self.medium, GaussianSpec) and len(self.medium.lengths or ()) > 1:
            per_axis["medium.lengths"] = self.medium.lengths
        for key, values in per_axis.items():
            if self.mesh.cells and isinstance(values, list | tuple) and len(values) != len(self.mesh.cells):
                raise InputError(f"has {len(values)} entries, but the mesh is {len(self.mesh.cells)}D", key)
        return self

    def tables(self) -> dict[str, dict[str, Any]]:
        """The keys that are given for the blocks and the four methods."""
        coarse = self.coarse.model_dump(mode="json", exclude_defaults=True)
        return {"coarse": coarse} | {kind: getattr(self, kind) for kind in _METHOD_TABLES}

    def with_tables(self, tables: Mapping[str, Mapping[str, Any]]) -> Self:
        """With some of `tables` replaced."""
        update: dict[str, Any] = {name: dict(table) for name, table in tables.items()}
        if "coarse" in update:
            try:
                update["coarse"] = CoarseSpec.model_validate(update["coarse"])
            except ValidationError as error:
                raise validation_error(error, CoarseSpec, "coarse") from None
        return self.model_copy(update=update)

    def resolved(self) -> dict[str, Any]:
        """The case with its defaults and absolute paths, as JSON values. Python objects are only named."""
        return {key: value for key, value in _plain(self).items() if key not in self.python_only}


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return {key: _plain(item) for key, item in value if item is not None and (key != "names" or item)}
    if isinstance(value, Condition):
        return _plain(value._asdict())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        return _plain(value.item())
    if isinstance(value, Path) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    if isinstance(value, np.ndarray):
        return f"<array of shape {value.shape}>"
    if value is None or isinstance(value, str | int | float):
        return value
    return f"<{getattr(value, '__name__', type(value).__name__)}>"
