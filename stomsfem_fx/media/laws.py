"""Probability laws of independent variables, and reproducible draws from them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.media.truncated_normal import truncated_moments

_WORDS_PER_PHILOX_STEP = 4
"""The generator gives four numbers for each step of its counter."""
_GAP_WORTH_SKIPPING = 16
"""Restarting the generator has a fixed cost, so short gaps are drawn and thrown away."""


@dataclass(frozen=True, eq=False)
class Laws:
    """Independent variables x = centre + width t, or exp of that where ``logarithmic``.

    The standard variable t is N(0, 1) where ``gaussian`` and uniform on [-1, 1] elsewhere. A normal law
    may be `truncated`: its t is then N(0, 1) given that it lies between ``lowest`` and ``highest``.
    Arrays of values hold the variables along their last axis.
    """

    gaussian: Bools
    """For each variable, whether its standard variable is N(0, 1), and not uniform on [-1, 1]."""
    logarithmic: Bools
    """For each variable, whether it is the exponential of centre + width t."""
    centre: Floats
    """The mean of each variable, or of its logarithm."""
    width: Floats
    """The standard deviation of a Gaussian, or half the range of a uniform law. Zero for a constant."""
    lowest: Floats = field(default_factory=lambda: np.array(-np.inf), kw_only=True)
    """The t below which each normal law is cut off. It is -inf for no cut, and for all other laws."""
    highest: Floats = field(default_factory=lambda: np.array(np.inf), kw_only=True)
    """The t above which each normal law is cut off, or inf. ``centre`` and ``width`` ignore both cuts."""

    def __post_init__(self) -> None:
        for name in ("lowest", "highest"):
            object.__setattr__(self, name, np.broadcast_to(getattr(self, name), len(self.centre)))

    @classmethod
    def of(cls, laws: Iterable[tuple[str, float, float]]) -> Self:
        """From triples such as ``("uniform", a, b)``, with the names and parameters of a case file."""
        rows = []
        for name, first, second in laws:
            if name == "loguniform":
                first, second = np.log(first), np.log(second)
            gaussian = {"uniform": False, "loguniform": False, "normal": True, "lognormal": True}[name]
            shape = (first, second) if gaussian else ((first + second) / 2, (second - first) / 2)
            rows.append((gaussian, name.startswith("log"), *shape))
        table = np.array(rows, dtype=float).reshape(-1, 4)
        return cls(table[:, 0] > 0, table[:, 1] > 0, table[:, 2].copy(), table[:, 3].copy())

    @classmethod
    def standard_normal(cls, count: int) -> Self:
        """``count`` independent N(0, 1) variables."""
        return cls(np.ones(count, bool), np.zeros(count, bool), np.zeros(count), np.ones(count))

    @classmethod
    def joined(cls, parts: Sequence[Laws]) -> Laws:
        """The variables of one or more parts, one part after another, as plain `Laws`."""
        return Laws(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS})

    def __len__(self) -> int:
        return len(self.centre)

    def __getitem__(self, chosen: Ints | slice) -> Laws:
        return Laws(**{name: getattr(self, name)[chosen] for name in _ARRAYS})

    @cached_property
    def truncated(self) -> Bools:
        """For each variable, whether its normal law has lost a tail."""
        return np.isfinite(self.lowest) | np.isfinite(self.highest)

    @property
    def mean(self) -> Floats:
        """The mean of each variable's physical value."""
        mean, cut = self._raw_moment(1), self.truncated
        if cut.any():
            mean[cut] += self.width[cut] * truncated_moments(self.lowest[cut], self.highest[cut])[0]
        return mean

    @property
    def variance(self) -> Floats:
        """The variance of each variable's physical value."""
        plain = np.where(self.gaussian, 1, 1 / 3) * self.width**2
        if (cut := self.truncated).any():
            plain[cut] *= truncated_moments(self.lowest[cut], self.highest[cut])[1]
        return np.where(self.logarithmic, self._raw_moment(2) - self.mean**2, plain)

    def _raw_moment(self, order: int) -> Floats:
        moment = self.centre**order
        chosen = self[np.flatnonzero(self.logarithmic)]
        spread = np.maximum(order * chosen.width, 1e-300)
        with np.errstate(over="ignore"):
            factor = np.where(chosen.gaussian, np.exp(spread**2 / 2), np.sinh(spread) / spread)
        moment[self.logarithmic] = np.exp(order * chosen.centre) * factor
        return moment

    def from_standard(self, standard: Floats) -> Floats:
        """The physical values x of these standard variables t. A t beyond a cut counts as on it."""
        if self.truncated.any():
            standard = np.clip(standard, self.lowest, self.highest)
        values = self.centre + self.width * standard
        return np.exp(values, out=values, where=self.logarithmic) if self.logarithmic.any() else values

    def to_standard(self, values: Floats) -> Floats:
        """The standard variables t of these values. One that a logarithmic law cannot take gives NaN or
        -inf."""
        values = np.array(values, dtype=float)
        if self.logarithmic.any():
            with np.errstate(divide="ignore", invalid="ignore"):
                np.log(values, out=values, where=self.logarithmic)
        return (values - self.centre) / np.where(self.width > 0, self.width, 1e-3 * abs(self.centre) + 1e-12)

    def quantile(self, probabilities: Floats) -> Floats:
        """The values below which the variables lie with these probabilities: the inverse of `cdf`."""
        if self.truncated.any():
            below, kept = self._shares
            probabilities = below + kept * probabilities
        if self.gaussian.all():  # a field has very many, and choosing columns costs as much as ndtri
            return self.from_standard(_normal_quantile(probabilities))
        standard = 2 * probabilities - 1
        if self.gaussian.any():
            standard[..., self.gaussian] = _normal_quantile(probabilities[..., self.gaussian])
        return self.from_standard(standard)

    def cdf(self, values: Floats) -> Floats:
        """The probability that each variable is at most its value here."""
        standard, (below, kept) = self.to_standard(values), self._shares
        return np.where(self.gaussian, (ndtr(standard) - below) / kept, (standard + 1) / 2).clip(0, 1)

    @cached_property
    def _shares(self) -> tuple[Floats, Floats]:
        """The probability that each law had below its cuts, and between them."""
        below = ndtr(self.lowest)
        return below, ndtr(self.highest) - below

    def draw(self, seed: int, start: int, count: int, stream: int = 0) -> Floats:
        """Draws ``start`` to ``start + count``. Draw i depends on the seed, the stream and i alone."""
        steps = -(-len(self) // _WORDS_PER_PHILOX_STEP)
        bits = np.random.Philox(key=np.random.SeedSequence([seed, stream]).generate_state(2, np.uint64))
        bits.advance(int(start) * steps)
        uniform = np.random.Generator(bits).random((count, steps * _WORDS_PER_PHILOX_STEP))
        return self.quantile(uniform[:, : len(self)])

    def values_of(self, draws: Draws) -> Floats:
        """These variables in the draws, which for `LatentLaws` may hold more or fewer than these."""
        return draws.values


_ARRAYS = tuple(each.name for each in fields(Laws))
"""Each has one entry for each variable."""


def _normal_quantile(probabilities: Floats) -> Floats:
    tails = np.clip(probabilities, 2.0**-54, 1 - 2.0**-53)
    return ndtri(tails, out=tails)


@dataclass(frozen=True, eq=False)
class Draws:
    """A batch of values of the global variables.

    ``seed``, ``stream`` and the draw's index also fix whatever part of the medium those variables
    leave out, so that the fine model sees the untruncated field of the same draw.
    """

    values: Floats
    """(draws, variables), physical values"""
    seed: int | None = None
    """None for chosen points, such as quadrature nodes: the left-out part is then zero."""
    start: int = 0
    """The index of the first draw in its sequence."""
    stream: int = 0
    """Which of the seed's independent sequences the draws come from."""
    numbers: Ints | None = None
    """Each draw's index, if they do not follow each other from ``start``. No parametrizer gets such draws."""

    @classmethod
    def random(cls, laws: Laws, seed: int, start: int, count: int, stream: int = 0) -> Self:
        """Draws ``start`` to ``start + count`` from the laws.

        Stream 0 is Monte Carlo's. Samplers own the streams below 1000, and checks and training the rest.
        """
        return cls(laws.draw(seed, start, count, stream), seed, start, stream)

    def __len__(self) -> int:
        return len(self.values)

    def part(self, start: int, stop: int) -> Draws:
        """The draws from position ``start`` up to ``stop`` in this batch. They keep their indices."""
        if self.numbers is None:
            return Draws(self.values[start:stop], self.seed, self.start + start, self.stream)
        return Draws(self.values[start:stop], self.seed, 0, self.stream, self.numbers[start:stop])

    @classmethod
    def picked(cls, draws: Callable[[int, int], Draws], numbers: Ints) -> Self:
        """Those with these rising numbers, of a sequence that is given by ``draws(start, count)``."""
        spans = np.split(numbers, np.flatnonzero(np.diff(numbers) > _GAP_WORTH_SKIPPING) + 1)
        parts = [draws(int(span[0]), int(span[-1] - span[0]) + 1) for span in spans]
        values = [part.values[span - span[0]] for part, span in zip(parts, spans, strict=True)]
        return cls(
            np.concatenate(values), parts[0].seed, 0, parts[0].stream, numbers - numbers[0] + parts[0].start
        )

    def in_runs(self, function: Callable[[Draws], Floats]) -> Floats:
        """The rows of a function that needs draws which follow each other."""
        if self.numbers is None:
            return function(self)
        edges = [0, *(np.flatnonzero(np.diff(self.numbers) != 1) + 1), len(self)]
        runs = (
            Draws(self.values[first:last], self.seed, int(self.numbers[first]), self.stream)
            for first, last in pairwise(edges)
        )
        return np.concatenate([function(run) for run in runs])
