"""kappa as a short sum of fixed fields: exact for affine media, empirically interpolated for others."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from stomsfem_fx.interfaces import Floats, Ints, LocalMedium
from stomsfem_plugins.surrogates.reduced_basis.training import training_values

MOST_TERMS = 250
"""Every term adds a whole table to the work of each draw."""
CHECK_CELLS = 6
"""Each costs one more value of kappa online; several are seldom all right by chance."""

_TRANSFORMS = {"none": 0, "exp": 1, "tanh": 2}
_RANGE_MARGIN = 1e-9
"""Values at the very ends of a law's range must not be refused for their round-off."""
_MOST_NUMBERS = 20_000_000
"""Keeps the draws of kappa that are decomposed to 160 MB."""
_ROUND_OFF = 1e-13
"""Singular values below this share are noise."""


@dataclass(frozen=True, eq=False)
class Terms:
    """kappa = fields[0] + theta @ fields[1:], where theta is the variables, or kappa at ``cells``."""

    medium: LocalMedium
    fields: Floats
    cells: Ints | None = None
    checks: Ints | None = None
    """Further cells, at which the interpolated kappa is compared with the true one online."""

    def __len__(self) -> int:
        return len(self.fields) - 1

    @property
    def transform(self) -> int:
        return _TRANSFORMS[self.medium.transform.name]

    def interpolate(self, kappa: Floats) -> Floats:
        return kappa if self.cells is None else kappa[:, self.cells] @ self.fields[1:]

    def numbers(self) -> list[Floats]:
        """What ``find_terms`` in online.c reads."""
        medium, laws = self.medium, self.medium.laws
        ends = laws.from_standard(np.outer([-1, 1], np.ones(len(laws))))
        ends += np.outer([-1, 1], _RANGE_MARGIN * np.abs(ends).max(axis=0))
        ends[:, laws.gaussian] = np.where(laws.logarithmic, [[0.0], [np.inf]], [[-np.inf], [np.inf]])[
            :, laws.gaussian
        ]
        cut = laws[np.flatnonzero(laws.truncated)]
        ends[:, laws.truncated] = cut.centre + cut.width * np.array([cut.lowest, cut.highest])
        if self.cells is None or self.checks is None:
            return [ends.T]
        cells = np.concatenate([self.cells, self.checks])
        limits = np.array([medium.transform.minimum, medium.transform.maximum], dtype=float)
        beta = np.column_stack([medium.base[cells], medium.modes[:, cells].T])
        return [ends.T, limits, beta, self.fields[1:, self.checks].T]


def candidate_terms(medium: LocalMedium, mean: Floats, level: float) -> Iterator[Terms]:
    """Ever better expansions, from one whose relative error in kappa is about ``level``.

    The fields are the leading singular vectors of draws of kappa / mean, and the cells come from their
    pivoted QR factorisation (the Q-DEIM of Drmac and Gugercin).
    """
    if medium.transform.name == "none":
        yield Terms(medium, np.vstack([medium.base, medium.modes]))
        return
    # Cells with the same beta, as in media that are constant on regions, are decomposed once.
    beta = np.column_stack([medium.base, medium.modes.T])
    _, distinct, copies, counts = np.unique(
        beta, axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    weights, draws, done = np.sqrt(counts), 64, 0
    while True:
        values = training_values(medium.laws, 0, draws)
        relative = medium.transform(beta[distinct, 0] + values @ beta[distinct, 1:].T) / mean[distinct]
        relative /= np.linalg.norm(relative * weights, axis=1, keepdims=True)
        shapes, sizes, _ = np.linalg.svd((relative * weights).T, full_matrices=False)
        tails = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1] / draws)
        rank = min(int(np.sum(tails > _ROUND_OFF)), MOST_TERMS)
        can_grow = draws < 4 * MOST_TERMS and 2 * draws * len(distinct) <= _MOST_NUMBERS
        while (count := max(1, min(int(np.sum(tails > level)), rank))) <= draws // 4 or not can_grow:
            if count > done:
                fields, cells, checks = _interpolation(shapes[:, : count + CHECK_CELLS], count, weights)
                fields = (fields / mean[distinct[cells], None])[:, copies] * mean
                yield Terms(medium, np.vstack([0 * mean, fields]), distinct[cells], distinct[checks])
            if count == rank:
                return
            done, level = max(done, count), level / 2
        draws *= 2


def _interpolation(shapes: Floats, count: int, weights: Floats) -> tuple[Floats, Ints, Ints]:
    """Cardinal fields of the first ``count`` shapes, their cells, and where the others are missed most."""
    shapes = shapes / weights[:, None]
    cells = qr(shapes[:, :count].T, mode="r", pivoting=True)[1][:count]
    fields = np.linalg.solve(shapes[cells, :count].T, shapes[:, :count].T)
    missed = shapes[:, count:] - fields.T @ shapes[cells, count:]
    checks = qr(missed.T, mode="r", pivoting=True)[1][: missed.shape[1]] if missed.size else cells[:0]
    return fields, cells, checks
