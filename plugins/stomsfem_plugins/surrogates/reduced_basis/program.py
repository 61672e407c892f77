"""A reduced model as the flat arrays that online.c reads."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from stomsfem_fx.interfaces import Arrays, Floats, Ints


class Form(IntEnum):
    FIXED_TESTS = 0
    SCHUR = 1
    """Galerkin on the whole patch, where the matrix is the Schur complement of the reduced system."""
    ALL_PAIRS = 2


SQUARE = 4
"""Added to `Header.form` if the reduced matrices are not symmetric, and so are stored whole."""


class Kind(IntEnum):
    CONSTANT = 0
    PLAIN = 1
    OSCILLATORY = 2
    PARTICULAR = 3


class Header(NamedTuple):
    variables: int
    terms: int
    checks: int
    transform: int
    form: int
    rows: int
    columns: int
    particular: int
    corners: int
    sketches: int
    modes: int
    groups: int


class GroupShape(NamedTuple):
    kind: int
    inner: int
    """Functions that vanish at the fixed nodes."""
    outer: int
    """Functions of oscillatory boundary values."""
    columns: int
    extra_rows: int

    def entries(self, sketches: int) -> int:
        """The numbers assembled for each draw."""
        _, n, z, m, extra = self
        return n * (n + 1) // 2 + (z + m + sketches + extra) * (n + z + m)

    def cost(self, terms: int, sketches: int) -> float:
        """Multiply-adds for each draw."""
        _, n, z, m, extra = self
        edges = GroupShape(Kind.PLAIN, z, 0, m, 0).cost(terms, sketches) if z else 0
        return edges + self.entries(sketches) * (terms + 1) + n**3 / 6 + m * (n + z) * (n + extra + m / 2)


@dataclass(frozen=True, eq=False)
class Program:
    integers: Ints
    """The `Header`, then each `GroupShape`."""
    numbers: Floats
    """The weights of the squared residual and misfit in the estimate, the terms' numbers, each group's."""
    unmix: Floats
    corners: Floats
    """(corners, modes): the functions at the corners, recombined to give the identity in the mean medium."""
    modes: Floats
    """(block nodes, modes)"""

    @classmethod
    def of(cls, header: Header, groups: Sequence[GroupShape], *arrays: Floats) -> Self:
        integers = np.array([*header, *(value for group in groups for value in group)], np.int32)
        return cls(integers, *map(np.ascontiguousarray, arrays))

    @classmethod
    def restore(cls, arrays: Arrays) -> Self:
        integers, *others = (arrays[field.name] for field in fields(cls))
        return cls(
            np.ascontiguousarray(integers, np.int32), *(np.ascontiguousarray(a, float) for a in others)
        )

    def arrays(self) -> Arrays:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def header(self) -> Header:
        return Header(*self.integers[: len(Header._fields)].tolist())

    @property
    def groups(self) -> list[GroupShape]:
        rows = self.integers[len(Header._fields) :].reshape(-1, len(GroupShape._fields))
        return [GroupShape(*row) for row in rows.tolist()]

    @property
    def kept(self) -> int:
        """Numbers that a draw keeps for its field."""
        return self.header.corners**2 + sum(g.columns * (g.inner + g.outer) for g in self.groups)

    def work(self, functionals: int) -> int:
        """A bound on the work space for one draw."""
        h = self.header
        width = h.columns + h.particular
        solves = [
            g.entries(h.sketches) + g.outer**2 + 2 * (g.inner + g.outer + g.columns) for g in self.groups
        ]
        if h.form & SQUARE:
            solves = [size + g.inner**2 // 2 for size, g in zip(solves, self.groups, strict=True)]
        rows = 2 * h.columns + h.rows + functionals + 2
        return (
            2 * (h.variables + h.terms + h.checks + 1)
            + rows * width
            + max(solves, default=0)
            + h.modes
            + h.sketches
        )
