"""The ``reduced-basis`` surrogate and its options."""

from functools import cache

from pydantic import Field

from stomsfem_fx.interfaces import Arrays, Fit, InputError, LocalMedium, LocalProblem, Surrogate, log
from stomsfem_plugins.surrogates.direct import DirectFit
from stomsfem_plugins.surrogates.reduced_basis.online import ReducedFit
from stomsfem_plugins.surrogates.reduced_basis.program import Program
from stomsfem_plugins.surrogates.reduced_basis.search import SizeSearch
from stomsfem_plugins.surrogates.reduced_basis.spaces import MOST_FUNCTIONS


@cache
def _note_direct_blocks(tolerance: float) -> None:
    log.warning(
        "On some blocks no reduced basis meets surrogate.tolerance = %.1e for less than the cell problems"
        " cost, so those are solved for every sample. Smaller blocks or a larger tolerance would be faster.",
        tolerance,
    )


class ReducedBasis(Surrogate):
    """Solve each sample's cell problems in a few reduced functions; suits blocks with many variables.

    This is section 3.2 of Hou, Li and Zhang. Cell solutions give a few functions zeta by proper
    orthogonal decomposition (25). With kappa = sum of theta_k kappa_k (30), the matrices zeta' A_k zeta are
    formed once (31), and a sample solves only their sum (27). Functions are added until the error on unseen
    draws meets the tolerance.

    A block whose reduced problem would cost more than its cell problems is solved directly.
    """

    name = "reduced-basis"
    assumes_scaling = False

    tolerance: float = Field(
        default=1e-4,
        gt=0,
        lt=1,
        description="Error of each block, relative to its energy; roughly bounds that of u.",
    )
    modes: int | None = Field(
        default=None,
        ge=1,
        le=MOST_FUNCTIONS,
        strict=True,
        description="Use this many reduced functions, whatever the error.",
    )

    def fit(self, problem: LocalProblem, medium: LocalMedium) -> Fit:
        if (affine := problem.affine()) is None:
            raise InputError(
                "reduced-basis projects local problems whose equations are given to it as affine in kappa,"
                f" and this upscaler's {type(problem).__name__} is not one; use interpolation or direct",
                "surrogate.name",
            )
        search = SizeSearch(affine, medium, self.tolerance)
        found = search.smallest() if self.modes is None else search.of_size(self.modes)
        fit = found or DirectFit(problem, medium)
        fit.solves = search.solves
        return fit

    def restore(self, problem: LocalProblem, medium: LocalMedium, arrays: Arrays) -> Fit:
        if arrays:
            return ReducedFit(Program.restore(arrays))
        _note_direct_blocks(self.tolerance)
        return DirectFit(problem, medium)

    def expected_solves(self, variables: int) -> float:
        """In time: decomposing the snapshots costs more than solving for them."""
        return min(60.0 + 50 * variables + 10 * variables**2, 5000.0)
