"""Dropping the columns of a sparse matrix that depend on the others."""

from functools import partial

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csc_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from stomsfem_fx.interfaces import Ints

_ROUND_OFF = 1e-13  # relative; some hundreds of machine epsilons
_SUSPECT = 1e-2  # a squared sine; this large, so that the functions above it are far from dependent
_DEPENDENT = 1e-7  # a squared sine: about half the digits, which leaves the coarse solve the other half


def independent_columns(functions: csc_array) -> Ints:
    """Columns that span the others, by Cholesky factorisation of their normalised Gram matrix.

    A sparse factorisation cannot pivot, so it only names the suspects; a dense one then chooses among those.
    """
    gram = functions.T @ functions
    scale = diags_array(np.maximum(gram.diagonal(), _ROUND_OFF) ** -0.5)
    gram = csc_array(scale @ gram @ scale + _ROUND_OFF * eye_array(gram.shape[0]))
    factorise = partial(
        splu, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    factors = factorise(gram)
    pivots = factors.U.diagonal()[factors.perm_c]
    kept = (pivots > _SUSPECT) | (pivots.min(initial=1) > _DEPENDENT / _SUSPECT)
    if len(suspects := np.flatnonzero(~kept)):
        coupling, factors = gram[kept][:, suspects], factorise(gram[kept][:, kept])
        spanned = [coupling.T @ factors.solve(column.toarray()) for column in coupling.T]
        rest = gram[suspects][:, suspects] - np.array(spanned)
        _, order, rank, _ = lapack.dpstrf(rest, tol=_DEPENDENT)
        kept[suspects[order[:rank] - 1]] = rest.diagonal().max() > _DEPENDENT  # LAPACK always takes one
    return np.flatnonzero(kept)
