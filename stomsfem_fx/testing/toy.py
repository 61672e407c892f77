"""A sampling context without a mesh, whose statistics are known exactly."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from stomsfem_fx.arrays import Floats
from stomsfem_fx.interfaces import Evaluation, FieldSpace, Level
from stomsfem_fx.media import Draws, Laws
from stomsfem_fx.parallel import Comm

LAWS = Laws.of([("uniform", 1, 2), ("normal", 0.5, 0.2), ("lognormal", 0, 0.25)])
"""Of the variables a, b and c."""
FINE_MEAN = np.array([np.log(2) + 0.5, 1.5 * np.exp(0.25**2 / 2)])
"""The exact means of the two outputs, 1/a + b and a c."""
FINE_STD = np.sqrt([0.5 - np.log(2) ** 2 + 0.2**2, 7 / 3 * np.exp(2 * 0.25**2) - FINE_MEAN[1] ** 2])
"""Their exact standard deviations."""
MODEL_FACTOR = 1.1
"""The model is the fine one times this: a bias large enough to show whether a sampler removes it."""


def _outputs(values: Floats) -> Floats:
    return np.stack([1 / values[:, 0] + values[:, 1], values[:, 0] * values[:, 2]], axis=1)


@dataclass
class PartialSums:
    """A `FieldSpace` of one load, whose node j holds the sum of the first j + 1 coordinates."""

    size: int

    def expand(self, coordinates: Floats) -> Floats:
        return np.cumsum(coordinates, axis=1)[:, None]

    def gram(self, coordinates: Floats) -> Floats:
        return (coordinates.T @ coordinates).ravel()

    def squares(self, gram: Floats) -> Floats:
        return gram.reshape(self.size, self.size).cumsum(axis=0).cumsum(axis=1).diagonal()[None]


@dataclass
class ToyLevel:
    """A `Level` that gives ``factor`` times ``function``. Its field equals its outputs, one node for each."""

    name: str
    batch: int
    fields: FieldSpace
    function: Callable[[Floats], Floats]
    factor: float
    columns: int
    evaluated: int = 0
    """Draws evaluated so far."""

    def evaluate(self, draws: Draws, fields: bool = False) -> Evaluation:
        outputs = self.factor * self.function(draws.values)
        self.evaluated += len(draws)
        return Evaluation(outputs[:, : self.columns], np.diff(outputs, axis=1, prepend=0) if fields else None)


@dataclass
class ToyContext:
    """A `SamplingContext` whose fine model is ``function``."""

    comm: Comm = field(default_factory=lambda: MPI.COMM_SELF)
    function: Callable[[Floats], Floats] = _outputs
    laws: Laws = LAWS
    names: Sequence[str] = ("a", "b", "c")
    columns: Sequence[str] = ("load.sum", "load.product")
    supports_collocation: bool = True
    fields: bool = True
    directory: Path | None = None
    key: str = "toy"
    batch: int = 256
    levels: dict[str, ToyLevel] = field(default_factory=dict)
    """Those built so far."""

    def model(self) -> Level:
        return self._level("model", MODEL_FACTOR)

    def fine(self) -> Level:
        return self._level("fine", 1)

    def variant(self, **tables: Mapping[str, Any]) -> Level:
        return self._level("variant", MODEL_FACTOR**0.25)

    def lookup(self, points: Floats) -> Level:
        return self.model()

    def _level(self, name: str, factor: float) -> Level:
        space = PartialSums(len(self.columns) or len(FINE_MEAN))  # Without outputs there are still fields.
        level = ToyLevel(name, self.batch, space, self.function, factor, len(self.columns))
        return self.levels.setdefault(name, level)
