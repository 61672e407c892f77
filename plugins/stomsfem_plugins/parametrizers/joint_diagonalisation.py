"""One rotation that makes several symmetric matrices as diagonal as they can be together."""

from collections.abc import Iterator

import numpy as np

from stomsfem_fx.interfaces import Floats, Ints

_MAX_SWEEPS = 6
"""Commuting matrices converge quadratically, and others never become diagonal, so few sweeps suffice."""
_DIAGONAL = 1e-24
"""Squared and relative: off-diagonal entries of 1e-12 are round-off."""


def joint_eigenvectors(matrices: Floats) -> Floats:
    """(problems, matrices, d, d) -> (problems, d, d), with the vectors as columns.

    Jacobi rotations, each of which minimises the squares of one off-diagonal entry over a problem's
    matrices. They start from the eigenvectors of its first matrix, which nearly do if the matrices commute.

    The angles are those of Cardoso and Souloumiac (SIAM J. Matrix Anal. Appl. 17, 1996). Sweeps stop when the
    off-diagonal entries are round-off, or after `_MAX_SWEEPS`.
    """
    vectors = np.linalg.eigh(matrices[:, 0])[1]
    matrices = vectors.mT[:, None] @ matrices @ vectors[:, None]
    size = vectors.shape[1]
    noise = _DIAGONAL * np.square(matrices).sum(axis=(1, 2, 3))[:, None]
    for _ in range(_MAX_SWEEPS):
        if (np.square(np.triu(matrices, 1)).sum(axis=(1, 2)) <= noise).all():
            break
        for p, q in _disjoint_pairs(size):
            gap, off = matrices[..., p, p] - matrices[..., q, q], 2 * matrices[..., p, q]
            angle = np.arctan2(2 * (gap * off).sum(axis=1), (gap**2 - off**2).sum(axis=1)) / 4
            angle[(off**2).sum(axis=1) <= noise] = 0
            rotation = np.tile(np.eye(size), (len(vectors), 1, 1))
            rotation[:, p, p] = rotation[:, q, q] = np.cos(angle)
            rotation[:, q, p], rotation[:, p, q] = np.sin(angle), -np.sin(angle)
            matrices = rotation.mT[:, None] @ matrices @ rotation[:, None]
            vectors = vectors @ rotation
    return vectors


def _disjoint_pairs(size: int) -> Iterator[tuple[Ints, Ints]]:
    """Every pair of indices once, in rounds in which no index appears twice."""
    first, second = np.triu_indices(size, 1)
    for turn in range(size):
        chosen = (first + second) % size == turn
        yield first[chosen], second[chosen]
