"""Orthonormal polynomials, one-dimensional rules, index sets and sparse grids, in standard variables."""

from stomsfem_fx.compat import moved_from
from stomsfem_fx.polynomials.adaptive import AdaptiveIndexSet
from stomsfem_fx.polynomials.index_sets import (
    Index,
    combination,
    difference_terms,
    indices_of_level,
    successors,
)
from stomsfem_fx.polynomials.orthonormal import orthonormal, recurrence, tensor_products
from stomsfem_fx.polynomials.rules import RuleName, dyadic_nodes, highest_level, leja_order, rule, rule_size
from stomsfem_fx.polynomials.sparse_grid import GridExpansion, SparseGrid, smolyak_size

__all__ = [
    "AdaptiveIndexSet",
    "GridExpansion",
    "Index",
    "RuleName",
    "SparseGrid",
    "combination",
    "difference_terms",
    "dyadic_nodes",
    "highest_level",
    "indices_of_level",
    "leja_order",
    "orthonormal",
    "recurrence",
    "rule",
    "rule_size",
    "smolyak_size",
    "successors",
    "tensor_products",
]
__all__ += ["Expansion"]
__getattr__ = moved_from(__name__)
