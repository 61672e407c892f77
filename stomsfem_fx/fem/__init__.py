"""First-order Lagrange elements on the fine mesh: element matrices, loads, cell problems, the fine model."""

from stomsfem_fx.fem.cell_problem import CellProblem
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.extension import ExtensionProblem
from stomsfem_fx.fem.fine_model import FineModel, FineSolution
from stomsfem_fx.fem.fine_solver import FineSolver, SnapshotSolver
from stomsfem_fx.fem.forms import as_function
from stomsfem_fx.fem.functional import Functional
from stomsfem_fx.fem.loads import Load, Output, build_loads, group_by_dirichlet
from stomsfem_fx.fem.local_problem import LocalProblem, LocalSystem
from stomsfem_fx.fem.operator import Operator
from stomsfem_fx.fem.petsc_start import prepare_petsc
from stomsfem_fx.fem.projected_system import MeanForm

prepare_petsc()

__all__ = [
    "CellProblem",
    "Discretisation",
    "ExtensionProblem",
    "FineModel",
    "FineSolution",
    "FineSolver",
    "Functional",
    "Load",
    "LocalProblem",
    "LocalSystem",
    "MeanForm",
    "Operator",
    "Output",
    "SnapshotSolver",
    "as_function",
    "build_loads",
    "group_by_dirichlet",
]
