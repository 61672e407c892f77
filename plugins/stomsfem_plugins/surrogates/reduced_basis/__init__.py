"""The reduced basis method of Hou, Li and Zhang, section 3.2, with an error estimate for every draw."""

from stomsfem_plugins.surrogates.reduced_basis.method import ReducedBasis
from stomsfem_plugins.surrogates.reduced_basis.online import ReducedFit

__all__ = ["ReducedBasis", "ReducedFit"]
