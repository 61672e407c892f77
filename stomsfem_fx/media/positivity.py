"""The refusal of a kappa that can be zero, negative or too large for floating point."""

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.media.affine import AffineMedium
from stomsfem_fx.media.medium import Medium, near_cell

_ROUND_OFF = 8 * np.finfo(float).eps
"""A sum that cancels to within a few roundings of zero counts as zero."""
_GAUSSIAN_REACH = 8.3
"""In standard deviations. No draw lies further out, as probabilities have 53 bits."""


def check_affine(medium: AffineMedium, lower: Floats, upper: Floats) -> None:
    """Exact on each cell, for variables between ``lower`` and ``upper``, which may be infinite."""
    modes, laws, transform = medium.modes.tocoo(), medium.laws, medium.transform
    variable, cell, shape = modes.row, modes.col, modes.data

    def per_cell(terms: Floats) -> Floats:
        return np.bincount(cell, terms, len(medium.base))

    least_terms = shape * np.where(shape > 0, lower[variable], upper[variable])
    least = medium.base + per_cell(least_terms)
    noise = _ROUND_OFF * (np.abs(medium.base) + per_cell(np.abs(least_terms)))
    # A lognormal variable comes as near to its bound as one likes, but never reaches it.
    open_ended = per_cell((laws.gaussian & (laws.width > 0))[variable].astype(float)) > 0
    floor = _beta_of_zero_kappa(medium)
    if floor > -np.inf:
        safe = np.isfinite(least) & np.where(open_ended, least >= floor, least > floor + noise)
        if not safe.all():
            bad = int(safe.argmin())
            raise InputError(
                *_blame(medium, bad, least[bad], variable[cell == bad], least_terms[cell == bad])
            )

    if transform.name == "exp":
        # Unbounded variables count at their medians: their far tails are no reason to refuse.
        ends = laws.from_standard(np.outer([-1.0, 1.0], ~laws.gaussian))[:, variable] * shape
        for terms in (ends.min(axis=0), ends.max(axis=0)):
            _check_representable(medium, medium.base + per_cell(terms))


def check_gaussian(medium: Medium, deviation: Floats | float) -> None:
    """For beta = base + a Gaussian field with this standard deviation on each cell."""
    floor = _beta_of_zero_kappa(medium)
    if floor > -np.inf and np.any(deviation):
        if medium.transform.name != "none":
            raise InputError("kappa can be zero or negative: min must be at least 0", "medium.min")
        raise InputError(
            'a Gaussian beta is unbounded, so kappa can be zero or negative: set transform = "exp" or "tanh"',
            "medium.transform",
        )
    if not (safe := medium.base > floor).all():
        raise InputError(
            f"kappa is zero or negative {near_cell(medium.mesh, int(safe.argmin()))}", "medium.base"
        )
    _check_representable(medium, medium.base)
    for sign in (-1, 1):
        _check_representable(medium, medium.base + sign * _GAUSSIAN_REACH * deviation, "medium")


def _beta_of_zero_kappa(medium: Medium) -> float:
    transform = medium.transform
    if transform.name == "tanh" and transform.maximum <= 0:
        raise InputError("kappa is zero or negative everywhere: max must be positive", "medium.max")
    if transform.name != "none" and transform.minimum >= 0:
        return -np.inf
    return float(transform.inverse(np.zeros(1))[0])


def _blame(
    medium: AffineMedium, cell: int, least: float, variables: Floats, terms: Floats
) -> tuple[str, str]:
    value = float(medium.transform(np.array([least]))[0])
    where = near_cell(medium.mesh, cell)
    key = "medium.base" if medium.transform.name == "none" else "medium.min"
    if len(terms) == 0:
        return f"kappa is zero or negative {where}, where it is {value:.6g}; it must be positive", key
    mode = medium.names[int(variables[terms.argmin()])]
    if terms.min() <= 0 and medium.transform.name == "none":
        key = f"medium.modes.{mode.partition('[')[0]}"
    fall = f"falls to {value:.6g}" if np.isfinite(value) else "has no lower bound"
    remedy = 'raise the base, narrow the law or set transform = "exp"'
    remedy = remedy if medium.transform.name == "none" else "set min to at least 0"
    return f"kappa can be zero or negative: {where} it {fall} with mode {mode}; {remedy}", key


def _check_representable(medium: Medium, beta: Floats, key: str = "medium.base") -> None:
    with np.errstate(over="ignore"):
        kappa = medium.transform(beta)
    if not (safe := (kappa > 0) & np.isfinite(kappa)).all():
        cell = int(safe.argmin())
        raise InputError(
            f"beta reaches {beta[cell]:.6g} {near_cell(medium.mesh, cell)}, so that kappa is "
            f"{'infinite' if kappa[cell] else 'zero'} in floating point; with transform = "
            f'"{medium.transform.name}", the base and the random part describe beta, not kappa',
            key,
        )
