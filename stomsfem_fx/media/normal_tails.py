"""Normal laws on kappa itself, which lose the tail that would take kappa to zero.

Each variable is cut on its own, so that the variables stay independent. Those that share a cell are cut at
the same number of standard deviations, chosen for the draw in which all of them lie on their cuts.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.media.affine import AffineMedium
from stomsfem_fx.media.medium import near_cell
from stomsfem_fx.media.positivity import check_affine
from stomsfem_fx.parallel.reporting import log

_LEAST_SHARE = 0.1
"""Of kappa at the normal variables' means. With a cut at zero 1/kappa, and so u, would have no mean."""
_NEGLIGIBLE = 1e-3
"""The most probability that a law may lose. Its mean then moves by under 0.004 standard deviations."""
_FARTHEST = 37.0
"""In standard deviations. No cut lies further out, where probabilities underflow."""


def kept_positive(medium: AffineMedium, lower: Floats, upper: Floats) -> AffineMedium:
    """The medium, with normal laws truncated if kappa needs it, or the refusal of a kappa that can be zero.

    ``lower`` and ``upper`` are the ends of the variables' laws before any cut.
    """
    laws = medium.laws
    is_normal = np.isinf(lower) & (np.diff(medium.modes.indptr) > 0)
    if medium.transform.name != "none" or not is_normal.any():
        check_affine(medium, lower, upper)
        return medium
    lower, upper = (np.where(is_normal, laws.centre, end) for end in (lower, upper))
    cuts = _Cuts(medium, lower, upper)
    if cuts.lost.max() > _NEGLIGIBLE:
        if cuts.is_fault_of_others():
            check_affine(medium, lower, upper)
        raise cuts.refusal()
    check_affine(medium, lower, upper)  # the cuts leave a share of whatever this finds
    log.warning("%s", cuts.note())
    return replace(medium, laws=replace(laws, lowest=-cuts.reach[0], highest=cuts.reach[1]))


class _Cuts:
    """Where the normal laws must end. ``lower`` and ``upper`` hold those variables at their means."""

    def __init__(self, medium: AffineMedium, lower: Floats, upper: Floats) -> None:
        self._medium, laws, modes = medium, medium.laws, medium.modes.tocoo()
        variable, cell, shape = modes.row, modes.col, modes.data
        normal = (laws.gaussian & ~laws.logarithmic & (laws.width > 0))[variable]
        least = shape * np.where(shape > 0, lower[variable], upper[variable])
        self._usual = medium.base + np.bincount(cell, least, len(medium.base))
        """kappa with the normal variables at their means, and the others at their worst."""
        self._other_cells, self._other_terms = cell[~normal], least[~normal]
        self._variable, self._cell, self._shape = variable[normal], cell[normal], shape[normal]
        self._spread = abs(self._shape) * laws.width[self._variable]
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            room = self._usual[self._cell] / np.bincount(self._cell, self._spread)[self._cell]
        self._allowed = np.minimum((1 - _LEAST_SHARE) * np.nan_to_num(room), _FARTHEST)
        self.reach = np.full((2, len(laws)), np.inf)
        """How many standard deviations each variable may lie below its mean, and above."""
        np.minimum.at(self.reach, ((self._shape < 0).astype(int), self._variable), self._allowed)
        self.lost = ndtr(-self.reach).sum(axis=0).clip(max=1)
        """The probability that each law loses."""

    def is_fault_of_others(self) -> bool:
        """Whether a law that is not normal takes kappa below zero on the worst cell."""
        cell = self._cell[self._worst_entry()]
        return bool(self._usual[cell] <= 0 and (self._other_terms[self._other_cells == cell] < 0).any())

    def note(self) -> str:
        medium, worst = self._medium, int(self.lost.argmax())
        cut = np.flatnonzero(np.isfinite(self.reach).any(axis=0))
        modes = list(dict.fromkeys(self._mode(variable) for variable in cut.tolist()))
        ends = medium.laws.centre[worst] + medium.laws.width[worst] * self.reach[:, worst] * [-1, 1]
        sides = zip(("below", "above"), ends, strict=True)
        where = " and ".join(f"{side} {end:.4g}" for side, end in sides if np.isfinite(end))
        names = ", ".join(modes[:4]) + (f" and {len(modes) - 4:,} more" if len(modes) > 4 else "")
        return (
            f"medium.modes: the normal {'laws of' if len(modes) > 1 else 'law of'} {names} "
            f"{'are' if len(modes) > 1 else 'is'} truncated to keep kappa positive. {medium.names[worst]} is "
            f"cut off {where}, which removes a probability of {self.lost[worst]:.3g}"
            + ("; no variable loses more" if len(cut) > 1 else "")
        )

    def refusal(self) -> InputError:
        entry = self._worst_entry()
        cell = int(self._cell[entry])
        here = np.flatnonzero(self._cell == cell)
        widest = int(here[self._spread[here].argmax()])
        deviation = float(np.linalg.norm(self._spread[here]))
        chance = ndtr(-self._usual[cell] / deviation)
        given = ", if the other laws are at their worst" if cell in self._other_cells else ""
        which = f"each of the {len(here)} normal laws there" if len(here) > 1 else "the normal law"
        cause = (
            f"kappa is zero or negative with probability {chance:.3g} {near_cell(self._medium.mesh, cell)}"
            f"{given}. Truncating {which} would remove {self.lost.max():.3g} of it, and the limit is "
            f"{_NEGLIGIBLE:g}; {self._remedy(widest, deviation)}"
        )
        return InputError(cause, f"medium.modes.{self._mode(self._variable[widest])}")

    def _worst_entry(self) -> int:
        """That of the variable which loses most, on the cell that cuts it nearest."""
        own = np.flatnonzero(self._variable == self.lost.argmax())
        return int(own[self._allowed[own].argmin()])

    def _remedy(self, entry: int, deviation: float) -> str:
        laws, variable, usual = self._medium.laws, self._variable[entry], self._usual[self._cell[entry]]
        mean = laws.centre[variable]
        only_adds = (self._shape[self._variable == variable] > 0).all()
        if only_adds and 0 < mean * self._shape[entry] <= usual:
            return f"{_lognormal(mean, laws.width[variable])} has the same mean and spread, and is positive"
        if usual > 0:
            return (
                f"with base = 0 and shape = 1, {_lognormal(usual, deviation)} alone gives kappa that mean "
                f"and spread, {usual:.4g} and {deviation:.4g}, and is positive"
            )
        return 'raise the base or the mean, or set transform = "exp"'

    def _mode(self, variable: int) -> str:
        return self._medium.names[variable].partition("[")[0]


def _lognormal(mean: float, deviation: float) -> str:
    variance = np.log1p((deviation / mean) ** 2)
    return f"lognormal = [{np.log(mean) - variance / 2:.6g}, {np.sqrt(variance):.6g}]"
