"""Sparse solvers for many draws, by PETSc or one draw in each SIMD lane, and the means to write kernels."""

from stomsfem_fx.linalg.batched import BatchedSolver
from stomsfem_fx.linalg.choice import SolverChoice
from stomsfem_fx.linalg.elements import ElementSystem
from stomsfem_fx.linalg.kernels import Kernel, load_kernel
from stomsfem_fx.linalg.lanes import LANES, from_lanes, lane_array, to_lanes
from stomsfem_fx.linalg.pod import POD
from stomsfem_fx.linalg.solvers import Solvers

__all__ = [
    "LANES",
    "POD",
    "BatchedSolver",
    "ElementSystem",
    "Kernel",
    "SolverChoice",
    "Solvers",
    "from_lanes",
    "lane_array",
    "load_kernel",
    "to_lanes",
]
