"""What the held-out draws showed, from which the error for a new load follows without a fine solve."""

from dataclasses import dataclass, fields

import numpy as np

from stomsfem_fx.interfaces import Arrays, Floats, Ints, UpscalingContext
from stomsfem_plugins.upscalers.gmsfem.probes import Probes

_CHECKED_DRAWS = 3
"""The margin is for a root mean square over as few draws as this."""
_RIDGE = 1e-7
"""Probes can be dependent. This keeps their scaled Gram matrix definite."""
_UNSEEN_DATA_ERROR = 0.1
"""The share of unfamiliar Dirichlet data that is taken to be lost."""


@dataclass(frozen=True, eq=False)
class Record:
    """The probes, and the inner products of their solutions and errors. It is stored with the model."""

    rhs: Floats
    """(loads, nodes): this and the next three are `Probes.recipe`."""
    values: Floats
    places: Ints
    degree: Ints
    solutions: Floats
    """(draws, probes, probes): L2 inner products of the fine solutions."""
    errors: Floats
    """Likewise, of the errors."""
    gains: Floats
    """See `TraceValidation.gains`."""

    def arrays(self) -> Arrays:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def restore(cls, arrays: Arrays) -> "Record":
        return cls(*(arrays[field.name] for field in fields(cls)))

    def forecast(self, context: UpscalingContext, rhs: Floats, values: Floats) -> tuple[Floats, Floats]:
        """For each load, the relative L2 error to expect, and the L2 norm of u.

        With terminals that is the norm of u less its mean: behind a weak film u is nearly constant.

        A load is split into a sum of probes, whose errors add up exactly, and a remainder. A source's
        remainder is charged the largest error of any probe source of its size.
        """
        probes = Probes(context, self.rhs, self.values, self.places, self.degree)
        free = np.ones(len(probes.mass))
        free[context.dirichlet_nodes] = 0
        generic = [*probes.sources, probes.noise]
        source_error = np.sqrt(self.errors[:, generic, generic].mean(axis=0).max(initial=0))
        data_error = _UNSEEN_DATA_ERROR * np.sqrt(probes.mass.sum() / values.shape[1])
        # In the fit a source counts by its solution, since its error is zero if the space is complete.
        source_gain = np.sqrt(self.solutions[:, generic[0], generic[0]].mean())
        weights = free / np.sqrt(
            np.where(probes.mass > 0, probes.mass, probes.mass.mean())
        )  # a well has none
        known_rhs, rhs = probes.rhs(0)[: probes.noise] * weights, rhs * weights
        known_values = probes.values[: probes.noise]
        a, b = (_UNSEEN_DATA_ERROR * source_gain) ** 2, data_error**2
        gram = a * known_rhs @ known_rhs.T + b * known_values @ known_values.T
        moments = a * rhs @ known_rhs.T + b * values @ known_values.T
        sizes = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        scaled = gram / np.outer(sizes, sizes) + _RIDGE * np.eye(len(gram))
        mixes = np.linalg.solve(scaled, (moments / sizes).T).T / sizes
        unseen = source_error**2 * np.sum((rhs - mixes @ known_rhs) ** 2, axis=1)
        unseen += data_error**2 * np.sum((values - mixes @ known_values) ** 2, axis=1)
        mixes = np.pad(mixes, ((0, 0), (0, 1)))
        norms = squares(self.solutions, mixes)
        usual = norms.mean(axis=0)
        relative = ratio(squares(self.errors, mixes), norms) + ratio(unseen, np.maximum(usual, 1e-300))
        if context.fem.couplings:
            of_one = self.solutions @ probes.unity()
            usual = usual - np.mean(
                ratio((of_one @ mixes.T) ** 2, (of_one @ probes.unity())[:, None]), axis=0
            )
        return with_margin(relative), np.sqrt(np.maximum(usual, 0))


def squares(products: Floats, mixes: Floats) -> Floats:
    """(draws, probes, probes), (loads, probes) -> the squared norms of the mixes, (draws, loads)."""
    return np.maximum(np.vecdot(mixes @ products, mixes), 0)


def ratio(errors: Floats, norms: Floats) -> Floats:
    """Zero for a zero solution, which any space holds."""
    with np.errstate(over="ignore"):
        return np.minimum(np.divide(errors, norms, out=np.zeros_like(errors), where=norms > 0), 1e100)


def with_margin(squared_errors: Floats) -> Floats:
    """(draws, loads) -> a root mean square that a few other draws are unlikely to exceed."""
    draws = len(squared_errors)
    spread = squared_errors.std(axis=0, ddof=1) * np.sqrt(1 / _CHECKED_DRAWS + 1 / draws)
    return np.sqrt(squared_errors.mean(axis=0) + 2 * spread)
