"""The exact flow from a well in the plane, or near a straight boundary or a corner."""

from dataclasses import dataclass

import numpy as np

from stomsfem_fx.arrays import Bools, Floats
from stomsfem_fx.fem.wells.plan import Complexes

_CORE = np.arcsinh(0.5) / np.pi
"""Sources with a core of this share of their spacing give u at themselves as a continuous sheet does."""
_LEAST_RATE = 1e-6
"""Of the mean rate of a line. It keeps the rates positive on a sheltered part of the wall."""
_LARGEST_EXPONENT = 100.0
"""Along a channel the map grows exponentially. This far on, u is linear in the exponent."""


@dataclass(frozen=True)
class Wedge:
    """The region between two rays, each held at u = 0 or closed.

    A half-plane has the opening pi, and a channel is a thin wedge with a distant apex.
    """

    apex: complex
    direction: complex
    """The unit vector along the first ray. The region is to its left."""
    opening: float
    held: tuple[bool, bool]

    def angles(self, points: Complexes) -> Floats:
        """The angles from the first ray. They jump opposite the middle of the region."""
        half = self.opening / 2
        return np.angle((points - self.apex) / (self.direction * np.exp(1j * half))) + half

    def holds(self, points: Complexes) -> Bools:
        """Whether the points are in the region."""
        return np.abs(self.angles(points) - self.opening / 2) < self.opening / 2

    def on_rays(self, points: Complexes, slack: float) -> Bools:
        """Whether the points are within ``slack`` of a ray."""
        off = np.abs(np.abs(self.angles(points) - self.opening / 2) - self.opening / 2)
        return off * np.abs(points - self.apex) <= slack

    def is_like(self, other: "Wedge", slack: float) -> bool:
        """Whether the two differ by round-off, which is ``slack`` for a position."""
        turns = abs(self.direction - other.direction) + abs(self.opening - other.opening)
        return self.held == other.held and turns < 1e-6 and abs(self.apex - other.apex) <= slack


class ExactWell:
    """A unit rate from sources along a wall, shared so that u is the same at all of them.

    The conductivity is 1. A power of the position opens the wedge to a quadrant, in which each source has
    three mirror images. ``spacings`` is the length of wall that each source stands for.
    """

    def __init__(self, sources: Complexes, spacings: Floats, wedge: Wedge | None) -> None:
        self.wedge = wedge
        self._unit = float(np.abs(sources - (wedge.apex if wedge else 0)).max())
        mapped, slopes = self._mapped(sources)
        self._cores = _CORE * spacings * np.abs(slopes)
        self._images = [(1, mapped)]
        if wedge:
            first, second = (-1 if held else 1 for held in wedge.held)
            self._images += [(first, mapped.conj()), (second, -mapped.conj()), (first * second, -mapped)]
        influence = self._influence(mapped, np.outer(self._cores, self._cores))
        ones = np.ones((len(sources), 1))
        bordered = np.block([[influence, ones], [ones.T, np.zeros((1, 1))]])
        rates = np.linalg.solve(bordered, np.append(0 * ones, 1))[:-1].clip(_LEAST_RATE / len(sources))
        self.rates: Floats = rates / rates.sum()
        """Each source's share."""
        self.at_wall = float(self.rates @ influence @ self.rates)
        """The well's u."""

    def values(self, points: Complexes) -> Floats:
        """u at points off the wall."""
        distinct, index = np.unique(points, return_inverse=True)  # layers repeat them
        values = self._influence(self._mapped(distinct)[0], self._cores**2) @ self.rates
        if self.wedge and not any(self.wedge.held):
            values -= 2 / np.pi * (self._exponents(self.wedge, distinct) - _LARGEST_EXPONENT).clip(0)
        return values[index]

    def gradients(self, points: Complexes) -> Complexes:
        """du/dx + i du/dy at points off the wall."""
        distinct, index = np.unique(points, return_inverse=True)
        mapped, slopes = self._mapped(distinct)
        total = np.zeros(len(distinct), dtype=complex)
        for sign, images in self._images:
            dx, dy = mapped.real[:, None] - images.real, mapped.imag[:, None] - images.imag
            inverse = 1 / (dx**2 + dy**2 + self._cores**2)
            total += sign * ((dx * inverse) @ self.rates + 1j * ((dy * inverse) @ self.rates))
        return (total * slopes.conj() / (-2 * np.pi))[index]

    def _influence(self, mapped: Complexes, squared_cores: Floats) -> Floats:
        total = np.zeros((len(mapped), len(self._cores)))
        for sign, images in self._images:
            offsets = mapped[:, None] - images
            total += sign * np.log(offsets.real**2 + offsets.imag**2 + squared_cores)
        return total / (-4 * np.pi)

    def _mapped(self, points: Complexes) -> tuple[Complexes, Complexes]:
        """The conformal map and its derivative."""
        if self.wedge is None:
            return points / self._unit, np.full(len(points), 1 / self._unit, dtype=complex)
        power, spokes = np.pi / 2 / self.wedge.opening, points - self.wedge.apex
        exponents = self._exponents(self.wedge, points).clip(max=_LARGEST_EXPONENT)
        mapped = np.exp(exponents + 1j * power * self.wedge.angles(points))
        return mapped, power * mapped / np.where(spokes == 0, 1, spokes)

    def _exponents(self, wedge: Wedge, points: Complexes) -> Floats:
        ratios = (np.abs(points - wedge.apex) / self._unit).clip(np.finfo(float).tiny)
        return np.pi / 2 / wedge.opening * np.log(ratios)
