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
    """What a `Level` gives for a batch of draws."""

    outputs: Floats
    """(draws, columns): every output of every load."""
    coordinates: Floats | None = None
    """(draws, `FieldSpace.size`): u, for `FieldSpace.expand`. None unless fields were asked for."""
    fallbacks: int = 0
    """The number of local systems that were solved directly, since no fit was trusted."""


class FieldSpace(Protocol):
    """Fine fields as a linear map of coordinates, so that moments need no fine work per sample."""

    size: int
    """The number of coordinates of one draw."""

    def expand(self, coordinates: Floats) -> Floats:
        """u at the fine nodes: (draws, size) -> (draws, loads, fine nodes)."""

    def gram(self, coordinates: Floats) -> Floats:
        """Second moments summed over (draws, size), as a flat array that adds over batches."""

    def squares(self, gram: Floats) -> Floats:
        """The sum of the squared fields behind a `gram`: (loads, fine nodes)."""


class Level(Protocol):
    """A model at one accuracy. Its calls are local to the rank."""

    name: str
    """A short label, for messages and for the names of checkpoints."""
    batch: int
    """The number of draws per call that is fastest within bounded memory."""

    @property
    def fields(self) -> FieldSpace:
        """How its coordinates give u on the fine mesh."""

    def evaluate(self, draws: Draws, fields: bool = False) -> Evaluation:
        """The outputs of these draws, and with ``fields`` the coordinates of u too."""


class SamplingContext(Protocol):
    """What a sampler is given: the variables, the outputs, and models to evaluate.

    The methods are collective. Each builds its level on first use, offline stage included.
    """

    comm: Comm
    """The ranks among which samples are shared."""
    laws: Laws
    """The independent variables that the sampler draws or chooses."""
    columns: Sequence[str]
    """``LOAD.OUTPUT`` for each column of the outputs."""
    supports_collocation: bool
    """Whether they are few, and each patch sees some of them directly, so that a grid in them makes sense."""
    fields: bool
    """Whether the mean and standard deviation fields are wanted."""
    directory: Path | None
    """A folder for the sampler's checkpoints, emptied once results are written; None: keep none."""
    key: str
    """Changes with anything that changes a sample, except the sampler's own options."""

    @property
    def names(self) -> Sequence[str]:
        """The name of each variable."""

    def model(self) -> Level:
        """The surrogate model; under ``--fine``, the fine one."""

    def fine(self) -> Level:
        """The fine model, on the same variables."""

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
    """The level that was sampled."""
    draws: Callable[[int, int], Draws]
    """Gives the draws of ``count`` samples from number ``start`` on."""
    error: Callable[[Floats], Floats | None]
    """Gives the standard error of each column's mean for a table of these samples."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """Statistics for each column of the outputs. What a sampler cannot give is None."""

    samples: int
    """How many times the model was evaluated."""
    mean: Floats
    """(columns,): each output's mean."""
    std: Floats | None = None
    """(columns,): each output's standard deviation."""
    standard_error: Floats | None = None
    """(columns,): the sampling error of each mean. Without it the run gives no interval."""
    quantiles: Mapping[float, Floats] | None = None
    """For each probability, such as 0.05, that quantile of each column."""
    table: Floats | None = None
    """(samples, columns): the outputs of each sample in order, for samples.csv."""
    field_mean: Floats | None = None
    """(loads, fine nodes): the mean of u."""
    field_std: Floats | None = None
    """(loads, fine nodes): the standard deviation of u."""
    fallbacks: int = 0
    """The number of local systems that were solved directly."""
    history: Sequence[tuple[int, Floats, Floats | None]] = ()
    """Sample count, mean and standard error as the estimate grew."""
    unbiased: bool = False
    """True when the estimate is corrected to the fine model, so that no model error is left in it."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """Plain JSON values for summary.json."""
    tails: Tails | None = None
    """What extreme samples add to the error of the means. `summarise` sets it."""
    drawn: Drawn | None = None
    """`summarise` sets it. Without it, the check makes draws of its own."""


class Sampler(Method):
    """A way to get statistics from a batched model: section 4 of Hou, Li and Zhang.

    A subclass gives a ``name``, its options as pydantic fields, and `sample`.
    """

    needs_fine: ClassVar[bool] = False
    """True if it calls `SamplingContext.fine`, so that the plan chooses a solver and counts its memory."""

    needs_model: ClassVar[bool] = False
    """True if it is sure to call `SamplingContext.model`, which is then built first and not on demand."""
    takes_levels: ClassVar[bool] = False
    """True if it corrects to the fine model through its option ``levels``, which the planner may fill."""
    checks_itself: ClassVar[bool] = False
    """True if its estimate is the fine model's whichever model it is given, so that no check is needed."""
    takes_realisations: ClassVar[bool] = False
    """True if it suits a medium whose one variable is the number of a realisation."""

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
