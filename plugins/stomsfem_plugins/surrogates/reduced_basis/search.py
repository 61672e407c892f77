"""Finding the smallest reduced model that meets a tolerance."""

from collections.abc import Iterator

import numpy as np

from stomsfem_fx.fem import AffineProblem
from stomsfem_fx.interfaces import Bools, Floats, LocalMedium
from stomsfem_plugins.surrogates.reduced_basis.online import ReducedFit
from stomsfem_plugins.surrogates.reduced_basis.program import GroupShape, Kind
from stomsfem_plugins.surrogates.reduced_basis.projection import project
from stomsfem_plugins.surrogates.reduced_basis.spaces import CAUTION, MOST_FUNCTIONS, SKETCHES, Spaces
from stomsfem_plugins.surrogates.reduced_basis.terms import Terms, candidate_terms
from stomsfem_plugins.surrogates.reduced_basis.training import training_values, validation_values
from stomsfem_plugins.surrogates.reduced_basis.validation import Validation

_FIRST_DRAWS = 16
"""Two tiles of lanes; later batches add half as many as there are."""
_MOST_DRAWS = 512
"""Just over twice `MOST_FUNCTIONS`, which is what `Spaces.has_seen_enough` asks of the largest basis."""
_LOWEST_LEVEL = 1e-14
"""Errors in energy below this are round-off."""
_ROUND_OFF = 1e-9
"""A fit this accurate is kept even if it misses a still smaller tolerance."""
_STEPS_FOR_TAILS = 2
"""Bounds the further growth that is spent on making rare draws trusted."""
_GENTLEST_STEP = 0.7
"""Each step lowers the level by at least this factor, so that the search ends."""
_ALWAYS_AFFORDABLE = 200_000
"""Multiply-adds a draw. Below this even the handling of a direct solution costs more."""
_TRUSTED_TOLERANCES = 30
"""By the estimate, which overstates large errors severalfold."""
_CALIBRATION_DRAWS = 512
"""Enough to leave five draws above the 99th percentile."""
_RARE = 3
"""Estimates up to this many times their 99th percentile are trusted: a direct solve is dear."""


def _is_exhausted(shapes: list[GroupShape], failing: Bools) -> bool:
    """Whether a group that is far from the tolerance has nearly the largest size that it may have."""
    return any(failing[int(g.kind == Kind.PARTICULAR)] and g.inner > 0.8 * MOST_FUNCTIONS for g in shapes)


class SizeSearch:
    def __init__(self, problem: AffineProblem, medium: LocalMedium, tolerance: float) -> None:
        self._problem, self._medium, self._tolerance = problem, medium, tolerance
        laws = medium.laws
        self._spaces = Spaces(problem, medium.kappa(laws.mean[None])[0], tolerance)
        values = validation_values(laws, 32 if laws.gaussian.any() or laws.logarithmic.any() else 16)
        self._validation = Validation(self._spaces, values, medium.kappa(values))
        self._checked = len(values) + 1
        self._budget = max(_ALWAYS_AFFORDABLE, problem.flops() / 2)

    @property
    def solves(self) -> int:
        return self._checked + self._spaces.draws

    def smallest(self) -> ReducedFit | None:
        """Grow the basis until the tolerance is met. None if solving directly would be cheaper by then."""
        terms, terms_error = self._terms()
        if terms is None or terms_error > self._tolerance:
            return None
        # A nearly singular coarse system magnifies the error of the blocks that make it so.
        aim = self._tolerance * (CAUTION if self._validation.is_indefinite else 1)
        best, spare_steps = None, _STEPS_FOR_TAILS
        for fit in self._growing(terms, aim):
            best = fit if best is None or fit.error < best.error else best
            if fit.error <= aim:
                if self._calibrate(fit) or not spare_steps:
                    return fit
                spare_steps -= 1
        # A tolerance below round-off is missed by any method, and the miss is reported.
        if best is None or best.error > max(self._tolerance, _ROUND_OFF):
            return None
        self._calibrate(best)
        return best

    def _growing(self, terms: Terms, tolerance: float) -> Iterator[ReducedFit]:
        """Ever larger models within the budget, in steps that aim just below the tolerance."""
        spaces = self._spaces
        orders, tried, errors = np.array([spaces.order, 1]), None, np.full(2, np.inf)
        # Particular solutions are judged in L2, where their error is well below that in energy.
        for_particular = 30 * tolerance / self._validation.variation**2
        levels = np.minimum([3 * tolerance ** (1 / spaces.order), for_particular], 0.3)
        self._learn()
        while levels.min() > _LOWEST_LEVEL:
            shapes = spaces.shapes(levels)
            if sum(shape.cost(len(terms), SKETCHES) for shape in shapes) > self._budget:
                return
            if not spaces.has_seen_enough(shapes) and self._learn():
                tried = None
                continue
            factors = np.full(2, _GENTLEST_STEP)
            if shapes != tried:
                (fit, errors), tried = self._measured(terms, shapes), shapes
                yield fit
                if _is_exhausted(shapes, errors > 2 * tolerance):
                    return
                if fit.error <= tolerance:  # the caller wants more, for the sake of rare draws
                    errors[0] = 8 * tolerance
                shortfall = tolerance / np.maximum(errors, tolerance)
                factors = np.clip(1.3 * shortfall ** (1 / orders), 0.1, _GENTLEST_STEP)
            levels = np.where(errors > tolerance, factors * levels, levels)

    def of_size(self, size: int) -> ReducedFit | None:
        """At most ``size`` functions for each group of columns, whatever the error."""
        terms, _ = self._terms()
        if terms is None:
            return None
        self._spaces.resolve_fully()
        self._learn()
        while (
            not self._spaces.has_seen_enough(shapes := self._spaces.shapes(np.zeros(2), size))
            and self._learn()
        ):
            pass
        fit, _ = self._measured(terms, shapes)
        self._calibrate(fit)
        return fit

    def _terms(self) -> tuple[Terms | None, float]:
        """The first expansion of kappa that spends at most half the tolerance, judged by direct solves."""
        validation, found, error = self._validation, None, np.inf
        for terms in candidate_terms(self._medium, self._spaces.mean, min(1e-2, 4 * self._tolerance)):
            kappa = terms.interpolate(validation.kappa)
            if np.allclose(kappa, validation.kappa, 1e-12, 0):
                return terms, 0.0
            if kappa.min() > 0:
                found, error = terms, validation.of_medium(kappa)
                self._checked += len(kappa)
                if error <= self._tolerance / 2:
                    break
        return found, error

    def _learn(self) -> bool:
        done = self._spaces.draws
        if done >= _MOST_DRAWS:
            return False
        values = training_values(self._medium.laws, done, max(_FIRST_DRAWS, done // 16 * 8))
        self._spaces.learn(self._medium.kappa(values))
        return True

    def _measured(self, terms: Terms, shapes: list[GroupShape]) -> tuple[ReducedFit, Floats]:
        fit = ReducedFit(project(self._spaces, terms, shapes))
        matrix, coordinates, _ = fit.evaluate(self._validation.values)
        with np.errstate(all="ignore"):
            errors = self._validation.of_reduced(matrix, fit.program.modes, coordinates)
        fit.error = float(errors.max())
        return fit, errors

    def _calibrate(self, fit: ReducedFit) -> bool:
        """Scale the residual, and the misfit of kappa, so that 1 means an error of several tolerances.

        Returns False if the residual's limit had to be raised above that, to keep direct solves rare.
        """
        weights, wanted, common = fit.program.numbers[:2], [], []
        values = validation_values(self._medium.laws, _CALIBRATION_DRAWS)
        allowed = _TRUSTED_TOLERANCES * max(self._tolerance, fit.error)
        for weights[:] in np.eye(2)[: 2 if fit.program.header.checks else 1]:
            estimates = np.nan_to_num(fit.estimates(values), nan=1.0, posinf=1.0)
            typical = np.sqrt(np.mean(estimates[: len(self._validation.values)] ** 2))
            wanted.append(allowed * float(np.clip(typical / max(fit.error, _LOWEST_LEVEL), 1, 100)))
            common.append(_RARE * float(np.quantile(estimates, 0.99)))
        weights[:] = np.minimum(1, np.maximum(wanted, common)) ** -2.0
        return common[0] <= 2 * wanted[0]
