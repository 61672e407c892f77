"""No surrogate at all: the reference that the others are measured against."""

from stomsfem_fx.interfaces import Approximation, Fit, Floats, LocalMedium, LocalProblem, Surrogate


class DirectFit(Fit):
    """A fit that solves the block's cell problems whenever it is evaluated."""

    def __init__(self, problem: LocalProblem, medium: LocalMedium) -> None:
        self.problem = problem
        self.medium = medium

    def evaluate(self, values: Floats) -> Approximation:
        return Approximation(*self.problem.solve(self.medium.kappa(values)))


class Direct(Surrogate):
    """Solves every cell problem for every sample: no offline stage and no surrogate error."""

    name = "direct"
    assumes_scaling = False

    def fit(self, problem: LocalProblem, medium: LocalMedium) -> Fit:
        return DirectFit(problem, medium)

    def expected_solves(self, variables: int) -> float:
        return 0.0
