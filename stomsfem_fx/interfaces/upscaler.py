"""Upscalers turn kappa on a patch into a small local system."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from stomsfem_fx.arrays import Arrays, Floats, Ints
from stomsfem_fx.fem import Discretisation, Load, LocalProblem, MeanForm
from stomsfem_fx.geometry import Blocks, Mesh
from stomsfem_fx.interfaces.method import Method
from stomsfem_fx.parallel import Comm

SPREAD_SLACK = 10
"""A tolerance allows the standard deviation of u this many times the relative error that it allows u."""
LEAST_SPREAD = 1e-6
"""Of u. Errors in a smaller standard deviation are measured against this, since solvers leave as much."""


@dataclass(frozen=True, eq=False)
class UpscalingContext:
    """One set of Dirichlet places, with the loads that share it."""

    comm: Comm
    fem: Discretisation
    blocks: Blocks
    patches: Sequence[Ints]
    loads: Sequence[Load]
    draw_kappa: Callable[[int], Floats]
    """Training draw i of kappa on all cells, for methods that adapt their space to the medium."""
    medium_fingerprint: Callable[[int], str]
    """Equal for blocks whose patches have the same local medium."""
    stored: Arrays | None = None
    """`CoarseSpace.arrays` of an earlier run that differed at most in loads' values and outputs."""
    fine_solver: str = "auto"
    """The case's ``fine.solver``, for methods that make fine solves."""

    @property
    def dirichlet_nodes(self) -> Ints:
        return self.loads[0].dirichlet_nodes


@dataclass(frozen=True, eq=False)
class Block:
    """A local problem, and its place in the coarse system and the fine mesh."""

    problem: LocalProblem
    rows: Ints
    columns: Ints
    nodes: Ints
    """The fine nodes, sorted, at which the problem gives its basis."""
    particular: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """(particular solutions, loads): how much of each particular solution each load adds to u."""


class CoarseSpace(ABC):
    """Coarse unknowns, numbered alike for trial and test functions."""

    size: int
    """All unknowns, the fixed ones included."""
    fixed: Ints
    """The unknowns that Dirichlet data prescribe."""
    overlapping: bool = False
    """False: a block's basis is u on that block's cells. True: u is the nodal sum over all blocks."""

    @abstractmethod
    def block(self, index: int) -> Block:
        """Called for every block on every rank, so leave costly set-up to the problem's first solve."""

    @abstractmethod
    def lift(self, values: Floats) -> Floats:
        """Values at the Dirichlet nodes -> values of the fixed unknowns.

        It is applied to each load's Dirichlet values and to each flux output's weights.
        """

    def arrays(self) -> Arrays:
        """Whatever is costly to find again. It comes back as `UpscalingContext.stored`."""
        return {}


class Upscaler(Method):
    def patches(self, blocks: Blocks) -> Sequence[Ints]:
        """The sorted cells whose kappa each block's problem reads; by default the block's own.

        Raise `InputError` here for blocks that the method cannot use.
        """
        return [blocks.cells(index) for index in range(len(blocks))]

    @property
    def has_mean_form(self) -> bool:
        """Whether `mean_form` describes the same model as `upscale`. It then needs no surrogate."""
        return False

    def mean_form(self, context: UpscalingContext) -> MeanForm:
        """Optional, and local to the rank. The context has no `medium_fingerprint` here."""
        raise NotImplementedError

    def expected_columns(self, dim: int) -> float:
        """A rough count of one block's trial functions, to forecast time and memory."""
        return 2.0**dim

    def expected_training(self, mesh: Mesh) -> int:
        """About how many draws `upscale` solves on the fine mesh, for the planner."""
        return 0

    @abstractmethod
    def upscale(self, context: UpscalingContext) -> CoarseSpace:
        """Collective. The result must be the same on every rank and for any number of ranks."""
