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
    """What an upscaler is given: the mesh and its blocks, and a group of loads with the same
    matrix.
    """

    comm: Comm
    """The ranks that call `Upscaler.upscale` together."""
    fem: Discretisation
    """The fine elements, with the mesh as ``fem.mesh`` and the loads' terminals, if they have any."""
    blocks: Blocks
    """The division of the cells into blocks."""
    patches: Sequence[Ints]
    """What `Upscaler.patches` gave: the sorted cells of each block's patch."""
    loads: Sequence[Load]
    """The loads that this coarse space must serve. One with uncertain data comes as its `Load.components`."""
    draw_kappa: Callable[[int], Floats]
    """Training draw i of kappa on all cells, for methods that adapt their space to the medium."""
    medium_fingerprint: Callable[[int], str]
    """Equal for blocks whose patches have the same local medium."""
    stored: Arrays | None = None
    """`CoarseSpace.arrays` of an earlier run that differed at most in loads' values and outputs."""
    fine_solver: str = "auto"
    """The case's ``fine.solver``, for methods that make fine solves."""
    focus: Ints = field(default_factory=lambda: np.zeros(0, np.int32))
    """`Medium.focus`: the cells near wells, which a method should not average."""

    @property
    def dirichlet_nodes(self) -> Ints:
        """The sorted fine nodes at which all these loads prescribe u."""
        return self.loads[0].dirichlet_nodes


@dataclass(frozen=True, eq=False)
class Block:
    """A local problem, and its place in the coarse system and the fine mesh."""

    problem: LocalProblem
    """The map from kappa on the block's patch to its local matrix and basis."""
    rows: Ints
    """The coarse unknown of each row of the local matrix, that is, of each test function."""
    columns: Ints
    """The coarse unknown of each column, that is, of each basis function. For Galerkin it equals ``rows``."""
    nodes: Ints
    """The fine nodes, sorted, at which the problem gives its basis."""
    particular: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """(particular solutions, loads): how much of each particular solution each load adds to u."""


class CoarseSpace(ABC):
    """The unknowns of the coarse system, and each block's part in it.

    The core adds each block's local matrix into the rows and columns that `block` names, as a finite
    element code does with element matrices. Trial and test functions are numbered alike.
    """

    size: int
    """All unknowns, the fixed ones included."""
    fixed: Ints
    """The unknowns that Dirichlet data prescribe."""
    overlapping: bool = False
    """False: a block's basis is u on that block's cells. True: u is the nodal sum over all blocks."""

    @abstractmethod
    def block(self, index: int) -> Block:
        """The local problem of the block with this number, and its place in the system.

        It is called for every block on every rank, so leave costly set-up to the problem's first solve.
        """

    @abstractmethod
    def lift(self, values: Floats) -> Floats:
        """The values of the `fixed` unknowns, for a vector of values at
        `UpscalingContext.dirichlet_nodes`.

        It must be linear. It is applied to each load's Dirichlet values, and by `lift_flux`.
        """

    def lift_flux(self, weights: Floats) -> Floats:
        """The weights of the `fixed` unknowns' residuals in a flux, given those of the Dirichlet nodes'.

        The default, `lift`, is right if the test functions can take these weights as their values.
        """
        return self.lift(weights)

    def arrays(self) -> Arrays:
        """Whatever is costly to find again. It comes back as `UpscalingContext.stored`."""
        return {}


class Upscaler(Method):
    """A way to turn kappa on each patch into a small local system: section 2.2 of Hou, Li and Zhang.

    A subclass gives a ``name``, its options as pydantic fields, and `upscale`.
    """

    def patches(self, blocks: Blocks) -> Sequence[Ints]:
        """The sorted cells whose kappa each block's problem reads; by default the block's own.

        Raise `InputError` here for blocks that the method cannot use.
        """
        return [blocks.cells(index) for index in range(len(blocks))]

    def treats(self) -> frozenset[str]:
        """Which it can treat of "reaction", "robin", "wells", "periodic" and "inner flux". By default none.

        A case with any other is refused before any work. Only the class that gives `upscale`, or a subclass
        of that, can make this claim. The terms come as the `Couplings` of ``context.fem``.
        """
        return frozenset()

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
        """The coarse space for one group of loads.

        It is collective. The result must be the same on every rank and for any number of ranks.
        """
