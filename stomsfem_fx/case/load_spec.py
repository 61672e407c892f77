"""The tables ``equation``, ``loads`` and ``outputs``."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, PlainValidator, TypeAdapter, ValidationInfo, model_validator

from stomsfem_fx.case.medium_spec import Pair
from stomsfem_fx.case.messages import shown
from stomsfem_fx.case.spec import FieldSpec, Number, Place, Point, Positive, Spec, checked_field, is_ufl
from stomsfem_fx.errors import InputError

_ONE_OR_MORE = BeforeValidator(lambda entries: [entries] if isinstance(entries, Mapping | str) else entries)


class EquationSpec(Spec):
    """The ``equation`` table: what all loads share of -div(kappa grad u) + reaction u = source."""

    reaction: FieldSpec = 0.0
    """A field that is not negative."""
    periodic: Annotated[list[Literal["x", "y", "z"]], _ONE_OR_MORE] = Field(default_factory=list)
    """The axes along which the mesh is one cell of a repeating medium."""


class Condition(NamedTuple):
    """One entry of a load's ``dirichlet`` or ``neumann`` list."""

    on: str
    """The place where it holds."""
    value: Any
    """A field: the value of u, or the inflow per unit area."""

    @property
    def times(self) -> None:
        """No variable multiplies the value. An entry that has one is a `ConditionSpec`."""
        return None


class ConditionSpec(Spec):
    """A `Condition` whose value a variable may multiply."""

    on: Place
    value: FieldSpec
    times: str | None = None


def _condition(entry: Any, info: ValidationInfo) -> Condition | ConditionSpec:
    if isinstance(entry, tuple) and len(entry) == 2:
        entry = {"on": entry[0], "value": entry[1]}
    checked = ConditionSpec.model_validate(entry, context=info.context)
    return Condition(checked.on, checked.value) if checked.times is None else checked


Conditions = Annotated[list[Annotated[Condition | ConditionSpec, PlainValidator(_condition)]], _ONE_OR_MORE]
"""A list of boundary conditions. A single table stands for a list of one."""


class RobinSpec(ConditionSpec):
    """One entry of ``robin``: the outflow per unit area is coefficient (u - value)."""

    coefficient: FieldSpec


class WellSpec(Spec):
    """One entry of ``wells``: a vertical well with a given rate, or a given u at its radius."""

    name: str | None = None
    at: Point
    radius: Positive
    rate: Number | None = None
    value: Number | None = None
    z: Pair | None = None
    times: str | None = None

    @model_validator(mode="after")
    def _one_control(self) -> Self:
        self.only_one_of("rate", "value")
        return self


class SourceSpec(Spec):
    """One entry of a ``source`` that is a list."""

    shape: FieldSpec
    times: str | None = None


def _source(source: Any, info: ValidationInfo) -> Any:
    if isinstance(source, Mapping) and source.keys() & SourceSpec.model_fields.keys():
        source = [source]
    if isinstance(source, list):
        return TypeAdapter(list[SourceSpec]).validate_python(source, context=info.context)
    return checked_field(source, info)


class LoadSpec(Spec):
    """One entry of ``loads``: sources, wells and boundary conditions."""

    source: Annotated[Any, PlainValidator(_source)] = 0.0
    """The right-hand side of the equation: a field, or a list of shapes that are added."""
    dirichlet: Conditions = Field(default_factory=list)
    """The places where u is given."""
    neumann: Conditions = Field(default_factory=list)
    """The places where the inflow is given. The rest of the boundary has none."""
    robin: Annotated[list[RobinSpec], _ONE_OR_MORE] = Field(default_factory=list)
    """The places where the outflow follows u, as through a film or a river's bed."""
    wells: Annotated[list[WellSpec], _ONE_OR_MORE] = Field(default_factory=list)
    """The wells. A positive rate injects."""
    gradient: Point | None = None
    """With periodic axes, u is this vector times the position, plus a periodic part."""

    @model_validator(mode="after")
    def _distinct_wells(self) -> Self:
        names = [well.name for well in self.wells]
        for index, name in enumerate(names):
            if name is not None and name in names[:index]:
                raise InputError(f"two wells are called {shown(name)}", f"wells[{index}].name")
        return self

    def variables_used(self) -> Iterator[tuple[str, str]]:
        """The key of each ``times`` in the load, and the variable that it names."""
        for kind in ("source", "dirichlet", "neumann", "robin", "wells"):
            entries = getattr(self, kind)
            for index, entry in enumerate(entries if isinstance(entries, list) else ()):
                if entry.times is not None:
                    yield f"{kind}[{index}].times", entry.times


class OutputSpec(Spec):
    """One entry of ``outputs``: a number computed from u."""

    python_only = ("form",)

    point: Point | None = None
    """The value of u at this point."""
    integral: FieldSpec | None = None
    """The integral of u times this field."""
    mean: FieldSpec | None = None
    """The mean of u, weighted by this field."""
    mean_on: Place | None = None
    """The mean of u over this place."""
    max: FieldSpec | None = None
    """The largest nodal value of u in the cells where this field is not 0."""
    min: FieldSpec | None = None
    """The least one."""
    flux: Place | None = None
    """The outflow through this place."""
    out_of: FieldSpec | None = None
    """With ``flux``: the flow counts as it leaves the cells where this field is not 0."""
    well: str | None = None
    """This well's u if its rate is given, and else its rate."""
    form: Any = None
    """A function that maps u to a UFL form, linear in u."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        self.only_one_of("point", "integral", "flux", "mean", "mean_on", "max", "min", "well", "form")
        if self.out_of is not None and self.flux is None:
            raise InputError("gives the direction of a flux, so it goes with flux", "out_of")
        if self.form is not None and (is_ufl(self.form) or not callable(self.form)):
            raise InputError("should be a Python function of u, such as lambda u: u * ufl.dx", "form")
        return self
