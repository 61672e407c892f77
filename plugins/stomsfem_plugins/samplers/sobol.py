"""Independent replicates of SciPy's scrambled Sobol sequence, and the error that they measure."""

from functools import lru_cache
from typing import Any

import numpy as np

from stomsfem_fx.interfaces import Floats, Ints
from stomsfem_fx.media import Draws, Laws
from stomsfem_fx.sampling import student_factor

REPLICATES = 16
"""Fewer make the error estimate noisy, and more leave each too few points. Student's factor is 1.09."""
SOBOL_RATE = 0.6
"""Between the rates of random points, 1/2, and of smooth outputs of few variables, 1 or more."""
MAX_DIMENSIONS = 2048
"""Later variables get random draws. SciPy stops at 21,201, but gains nothing there for its set-up."""

_BITS = 32
"""One word for each coordinate, and room for 2^32 points."""
_MIXING_ROUNDS = 3
"""Each round carries a digit into the later ones. Another value would give a seed other points."""
_MIRRORED_BYTES = np.array([int(f"{byte:08b}"[::-1], 2) for byte in range(256)], np.uint8)


class SobolDraws:
    """Sample i is point i // replicates of replicate i % replicates, so any first samples use all of them.

    Point k is point k - 1 XOR a direction that depends only on k's lowest set bit. Reading the
    directions off SciPy's points lets a rank jump to any sample, where SciPy must pass all before it.

    SciPy's scrambling is linear, which gives smooth outputs errors with such heavy tails that a 95%
    interval covers 98-99%. Nested scrambling on top of it makes the errors nearly Gaussian.
    """

    def __init__(self, laws: Laws, seed: int, replicates: int = REPLICATES) -> None:
        self._seed, self._leading, self._rest = seed, laws[:MAX_DIMENSIONS], laws[MAX_DIMENSIONS:]
        self._engines, self._first, self._directions = _sequences(
            max(1, len(self._leading)), seed, replicates
        )
        shape = _MIXING_ROUNDS, 2, *self._first.shape
        self._mixers = np.random.default_rng([seed, 0, 2]).integers(2**_BITS, size=shape, dtype=np.uint32)

    def __call__(self, start: int, count: int) -> Draws:
        replicates = len(self._engines)
        points = self._nested(self._points(start // replicates, -(-(start + count) // replicates)))
        chosen = points.reshape(-1, points.shape[2])[start % replicates :][:count, : len(self._leading)]
        values = self._leading.quantile((chosen + 0.5) / 2**_BITS)
        if len(self._rest):
            values = np.hstack([values, self._rest.draw(self._seed, start, count)])
        return Draws(values, self._seed, start)

    def _points(self, start: int, stop: int) -> Ints:
        """(points, replicates, dimensions), with the leading binary digit in the lowest bit."""
        while len(self._directions) < (stop - 1).bit_length():
            self._directions.append(np.array([self._next_direction(engine) for engine in self._engines]))
        point, gray = self._first, start ^ (start >> 1)
        for bit in range(gray.bit_length()):
            if gray >> bit & 1:
                point = point ^ self._directions[bit]
        steps = [self._directions[(index & -index).bit_length() - 1] for index in range(start + 1, stop)]
        return np.bitwise_xor.accumulate([point, *steps], dtype=np.uint32)

    def _nested(self, points: Ints) -> Ints:
        """Flip each digit by a hash of those before it: sums and products carry only towards higher bits."""
        for term, factor in self._mixers:
            points += term
            points ^= points * (factor << 1)
        return _mirrored(points)

    def _next_direction(self, engine: Any) -> Ints:
        before, after = _integers(engine.reset().fast_forward(2 ** len(self._directions) - 1), 2)
        return before ^ after


@lru_cache(maxsize=1)
def _sequences(dimensions: int, seed: int, replicates: int) -> tuple[list[Any], Ints, list[Ints]]:
    """Engines, first points and the directions so far. Scrambling is slow, and the planner asks first."""
    from scipy.stats import qmc

    randoms = (np.random.default_rng([seed, replicate, 1]) for replicate in range(replicates))
    engines = [qmc.Sobol(dimensions, bits=_BITS, rng=random) for random in randoms]
    first = np.array([_integers(engine, 1)[0] for engine in engines])
    return engines, first, [np.array([_integers(engine, 1)[0] for engine in engines]) ^ first]


def _integers(engine: Any, count: int) -> Ints:
    return _mirrored((engine.random(count) * 2**_BITS).astype(np.uint32))


def _mirrored(words: Ints) -> Ints:
    return _MIRRORED_BYTES.take(np.ascontiguousarray(words).view(np.uint8)).view(np.uint32).byteswap()


def replicate_error(table: Floats, replicates: int = REPLICATES) -> Floats | None:
    """The standard error of each column's mean, from the scatter of the replicates."""
    replicates = min(replicates, len(table))
    if replicates < 2:
        return None
    parts = [table[replicate::replicates] for replicate in range(replicates)]
    counts = np.array([[len(part)] for part in parts])
    sums = np.array([(part - table[0]).sum(axis=0) for part in parts])
    scatter = ((sums - counts * sums.sum(axis=0) / len(table)) ** 2).sum(axis=0)
    return student_factor(replicates) * np.sqrt(scatter * replicates / (replicates - 1)) / len(table)
