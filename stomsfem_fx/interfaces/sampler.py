"""Samplers turn a batched model into statistics with error estimates."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol

from stomsfem_fx.arrays import Floats
from stomsfem_fx.interfaces.method import Method
from stomsfem_fx.media import Draws, Laws
from stomsfem_fx.parallel import Comm


class Evaluation(NamedTuple):
    outputs: Floats
    """(draws, columns)"""
    coordinates: Floats | None = None
    """(draws, `FieldSpace.size`), when fields were asked for"""
    fallbacks: int = 0
    """Local systems that were solved directly"""


class FieldSpace(Protocol):
    """Fine fields as a linear map of coordinates, so that moments need no fine work per sample."""

    size: int

    def expand(self, coordinates: Floats) -> Floats:
        """(draws, size) -> (draws, loads, fine nodes)"""

    def gram(self, coordinates: Floats) -> Floats:
        """Second moments summed over (draws, size), as a flat array that adds over batches."""

    def squares(self, gram: Floats) -> Floats:
        """The sum of the squared fields behind a `gram`: (loads, fine nodes)."""


class Level(Protocol):
    """A model at one accuracy. Its calls are local to the rank."""

    name: str
    batch: int
    """The number of draws per call that is fastest within bounded memory."""

    @property
    def fields(self) -> FieldSpace: ...

    def evaluate(self, draws: Draws, fields: bool = False) -> Evaluation: ...


class SamplingContext(Protocol):
    """The methods are collective. Each builds its level on first use, offline stage included."""

    comm: Comm
    """The ranks among which samples are shared."""
    laws: Laws
    columns: Sequence[str]
    """``LOAD.OUTPUT`` for each column of the outputs."""
    supports_collocation: bool
    fields: bool
    """Whether the mean and standard deviation fields are wanted."""
    directory: Path | None
    """A folder for the sampler's checkpoints, emptied once results are written; None: keep none."""
    key: str
    """Changes with anything that changes a sample, except the sampler's own options."""

    @property
    def names(self) -> Sequence[str]:
        """Of the variables."""

    def model(self) -> Level:
        """The surrogate model; under ``--fine``, the fine one."""

    def fine(self) -> Level: ...

    def variant(self, **tables: Mapping[str, Any]) -> Level:
        """The model with other ``coarse``, ``parametrizer``, ``upscaler`` or ``surrogate`` tables, on the
        same draws."""

    def lookup(self, points: Floats) -> Level:
        """A model for these points and those of earlier calls, which solves each block at the points'
        distinct local projections and interpolates nothing. Under ``--fine``, the fine model."""


class Tails(NamedTuple):
    """What a sample's extreme values add to the error of each column's mean."""

    reach: Floats
    """(2, columns): how much further than 1.96 standard errors the mean may lie below, and above."""
    carriers: Floats
    """About how many draws carry the spread. With very few, the error is not known."""


class Drawn(NamedTuple):
    """Where a table of samples came from, so that the check can solve some of the same draws."""

    level: Level
    draws: Callable[[int, int], Draws]
    error: Callable[[Floats], Floats | None]


@dataclass(frozen=True, eq=False)
class Estimate:
    """Statistics for each column of the outputs. What a sampler cannot give is None."""

    samples: int
    mean: Floats
    std: Floats | None = None
    standard_error: Floats | None = None
    quantiles: Mapping[float, Floats] | None = None
    table: Floats | None = None
    """(samples, columns), in order"""
    field_mean: Floats | None = None
    """(loads, fine nodes)"""
    field_std: Floats | None = None
    fallbacks: int = 0
    history: Sequence[tuple[int, Floats, Floats | None]] = ()
    """Sample count, mean and standard error as the estimate grew."""
    unbiased: bool = False
    """True when the estimate is corrected to the fine model, so that no model error is left in it."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """Plain JSON values for summary.json."""
    tails: Tails | None = None
    drawn: Drawn | None = None
    """`summarise` sets it. Without it, the check makes draws of its own."""


class Sampler(Method):
    needs_fine: ClassVar[bool] = False
    """True if it calls `SamplingContext.fine`, so that the plan chooses a solver and counts its memory."""

    takes_levels: ClassVar[bool] = False
    """True if it corrects to the fine model through its option ``levels``, which the planner may fill."""
    checks_itself: ClassVar[bool] = False
    """True if its estimate is the fine model's whichever model it is given, so that no check is needed."""
    takes_realisations: ClassVar[bool] = False
    """True if it suits a medium whose one variable is the number of a realisation."""

    @property
    def needs_model(self) -> bool:
        """True if it is sure to call `SamplingContext.model`, which is then built first and not on demand."""
        return False

    def expected_samples(self, variation: Callable[[], float]) -> int | None:
        """About how many times it will evaluate the model, for the planner. None leaves the fixed defaults.

        ``variation()`` is the largest spread of an output over its mean, found by a few fine solves.
        """
        return None

    def first_fine_draws(self, laws: Laws, count: int) -> Draws | None:
        """The draws that it will solve first on the fine model, if it knows. The planner's trials are then
        made on these, and their solutions serve twice."""
        return None

    def validate_for(self, context: SamplingContext) -> None:
        """Raise `InputError` for what cannot be run. Called before any work; it must build no level."""

    @abstractmethod
    def sample(self, context: SamplingContext) -> Estimate:
        """Collective. Every rank gets the estimate; the table and fields are needed on rank 0 only."""
