"""What all random media have in common."""

import dataclasses
from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from stomsfem_fx.arrays import Floats, Ints, digest
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.media.fields.field import RandomField
from stomsfem_fx.media.transform import Transform


@dataclass(frozen=True, eq=False)
class Medium(ABC):
    """kappa = scale * transform(beta) on each cell, where beta = base + a random part."""

    mesh: Mesh
    """The fine mesh. kappa is constant on each of its cells."""
    base: Floats
    """The fixed part of beta: (cells,)."""
    scale: Floats
    """The fixed factor of kappa, a scalar, diagonal or tensor: (cells,), (cells, dim) or (cells, dim,
    dim)."""
    transform: Transform
    """The map from beta to kappa / scale."""

    focus: Ints = dataclasses.field(default_factory=lambda: np.zeros(0, np.int32), kw_only=True)
    """The sorted cells near wells. Outputs feel each one's own kappa, so a model should not smooth them."""

    def focused_on(self, cells: Ints) -> Self:
        """The same medium with this `focus`."""
        focused = copy(self)
        vars(focused).pop("field", None)
        vars(focused)["focus"] = cells
        return focused

    @property
    @abstractmethod
    def description(self) -> str:
        """One line for users."""

    @property
    def mean(self) -> Floats:
        """The mean of beta: (cells,)"""
        return self.base

    @property
    @abstractmethod
    def field(self) -> RandomField:
        """beta less its mean. Built on first use."""

    def fluctuation(self, kappa: Floats) -> Floats:
        """Realisations of kappa/scale, (draws, cells) -> their beta less the mean."""
        kappa = np.atleast_2d(np.asarray(kappa, dtype=float))
        if kappa.shape[1:] != self.base.shape:
            raise InputError(f"realisations must have shape (draws, {len(self.base)}), not {kappa.shape}")
        beta = self.transform.inverse(kappa)
        if not (valid := np.isfinite(beta) & (kappa > 0)).all():
            draw, cell = np.argwhere(~valid)[0]
            where = near_cell(self.mesh, cell)
            raise InputError(
                f"realisation {draw} is {kappa[draw, cell]:g} {where}, which this medium cannot be"
            )
        return beta - self.mean

    def fingerprint(self) -> str:
        """Equal for media that hold the same numbers, wherever they came from."""
        return digest(type(self).__name__, self.base, self.scale, self.transform, *self._random_part())

    @abstractmethod
    def _random_part(self) -> tuple[object, ...]:
        """The arrays and plain values that fix the random part."""


def near_cell(mesh: Mesh, cell: int) -> str:
    """Words that tell users where a cell is."""
    return f"near {position(mesh.points[mesh.cells[cell]].mean(axis=0))}"
