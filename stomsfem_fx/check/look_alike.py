"""A test of an ensemble's Gaussian look-alike against a few of its true realisations."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from stomsfem_fx.arrays import Floats
from stomsfem_fx.interfaces import Estimate
from stomsfem_fx.media import EnsembleMedium
from stomsfem_fx.online.fine_level import FineLevel
from stomsfem_fx.parallel import shared_map
from stomsfem_fx.parallel.reporting import log
from stomsfem_fx.problem import Problem

_FEWEST_SOLVED, _MOST_SOLVED = 4, 32
"""Student's test needs a few, and gains little from more than thirty."""
_SAMPLES_PER_SOLVE = 8
"""So the test costs about an eighth of sampling the fine model, and finds gross differences only."""
_FALSE_ALARMS = 0.002
"""The chance that a look-alike with the right means is contradicted."""


def compare_look_alike(
    problem: Problem, medium: EnsembleMedium, fine: FineLevel, estimate: Estimate
) -> dict[str, Any]:
    """Collective. Solve a few true realisations, and warn if their mean outputs are not the look-alike's.

    It is Student's test. If the look-alike is right the realisations share its spread, so the smaller of
    the two spreads would do; the larger is taken, since a few values often understate theirs.
    """
    comm, columns = problem.comm, problem.columns
    count = min(
        medium.realisations,
        int(np.clip(estimate.samples // _SAMPLES_PER_SOLVE, _FEWEST_SOLVED, _MOST_SOLVED)),
    )
    chosen = np.linspace(0, medium.realisations - 1, count).round().astype(int)
    parts = np.array_split(np.arange(count), -(-count // fine.batch))
    variables = problem.variables.draw(0, 0, count)  # at their means, the mean of a max would be too low

    def solve(part: int) -> Floats:
        return fine.at_kappa(medium.kappa_of(chosen[parts[part]]), variables=variables[parts[part]]).outputs

    outputs = np.concatenate(shared_map(comm, solve, [1] * len(parts), teams=fine.teams))
    mean, std = outputs.mean(axis=0), outputs.std(axis=0, ddof=1)
    spread = std if estimate.std is None else np.maximum(std, np.minimum(estimate.std, 3 * std))
    error = np.hypot(
        spread / np.sqrt(count), 0 if estimate.standard_error is None else estimate.standard_error
    )
    limit = stdtrit(count - 1, 1 - _FALSE_ALARMS / 2 / len(columns)) * error
    excess = abs(mean - estimate.mean) / (
        limit + 100 * problem.scales.round_off(outputs) + np.finfo(float).tiny
    )
    if excess[worst := int(excess.argmax())] > 1:
        log.warning(
            "The Gaussian look-alike of the ensemble is contradicted by %d of its true realisations: they "
            "give %s a mean of %.4g +- %.1g, and it gives %.4g. It keeps only two-point statistics, "
            'and loses channels and facies; set medium.draws = "realisations".',
            *(count, columns[worst], mean[worst], std[worst] / np.sqrt(count), estimate.mean[worst]),
        )
    return {
        "realisations_solved": count,
        "outputs": {
            column: {
                "mean": mean[at],
                "standard_error": std[at] / np.sqrt(count),
                "contradicts": excess[at] > 1,
            }
            for at, column in enumerate(columns)
        },
    }
