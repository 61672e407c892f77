"""Refusing a method that does not know all the terms of a case's equation."""

from stomsfem_fx.errors import InputError
from stomsfem_fx.interfaces import Upscaler
from stomsfem_fx.interfaces.registry import registry
from stomsfem_fx.problem import Problem

_WORDS = {
    "reaction": "equation.reaction",
    "robin": "Robin conditions",
    "wells": "wells",
    "periodic": "periodic sides",
    "inner flux": "a flux through an inner surface",
}
_WITHOUT_KAPPA = frozenset({"reaction", "robin"})


def terms_of(problem: Problem) -> frozenset[str]:
    """Those of the case's equation and outputs, beyond diffusion with Dirichlet and Neumann data."""
    return frozenset(term for load in problem.loads if load.couplings for term in load.couplings.terms)


def untreated(problem: Problem, upscaler: Upscaler) -> frozenset[str]:
    """The terms that this upscaler cannot treat."""
    kind = type(upscaler)
    # A plugin that inherits the claim of a built-in method, and makes its own space, has not made the claim.
    claimant = next(base for base in kind.__mro__ if vars(base).keys() & {"treats", "upscale", "mean_form"})
    return terms_of(problem) - (upscaler.treats() if "treats" in vars(claimant) else frozenset())


def require_treated(problem: Problem, upscaler: Upscaler | None = None) -> None:
    """For the problem's methods, or another upscaler."""
    upscaler, surrogate = upscaler or problem.methods.upscaler, problem.methods.surrogate
    if missing := untreated(problem, upscaler):
        raise InputError(
            f"{upscaler.name} cannot treat {_listed(missing)}; use gmsfem, which can", "upscaler.name"
        )
    missing = terms_of(problem) & _WITHOUT_KAPPA
    if missing and surrogate.assumes_scaling and not registry().is_built_in(surrogate):
        raise InputError(
            f"{surrogate.name} may assume that local systems scale with kappa, which they do not with "
            f"{_listed(missing)}; use interpolation or, if it does not, set its assumes_scaling to False",
            "surrogate.name",
        )


def _listed(terms: frozenset[str]) -> str:
    return " or ".join(words for term, words in _WORDS.items() if term in terms)
