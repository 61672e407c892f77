"""Surrogates replace one block's cell problems by a cheap function of its variables."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

from stomsfem_fx.arrays import Arrays, Bools, Floats, Ints
from stomsfem_fx.fem import LocalProblem
from stomsfem_fx.interfaces.lane_form import LaneForm, LaneLayout
from stomsfem_fx.interfaces.method import Method
from stomsfem_fx.interfaces.parametrizer import LocalMedium


class Approximation(NamedTuple):
    """What `Fit.evaluate` gives: one block's local systems for a batch of draws."""

    matrix: Floats
    """(draws, rows, columns): the local matrices, as in `LocalSystem.matrix`."""
    coordinates: Floats
    """(draws, reduced functions, columns + particular solutions). The basis is ``Fit.modes @
    coordinates``, so without `Fit.modes` this is `LocalSystem.basis` itself.
    """
    trusted: Bools | None = None
    """(draws,): where the fit is accurate. The core solves the other draws directly, and counts them. None
    trusts all.
    """


@dataclass(frozen=True, eq=False)
class PolynomialForm:
    """A fit as a polynomial in the standard variables t, which the core evaluates for all blocks at once.

    Term j is the product over variables i of the orthonormal polynomial (Hermite for Gaussian laws,
    else Legendre) of degree ``degrees[j, i]`` in t_i. Term 0 is the constant.
    """

    degrees: Ints
    """(terms, variables): the degree of each term in each variable."""
    matrix: Floats
    """(matrix terms, rows, columns): the coefficients of the leading terms. Later terms are zero."""
    coordinates: Floats
    """(basis terms, reduced functions, columns + particular solutions), likewise."""
    radius: float
    """Trusted where the Gaussian t have at most this Euclidean norm and the others lie in [-1, 1]."""
    scale: Floats | None = None
    """With s = transform(scale[0] + values @ scale[1:]), the matrix is s times its polynomial and the
    particular solutions are 1/s times theirs. None: s = 1."""


class Fit(ABC):
    """One block's fitted surrogate: a cheap map from its variables to its local system.

    Only `evaluate` is required. Blocks with identical problems and media share one fit.
    """

    modes: Floats | None = None
    """(nodes, reduced functions): fixed fine functions that span the basis for all draws. Few of them make
    the fields cheap. None means that the basis is given by its values at the nodes.
    """
    error: float = 0.0
    """Relative error, measured on points that the fit has not seen."""
    solves: int = 0
    """Cell problems solved to make it."""
    polynomial: PolynomialForm | None = None
    """Optional: the same fit as a polynomial, which the core then evaluates in compiled code."""

    @abstractmethod
    def evaluate(self, values: Floats) -> Approximation:
        """The local systems at physical values of shape (draws, variables)."""

    @classmethod
    def lane_form(cls, fits: Sequence[Self], layouts: Sequence[LaneLayout]) -> LaneForm | None:
        """Optional: one evaluator for these blocks, each with its fit, that replaces `evaluate` online."""
        return None

    def arrays(self) -> Arrays:
        """Numeric arrays from which `Surrogate.restore` makes this fit again."""
        return {}


class Surrogate(Method):
    """A way to replace a block's cell problems by a function of its variables: section 3 of Hou, Li and
    Zhang.

    A subclass gives a ``name``, its options as pydantic fields, and `fit`. An option ``tolerance`` is
    compared with each `Fit.error`; left unset, it follows the upscaler's.
    """

    assumes_scaling: ClassVar[bool] = True
    """Set it to False if `fit` never takes a local system to scale with kappa, or asks
    `LocalProblem.scales_with_kappa` first. Otherwise a reaction and Robin conditions are refused. A subclass
    that gives its own `fit` must say so again."""

    @abstractmethod
    def fit(self, problem: LocalProblem, medium: LocalMedium) -> Fit:
        """Fit one distinct block. ``problem.solve(medium.kappa(values))`` gives its exact local systems.

        It runs on one rank and must be deterministic. Raise `InputError` for a problem that it cannot
        treat.
        """

    def restore(self, problem: LocalProblem, medium: LocalMedium, arrays: Arrays) -> Fit:
        """The fit whose `Fit.arrays` these are. Every rank calls it for every fit, also just after
        fitting.

        By default it fits again, so give it for any fit that is not instant.
        """
        return self.fit(problem, medium)

    def expected_solves(self, variables: int) -> float:
        """A rough count of the cell problems that a fit needs, to balance ranks and forecast time."""
        return 1.0 + variables

    def advice(self, variables: int) -> str | None:
        """Why blocks with this many variables do not suit the method, and what to use instead."""
        return None
