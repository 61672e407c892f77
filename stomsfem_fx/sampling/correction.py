"""The difference between two levels, measured on some of a run's own draws from each stratum."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.interfaces.sampler import Level, SamplingContext
from stomsfem_fx.media import Draws
from stomsfem_fx.parallel import on_root
from stomsfem_fx.sampling.pairs import Pairs
from stomsfem_fx.sampling.series import Series
from stomsfem_fx.sampling.strata import Strata

_FEWEST_RARE = 2
"""Evaluations in a stratum of rare draws: the fewest that give a variance."""
_FEWEST_FOR_THE_RULE = 17
"""Up to 16 Sobol points come from different replicates, and so are independent."""
_EVEN_SHARE = 0.25
"""This share of the draws is dealt evenly, so that a stratum whose first draws looked harmless gets more."""


class Turn(NamedTuple):
    """A correction's share of the usual draws. Corrections take turns, which keeps them independent."""

    place: int = 0
    """Which of the corrections this is, from 0."""
    among: int = 1
    """How many corrections share the draws."""
    length: int = 1
    """How many draws in a row make one turn."""


_ALONE = Turn()


class Correction:
    """Estimates the mean difference between two levels by stratified sampling of a run's own draws.

    This is the second sum of the two-level estimator, equation (37) of Hou, Li and Zhang. There its draws are
    fresh. Here they are picked from each of the run's `Strata`, so that rare draws are not missed. The first
    draws of each stratum are a `Series`, so a correction resumes and grows as a series does.

    `extend` is collective, and the counts are known on every rank. All results are on rank 0.
    """

    def __init__(
        self,
        context: SamplingContext,
        pair: Sequence[Level],
        strata: Strata,
        key: object,
        *,
        title: str,
        fewest: int,
        most: int,
        turn: Turn = _ALONE,
        probes: int = 0,
    ) -> None:
        """``pair`` is the lower and the upper level. ``key`` tells this correction's checkpoints from
        others'.

        The usual draws get at least ``fewest`` evaluations, and all strata together at most ``most``.
        ``title`` and ``probes`` are as for `Series`.
        """
        self._comm, self._strata, self._turn = context.comm, strata, turn
        self._fewest, self._most, self._key = fewest, most, key
        self._open = partial(Series, context, pair, title=title, probes=probes)
        self._series: dict[int, Series] = {}
        self._numbers: dict[int, Ints] = {}
        """Of each stratum's evaluated draws."""
        self._is_apart = False
        self.room = 0
        """The most evaluations that ``most`` and the run's present draws allow."""

    def take_over(self, series: Series) -> None:
        """Go on with a series that has its own draws and no strata, as checkpoints of format 1 may hold."""
        self._series, self._is_apart, self.room = {0: series}, True, self._most

    @property
    def series(self) -> list[Series]:
        """The series of each stratum that has one, from the usual draws to the rarest."""
        return [self._series[stratum] for stratum in sorted(self._series)]

    @property
    def count(self) -> int:
        """How many draws have been evaluated on both levels."""
        return sum(series.count for series in self._series.values())

    @property
    def fallbacks(self) -> int:
        """How many local systems were solved directly, because a fit did not cover them."""
        return sum(series.fallbacks for series in self._series.values())

    @property
    def cost(self) -> float:
        """The seconds for one draw on both levels: the least `Series.cost` of the strata."""
        return min(series.cost for series in self._series.values())

    @property
    def is_complete(self) -> bool:
        """Whether every stratum has evaluations, which a small ``most`` can prevent. Known on rank 0."""
        return self._is_apart or len(self._series) == np.count_nonzero(self._strata.sizes())

    def extend(self, count: int) -> bool:
        """Open any new strata, then deal draws until there are ``count``, or `room` if that is less.

        False if a checkpoint holds draws that the run has not reached again; the run must grow first.
        """
        if self._is_apart:
            self._series[0].extend(min(count, self._most))
            return True
        rooms = on_root(self._comm, lambda: {own: len(self._members(own)) for own in self._present()})
        wanted = {stratum: series.count for stratum, series in self._series.items()}
        for stratum, room in rooms.items():
            left = self._most - sum(wanted.values()) + wanted.get(stratum, 0)
            fewest = min(room, _FEWEST_RARE if stratum else self._fewest)
            if stratum not in self._series and (left >= fewest or not wanted):
                self._series[stratum] = self._open(self._draws(stratum), (self._key, stratum))
            if stratum in self._series:
                wanted[stratum] = max(self._series[stratum].count, min(fewest, left))
        if any(wanted[stratum] > rooms[stratum] for stratum in wanted):
            return False
        self.room = min(self._most, sum(rooms[stratum] for stratum in wanted))
        self._reach(wanted)
        if (count := min(count, self.room)) > self.count:
            self._reach(on_root(self._comm, lambda: self._dealt(count, rooms)))
        return True

    def pairs(self) -> Pairs:
        """The outputs of both levels on the evaluated draws, with the weights of their strata."""
        counts = np.array([series.count for series in self.series])
        sizes = np.ones(1) if self._is_apart else np.bincount(self._owners(), self._strata.sizes())
        lower, upper = (np.concatenate([series.outputs(level) for series in self.series]) for level in (0, 1))
        if self._is_apart:
            return Pairs(lower, upper, counts, sizes, 0 * sizes)
        rule = self._usual_error if counts[0] >= _FEWEST_FOR_THE_RULE else None
        return Pairs(lower, upper, counts, sizes / sizes.sum(), counts / sizes, rule)

    def _usual_error(self, values: Floats) -> Floats | None:
        """By the run's own rule, which knows how much better than random its points are."""
        numbers = self._numbers[min(self._numbers)]
        table = np.zeros((numbers[-1] + 1, values.shape[1]))
        table[numbers] = (values - values.mean(axis=0)) * len(table) / len(numbers)
        return self._strata.error(table)

    def numbers(self) -> Ints:
        """The run's sample numbers of the evaluated draws, in the order of `pairs`."""
        return np.concatenate([self._numbers[stratum] for stratum in sorted(self._numbers)])

    def changes(self, own: bool = True) -> Floats:
        """The upper less the lower level for each of the run's draws, as (draws, columns).

        A draw gets the mean change of its stratum. With ``own``, an evaluated draw gets its own change.
        """
        pairs = self.pairs()
        if self._is_apart:
            return np.tile(pairs.mean(pairs.change), (len(self._strata.labels), 1))
        table = pairs.means(pairs.change)[self._owners()[self._strata.labels]]
        if own:
            table[self.numbers()] = pairs.change
        return table

    def field_moments(self, level: int) -> tuple[Floats, Floats]:
        """The mean and the variance of the lower (0) or upper (1) level's fields, over the run's draws."""
        pairs, moments = self.pairs(), [series.moments[level] for series in self.series]
        means = [own.mean() for own in moments]
        variance = pairs.pooled(means, [own.variance(min(1, own.count - 1)) for own in moments])
        return np.tensordot(pairs.shares, means, 1), variance

    def _present(self) -> list[int]:
        return np.flatnonzero(self._strata.sizes()).tolist()

    def _owners(self) -> Ints:
        """For each stratum, the place of the series that stands for it: its own, or the one before."""
        strata = np.arange(len(self._strata.sizes()))
        return np.maximum(np.searchsorted(sorted(self._series), strata, side="right") - 1, 0)

    def _members(self, stratum: int) -> Ints:
        members, turn = np.flatnonzero(self._strata.labels == stratum), self._turn
        if stratum or turn.among == 1 or len(members) < 2 * turn.among * turn.length:
            return members
        return members[np.arange(len(members)) // turn.length % turn.among == turn.place]

    def _draws(self, stratum: int) -> Callable[[int, int], Draws]:
        """It does not refer to this object: a cycle would keep the levels alive."""
        draws, numbers = self._strata.draws, self._numbers
        return lambda start, count: Draws.picked(draws, numbers[stratum][start : start + count])

    def _reach(self, counts: dict[int, int]) -> None:
        new = {own: count for own, count in counts.items() if count > len(self._numbers.get(own, ()))}
        self._numbers |= on_root(self._comm, lambda: {own: self._members(own)[: new[own]] for own in new})
        for stratum, count in new.items():
            self._series[stratum].extend(count)

    def _dealt(self, count: int, rooms: dict[int, int]) -> dict[int, int]:
        """Neyman's allocation, by weight times spread, for whichever output needs a stratum most."""
        pairs, strata = self.pairs(), sorted(self._series)
        needs = pairs.shares[:, None] * np.sqrt(pairs.spreads(pairs.change)[0])
        needs = (needs / np.maximum(needs.sum(axis=0), np.finfo(float).tiny)).max(axis=1, initial=0)
        needs = needs if needs.any() else pairs.shares
        shares = (1 - _EVEN_SHARE) * needs / needs.sum() + _EVEN_SHARE / len(strata)
        most = np.array([rooms[stratum] for stratum in strata])
        counts = pairs.counts.copy()
        while left := count - int(counts.sum()):
            neediest = int(np.argmin(np.where(counts < most, counts / shares, np.inf)))
            counts[neediest] += min(left, most[neediest] - counts[neediest], 1 + counts[neediest] // 32)
        return dict(zip(strata, counts.tolist(), strict=True))
