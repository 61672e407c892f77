"""First-order Lagrange elements on the fine mesh: element matrices, loads, cell problems, the fine model."""

from stomsfem_fx.fem.affine_matrix import AffineMatrix
from stomsfem_fx.fem.affine_problem import AffineProblem, Equations
from stomsfem_fx.fem.cell_problem import CellProblem
from stomsfem_fx.fem.coarse_flux import coarse_flux_weights
from stomsfem_fx.fem.constraints import Constraints
from stomsfem_fx.fem.couplings import Couplings
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.elements import PatchElements
from stomsfem_fx.fem.extension import ExtensionProblem
from stomsfem_fx.fem.fine_model import FineModel, FineSolution
from stomsfem_fx.fem.fine_solver import FineSolver, SnapshotSolver
from stomsfem_fx.fem.form_kernels import FormError
from stomsfem_fx.fem.form_problem import FormProblem
from stomsfem_fx.fem.functional import Functional
from stomsfem_fx.fem.functions import as_function
from stomsfem_fx.fem.loading import build_loads
from stomsfem_fx.fem.loads import Load, Output, group_by_dirichlet
from stomsfem_fx.fem.local_problem import LocalProblem, LocalSystem
from stomsfem_fx.fem.operator import Operator
from stomsfem_fx.fem.patch import Patch
from stomsfem_fx.fem.petsc_start import prepare_petsc
from stomsfem_fx.fem.projected_system import MeanForm
from stomsfem_fx.fem.symbols import Symbols

prepare_petsc()

__all__ = [
    "AffineMatrix",
    "AffineProblem",
    "CellProblem",
    "Constraints",
    "Couplings",
    "Discretisation",
    "Equations",
    "ExtensionProblem",
    "FineModel",
    "FineSolution",
    "FineSolver",
    "FormError",
    "FormProblem",
    "Functional",
    "Load",
    "LocalProblem",
    "LocalSystem",
    "MeanForm",
    "Operator",
    "Output",
    "Patch",
    "PatchElements",
    "SnapshotSolver",
    "Symbols",
    "as_function",
    "build_loads",
    "coarse_flux_weights",
    "group_by_dirichlet",
]
