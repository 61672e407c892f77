"""Families of blocks that share a fit, and where each block's numbers lie."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.interfaces import LocalProblem, LocalSystem
from stomsfem_fx.online.coarse_system import CoarseSystem


@dataclass(frozen=True, eq=False)
class Family:
    """Blocks with the same local problem and the same map from their variables to kappa."""

    key: str
    members: Ints
    variables: Ints
    """(members, variables): each member's columns of the local values."""
    problem: LocalProblem
    kappa: Callable[[Floats], Floats]

    def solve(self, values: Floats) -> LocalSystem:
        return self.problem.solve(self.kappa(values))

    def variables_of(self, block: int) -> Ints:
        return self.variables[np.searchsorted(self.members, block)]


class Layout:
    """The blocks of one coarse system, each with the reduced functions in which its part of u is given.

    ``functions`` has (nodes, functions) for each family, or None where u is given by its nodal values.
    """

    def __init__(
        self, system: CoarseSystem, families: Sequence[Family], functions: Sequence[Floats | None]
    ) -> None:
        self.system, self.families = system, families
        self.family_of = np.empty(len(system.parts), dtype=int)
        for number, family in enumerate(families):
            self.family_of[family.members] = number
        self.functions = [functions[number] for number in self.family_of]
        """For each block."""
        widths = [
            len(part.nodes) if own is None else own.shape[1]
            for part, own in zip(system.parts, self.functions, strict=True)
        ]
        self.starts = np.concatenate([[0], np.cumsum(widths)])
        """Where each block's coordinates start among those of one load."""

    def functionals(self, block: int) -> Floats:
        """The block's loads and outputs, applied to each of its reduced functions."""
        own, functions = self.system.entries[block].functionals, self.functions[block]
        return own if functions is None else own @ functions

    def combine(self, block: int, basis: Floats, weights: Floats, out: Floats, draws: Ints | slice) -> None:
        """Write one block's coordinates for some draws, from its basis and the state as (draws, state)."""
        used = basis[:, :, self.system.entries[block].used_columns]
        own = weights[draws][:, self.system.slots[block]]
        out[draws, :, self.starts[block] : self.starts[block + 1]] = own @ used.transpose(0, 2, 1)
