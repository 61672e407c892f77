"""One entity's extension and free traces, from snapshots of u on it and on its parents."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh, solve_triangular

from stomsfem_fx.interfaces import Floats

_WEAK_LINK = 1e-9
"""Of a node's conductance: enough to make the Laplacian regular, too little to change its solution."""
_JITTER = 1e-12
"""Relative. It keeps matrices definite that are singular but for round-off."""
_RIDGE = 0.03
"""Pulls the regression towards the prior in proportion to the misfit, and less as the draws grow."""
_UNSEEN_SHARE = 3e-5
"""The prior's weight beside the snapshots. It is small, as a stronger prior makes the space larger."""
_UNSEEN_DECAY = 3
"""The prior's k-th smoothest trace has the variance k^-3, so smooth ones complete the space first."""
_LEAST_SCORE = 1e-20
"""Keeps scores positive where the snapshots vanish, so that a threshold can still reach every trace."""


class Prior:
    """What the medium alone suggests for an entity, where snapshots say little."""

    def __init__(self, norm: Floats, conductances: Floats) -> None:
        size = len(norm)
        self.factor: Floats = cholesky(norm + _JITTER * np.diag(np.diag(norm)), check_finite=False)
        """A trace t has the norm of ``factor @ t``."""
        self.inverse: Floats = solve_triangular(self.factor, np.eye(size), check_finite=False)
        # Weak links to all parents reach the pieces of an entity that a hole cuts off.
        totals = conductances.sum(axis=1, keepdims=True)
        to_parents = conductances[:, size:] + _WEAK_LINK * np.where(totals > 0, totals, totals.max() or 1.0)
        laplacian = (
            np.diag(conductances[:, :size].sum(axis=1) + to_parents.sum(axis=1)) - conductances[:, :size]
        )
        self.extension: Floats = to_parents
        """(rows, parents): harmonic along the entity, so constant along a channel that lies in it."""
        if to_parents.size:
            self.extension = np.linalg.solve(laplacian, to_parents)
            self.extension /= self.extension.sum(axis=1, keepdims=True)
        smooth_first = eigh(self.inverse.T @ laplacian @ self.inverse, check_finite=False, driver="evd")[1]
        self.covariance: Floats = (smooth_first / np.arange(1, size + 1) ** _UNSEEN_DECAY) @ smooth_first.T
        """Of ``factor @ t``. It has full rank, so that a low enough threshold keeps every trace."""


class EntityTraces(NamedTuple):
    """The free traces of one entity, most important first."""

    shapes: Floats
    """(rows, traces), orthogonal in the entity's norm, each with largest value 1."""
    duals: Floats
    """(rows, traces): values on the entity times these give their coefficients."""
    scores: Floats


def regress(prior: Prior, parents: Floats, traces: Floats, draws: int) -> Floats:
    """The (rows, parents) extension that best predicts the traces, by ridge regression about the prior.

    Only differences between parents enter the correction, so constants stay in the space.
    """
    misfit = traces - parents @ prior.extension.T
    if parents.shape[1] < 2:
        return prior.extension
    differences = parents - parents.mean(axis=1, keepdims=True)
    gram = differences.T @ differences
    ridge = _RIDGE * np.sum(misfit**2) / traces.shape[1] / draws + _JITTER * np.sum(parents**2)
    if not ridge:
        return prior.extension
    correction = np.linalg.solve(gram + ridge * np.eye(len(gram)), differences.T @ misfit)
    return prior.extension + (correction - correction.mean(axis=0)).T


def leading_traces(prior: Prior, known: Floats, rest: Floats, draws: int, least: float) -> EntityTraces:
    """The ``known`` traces, then the principal components of what they leave of ``rest`` (snapshots, rows).

    They are the eigenvectors of the snapshots' covariance plus a little of the prior's, in the entity's norm.
    Unlike a plain POD they therefore span every trace, however few the snapshots. A trace's score is its
    eigenvalue, the squared norm that it holds in one draw. Those under ``least`` are dropped.
    """
    count = known.shape[1]
    frame, triangle = np.linalg.qr(prior.factor @ known, mode="complete")
    others = frame[:, count:]
    whitened = rest @ (prior.factor.T @ others)
    covariance = whitened.T @ whitened / draws
    unseen = _UNSEEN_SHARE * np.trace(covariance) + _LEAST_SCORE
    scores, vectors = np.linalg.eigh(covariance + unseen * (others.T @ prior.covariance @ others))
    scores = np.maximum(scores, _LEAST_SCORE)
    kept = np.flatnonzero(scores > least)[::-1]
    directions = others @ vectors[:, kept]
    shapes = prior.inverse @ directions
    peaks = shapes[np.abs(shapes).argmax(axis=0), np.arange(len(kept))]
    duals = np.hstack([np.linalg.solve(triangle[:count], frame[:, :count].T).T, directions * peaks])
    return EntityTraces(
        np.hstack([known, shapes / peaks]),
        prior.factor.T @ duals,
        np.append(np.full(count, np.inf), scores[kept]),
    )
