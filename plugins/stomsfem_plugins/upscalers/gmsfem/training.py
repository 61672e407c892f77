"""The smallest set of traces that meets the tolerance on held-out draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stomsfem_fx.fem import Constraints
from stomsfem_fx.geometry import connected_parts
from stomsfem_fx.interfaces import SPREAD_SLACK, Bools, Floats, UpscalingContext, log, shared_map
from stomsfem_plugins.upscalers.gmsfem.budget import TrainingBudget
from stomsfem_plugins.upscalers.gmsfem.fitting import Fitter
from stomsfem_plugins.upscalers.gmsfem.pools import Pools
from stomsfem_plugins.upscalers.gmsfem.probes import Probes
from stomsfem_plugins.upscalers.gmsfem.record import Record, ratio, squares, with_margin
from stomsfem_plugins.upscalers.gmsfem.skeleton import Skeleton
from stomsfem_plugins.upscalers.gmsfem.snapshots import Snapshot, Snapshots
from stomsfem_plugins.upscalers.gmsfem.sources import Sources
from stomsfem_plugins.upscalers.gmsfem.traces import Traces
from stomsfem_plugins.upscalers.gmsfem.validation import HeldOutErrors, TraceValidation

_TRACE_SHARE = 0.75
"""Of the tolerance. The rest is for the particular solutions and the surrogate."""

_OVERFIT = 1.5
"""More draws are taken while held-out ones fare this many times worse than the training draws."""
_MASS = 2.0
"""Weighs the L2 term of the entities' norm. The size of the space is insensitive to it."""
_GUESS = {2: 4.0, 3: 1.5}
"""By dimension, the first threshold in tolerances per entity. A poor guess costs only another round."""
_LADDER = 2.0 ** (np.arange(-12, 14) / 3)
"""The thresholds tried with one fit, as multiples of the one it was made for."""
_RESERVE = 1.3
"""How much the space may grow to serve sources that are harder than the ordinary ones."""
_SMALL_SPACE = 1_000
_NODES_PER_UNKNOWN = 100
"""Beyond these sizes the coarse solve weighs on each sample, so nothing is kept in reserve."""
_MOST_ROUNDS = 12
"""Ends the search where round-off rules the tolerance out."""
_CHEAP_UNKNOWNS = 20_000
"""Up to this size a space goes on growing even while its error does not fall."""


class Trial(NamedTuple):
    """The held-out errors for one threshold."""

    excess: float
    """The largest error over its allowance."""
    threshold: float
    errors: HeldOutErrors


class Choice(NamedTuple):
    """The best space of one round."""

    traces: Traces
    record: Record
    excess: float
    threshold: float
    has_slack: bool
    """Whether a threshold above those tried might do."""

    @property
    def size(self) -> int:
        return len(self.traces.scores)


def _driven(context: UpscalingContext) -> Bools:
    """For each load, whether anything flows. If nothing does, its energy is round-off."""
    if (fem := context.fem).couplings:
        unity = Constraints(fem, context.dirichlet_nodes).unity
        return np.array(
            [
                load.rhs.vector(fem).any() or (load.dirichlet_values != load.datum * unity).any()
                for load in context.loads
            ]
        )
    parts = connected_parts(context.fem.mesh)[context.dirichlet_nodes]
    _, first, part_of = np.unique(parts, return_index=True, return_inverse=True)
    return np.array(
        [
            load.rhs.vector(context.fem).any()
            or (load.dirichlet_values != load.dirichlet_values[first][part_of]).any()
            for load in context.loads
        ]
    )


class Training:
    """All methods are collective. The first ``own`` probes are the case's loads, and then any adjoint ones.

    With ``generic`` the ordinary probes must meet the tolerance as well.
    """

    def __init__(
        self,
        context: UpscalingContext,
        skeleton: Skeleton,
        sources: Sources,
        probes: Probes,
        tolerance: float,
        generic: bool,
        own: int,
    ) -> None:
        self._context, self._skeleton, self._sources, self._probes = context, skeleton, sources, probes
        self._tolerance, self._generic, self._own = tolerance, generic, own
        self._budget = budget = TrainingBudget.of(context.fem.mesh)
        self._held_out_kappa = np.array(shared_map(context.comm, context.draw_kappa, [1.0] * budget.held_out))
        if (self._held_out_kappa == self._held_out_kappa[0]).all():
            self._budget = budget.without_randomness()
            self._held_out_kappa = self._held_out_kappa[: self._budget.held_out]
        self._is_driven = np.r_[_driven(context), np.ones(own - len(context.loads), bool)]
        self._required = np.eye(self._own, len(probes))
        if generic:
            self._required = np.vstack([self._required, probes.ordinary()])
        self._snapshots = Snapshots(context, skeleton, probes, tolerance)

    def train(self) -> tuple[Traces, Record]:
        self._draw(self._budget.first)
        return self._select(None)

    def enrich(self, base: Traces) -> tuple[Traces, Record]:
        """Keep a stored space if it proves good enough, else add traces to the entities that need them."""
        self._draw(0)
        validation = self._validate(base)
        trial = self._try(validation, 0.0)
        if trial.excess <= 1:
            return base, self._record(validation, trial)
        self._draw(self._budget.first)
        return self._select(base)

    def _select(self, base: Traces | None) -> tuple[Traces, Record]:
        context, skeleton = self._context, self._skeleton
        typical = np.exp(np.log(self._held_out_kappa).mean(axis=0))
        pools = Pools(context, skeleton, self._sources, typical, self._mass_weight(), share=base is None)
        fitter = Fitter(context.comm, skeleton, pools, base)
        guess = _GUESS[context.fem.mesh.dim] * self._tolerance / max(len(skeleton.entities), 1)
        complete = len(skeleton) - len(skeleton.dirichlet_rows)
        best = last = self._round(fitter, guess)
        for _ in range(_MOST_ROUNDS):
            if best.excess <= 1:
                if last is not best or not best.has_slack:
                    break
                last = self._round(fitter, best.threshold / _LADDER[0])
                best = last if last.excess <= 1 and last.size < best.size else best
            else:
                if last.size == complete or last.size > max(_CHEAP_UNKNOWNS, 3 * best.size):
                    break
                last = self._round(fitter, last.threshold / min(last.excess, 100) ** 2)
                best = last if last.excess <= max(1, best.excess / 2) else best
        if best.excess > 1:
            log.warning(
                "gmsfem cannot meet upscaler.tolerance = %.1e: more traces leave the error near %.1e. "
                "Round-off at a very high contrast is the usual cause.",
                *(self._tolerance, best.excess * _TRACE_SHARE * self._tolerance),
            )
        return best.traces, best.record

    def _round(self, fitter: Fitter, guess: float) -> Choice:
        """Fit for a guessed threshold, then find the best one near it."""
        candidates = self._fit(fitter, guess)
        validation = self._validate(candidates)
        trial = self._search(lambda step: self._try(validation, guess * _LADDER[step]))
        is_highest = trial.threshold == guess * _LADDER[-1]
        if self._generic and trial.excess <= 1 and not self._serves_all_sources(trial.errors):
            sizes = np.sum(candidates.scores > np.append(guess * _LADDER, trial.threshold)[:, None], axis=1)
            room = max(_SMALL_SPACE, len(self._probes.mass) / _NODES_PER_UNKNOWN)
            most = np.clip(room, sizes[-1], _RESERVE * sizes[-1])
            wider = self._try(validation, guess * _LADDER[np.argmax(sizes[:-1] <= most)])
            trial = wider if wider.excess <= 1 else trial
        traces = candidates.above(trial.threshold)
        log.debug(
            "gmsfem: %d of %d traces, at %.2g times the guessed threshold, use %s of each allowance.",
            *(len(traces.scores), len(candidates.scores), trial.threshold / guess),
            self._excesses(trial.errors).round(2),
        )
        has_slack = is_highest and bool(np.isfinite(traces.scores).any())
        return Choice(traces, self._record(validation, trial), trial.excess, trial.threshold, has_slack)

    def _fit(self, fitter: Fitter, threshold: float) -> Traces:
        """Double the draws until the traces serve held-out draws about as well as their own."""
        budget = self._budget
        least = threshold * _LADDER[0]
        while True:
            weighted = np.array([self._weighted(snapshot) for snapshot in self._snapshots.taken])
            traces, overfit = fitter.fit(weighted, budget.held_out, threshold, least)
            draws = len(self._snapshots.taken) - budget.held_out
            log.debug("gmsfem: after %d draws, held-out ones fare %.2f times worse.", draws, overfit)
            if overfit <= _OVERFIT or 2 * draws > budget.most:
                return traces
            self._draw(2 * draws)

    def _search(self, attempt: Callable[[int], Trial]) -> Trial:
        """The highest step of the ladder that passes, else the lowest. Two steps are tried at a time."""

        def attempt_all(steps: list[int]) -> dict[int, Trial]:
            results = shared_map(self._context.comm, lambda task: attempt(steps[task]), [1.0] * len(steps))
            return dict(zip(steps, results, strict=True))

        low, high = -1, len(_LADDER)
        trials: dict[int, Trial] = {}
        while high - low > 1:
            steps = sorted({low + (high - low + 1) // 3, high - (high - low + 1) // 3})
            trials |= attempt_all(steps)
            high = min([high, *(step for step in steps if trials[step].excess > 1)])
            low = max([low, *(step for step in steps if step < high)])
        return trials[max(low, 0)]

    def _try(self, validation: TraceValidation, threshold: float) -> Trial:
        errors = validation.errors(threshold)
        return Trial(float(self._excesses(errors).max()), threshold, errors)

    def _excesses(self, errors: HeldOutErrors) -> Floats:
        """Of the L2 errors; of the case's squared energy errors, which are the errors of its fluxes; and of
        the errors in the fluctuation of its u, which bound those of the standard deviation."""
        norms = squares(self._solutions, self._required)
        energies = np.array([snapshot.energies[: self._own] for snapshot in self._held_out])
        l2 = ratio(squares(errors.products, self._required), norms)
        flux = ratio(errors.energies[:, : self._own], energies * self._is_driven) ** 2
        errors_of_u = with_margin(np.hstack([flux, l2]))
        return np.r_[errors_of_u, errors.fluctuations / SPREAD_SLACK] / (_TRACE_SHARE * self._tolerance)

    def _serves_all_sources(self, errors: HeldOutErrors) -> bool:
        """Sources that change sign have small solutions, so their relative errors are the largest."""
        sources = np.eye(len(self._probes))[self._probes.sources]
        relative = ratio(squares(errors.products, sources), squares(self._solutions, sources))
        return bool(with_margin(relative).max() <= self._tolerance)

    def _mass_weight(self) -> float:
        """The L2 error of u is about its squared energy error plus the L2 norm of what the traces miss."""
        probe = self._probes.sources[0]
        rates = [ratio(snapshot.energies, np.diag(snapshot.products))[probe] for snapshot in self._held_out]
        return _MASS * float(np.median(rates)) / self._tolerance

    def _weighted(self, snapshot: Snapshot) -> Floats:
        weights = self._probes.weights(snapshot.energies, self._own, self._generic)
        return weights[:, None] * snapshot.traces

    def _draw(self, training: int) -> None:
        self._snapshots.extend(self._budget.held_out + training)

    def _validate(self, traces: Traces) -> TraceValidation:
        self._snapshots.close()  # its factors would add to the peak of memory
        return TraceValidation(
            self._context, self._skeleton, self._sources, traces, self._held_out_kappa, self._held_out
        )

    def _record(self, validation: TraceValidation, trial: Trial) -> Record:
        return Record(*self._probes.recipe, self._solutions, trial.errors.products, validation.gains)

    @property
    def _held_out(self) -> list[Snapshot]:
        return self._snapshots.taken[: self._budget.held_out]

    @property
    def _solutions(self) -> Floats:
        return np.array([snapshot.products for snapshot in self._held_out])
