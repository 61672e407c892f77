"""How many fine solves training may spend. It never depends on timings or ranks."""

from typing import NamedTuple

import numpy as np

from stomsfem_fx.geometry import Mesh


class TrainingBudget(NamedTuple):
    """Numbers of draws, each of which costs one fine factorisation."""

    held_out: int
    first: int
    """Training draws to start with."""
    most: int
    degree: int
    """Of the polynomial probe sources."""

    @classmethod
    def of(cls, mesh: Mesh) -> "TrainingBudget":
        """Small meshes get many draws: they are cheap, and errors average over few blocks."""
        nodes = len(mesh.points)
        if nodes > (1_200_000 if mesh.dim == 2 else 40_000):  # dear solves, and many blocks to average over
            return cls(4 if nodes < 1_000_000 else 2, 4, 16, 1)
        cost = nodes if mesh.dim == 2 else int(max(2 * nodes, nodes**2 / 2_000))  # in nodes of a 2D mesh
        held_out = 8 * int(np.clip(5_000 // cost, 1, 3))  # cell problems are solved eight draws at a time
        return cls(held_out, held_out, int(np.clip(300_000 // cost, 32, 128)), 2)

    def without_randomness(self) -> "TrainingBudget":
        """Only the noise probe then differs between draws."""
        return TrainingBudget(2, 2, 2, self.degree)
