"""Refusing a method that does not know all the terms of a case's equation."""

from stomsfem_fx.errors import InputError
from stomsfem_fx.interfaces import Surrogate, Upscaler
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
    return terms_of(problem) - claimed_terms(upscaler)


def claimed_terms(upscaler: Upscaler) -> frozenset[str]:
    """What `Upscaler.treats` gives, unless that was inherited by a class that makes its own space."""
    return upscaler.treats() if _makes_claim(upscaler, "treats", {"upscale", "mean_form"}) else frozenset()


def may_assume_scaling(surrogate: Surrogate) -> bool:
    """Likewise `Surrogate.assumes_scaling`, for a class that makes its own fits."""
    return surrogate.assumes_scaling or not _makes_claim(surrogate, "assumes_scaling", {"fit", "restore"})


def require_treated(problem: Problem, upscaler: Upscaler | None = None) -> None:
    """For the problem's methods, or another upscaler."""
    upscaler, surrogate = upscaler or problem.methods.upscaler, problem.methods.surrogate
    if missing := untreated(problem, upscaler):
        raise InputError(
            f"{upscaler.name} cannot treat {_listed(missing)}; use gmsfem, which can", "upscaler.name"
        )
    missing = terms_of(problem) & _WITHOUT_KAPPA
    if missing and may_assume_scaling(surrogate):
        raise InputError(
            f"{surrogate.name} may assume that local systems scale with kappa, which they do not with "
            f"{_listed(missing)}; use interpolation or, if it does not, set its assumes_scaling to False",
            "surrogate.name",
        )


def _makes_claim(method: object, claim: str, work: set[str]) -> bool:
    """Whether no subclass has replaced the work since the claim was made."""
    return claim in next(vars(base) for base in type(method).__mro__ if vars(base).keys() & {claim, *work})


def _listed(terms: frozenset[str]) -> str:
    return " or ".join(words for term, words in _WORDS.items() if term in terms)
