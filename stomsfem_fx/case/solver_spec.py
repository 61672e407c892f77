"""The tables that say how linear systems are solved."""

from typing import Any, Literal

from pydantic import Field

from stomsfem_fx.case.spec import Count, Spec

FineSolverName = Literal["auto", "direct", "multigrid", "supernodal", "lanes"]


class FineSpec(Spec):
    """The table ``fine``: the fine model's solver, and how many ranks share one solve."""

    solver: FineSolverName = "auto"
    ranks: Count = 1


class SolversSpec(Spec):
    """The table ``solvers``. Its keys are the arguments of `linalg.Solvers`, which checks the options."""

    cell: Literal["auto", "lanes", "petsc"] = "auto"
    coarse: Literal["auto", "lanes", "petsc"] = "auto"
    petsc_options: dict[str, Any] = Field(default_factory=dict)
