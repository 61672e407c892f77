"""Seeded draws of the fine model, against which cheaper models are measured."""

from functools import cached_property

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.fem import FineSolution, work
from stomsfem_fx.interfaces import SPREAD_SLACK, Level, Parametrization
from stomsfem_fx.interfaces.registry import registry
from stomsfem_fx.linalg import LANES
from stomsfem_fx.media import Draws
from stomsfem_fx.media.latent_laws import sampled
from stomsfem_fx.media.load_variables import of_medium, split
from stomsfem_fx.offline import streams
from stomsfem_fx.offline.norms import fluctuation_error, nodal_norms
from stomsfem_fx.offline.parametrize import parametrized
from stomsfem_fx.offline.plan.brief import DEFAULT_ACCURACY, Brief
from stomsfem_fx.online.fine_level import SolvedDraws
from stomsfem_fx.parallel import shared_map, together
from stomsfem_fx.parallel.memory import require_memory

MARGIN = 0.7
"""Of the accuracy. So few draws measure an error to about a third, and the check's draws are fewer still."""
_MOST_DRAWS, _SECONDS_FOR_MORE_DRAWS = 32, 0.3
"""One tile of lanes is always solved, and more only while nobody would notice."""
_ROUND_OFF = 1e-9
"""A u that is this close to its datum is constant, as far as the fine solver can tell."""
_BYTES_PER_TRIAL_VALUE = 32.0
"""The truth, a candidate's u, their difference and its square."""
_NO_TRIALS = "Give coarse, upscaler and surrogate, and it makes none."


class Trials:
    """Nothing is solved before it is asked for. All members are collective."""

    def __init__(self, brief: Brief) -> None:
        self._brief, self._problem = brief, brief.problem
        self.solves = brief.problem.fine_solves(brief.problem.fastest_solver)
        self.spent = 0.0
        """Counted seconds of trials so far, the first fine solves aside."""
        self.allowance = np.inf
        """What trials and training may cost in all, since they can turn out to be wasted."""

    def affords(self, seconds: float) -> bool:
        return self.spent + seconds <= self.allowance

    @cached_property
    def fine_seconds(self) -> float:
        """Counted, for one sample of the fine model."""
        return self._problem.fine_seconds(self.solves.solver)

    @cached_property
    def count(self) -> int:
        return LANES * int(np.clip(_SECONDS_FOR_MORE_DRAWS / self.fine_seconds, LANES, _MOST_DRAWS) // LANES)

    @property
    def seconds_left(self) -> float:
        """What the first use of the fine solutions will still cost."""
        return 0.0 if "truth" in vars(self) else self.count * self.fine_seconds

    @cached_property
    def _parametrization(self) -> Parametrization:
        table, problem = self._brief.exact_parametrizer, self._problem
        return parametrized(problem, registry().create("parametrizer", table, "", problem.case.directory), [])

    @cached_property
    def draws(self) -> Draws:
        self.require_room(work.medium_bytes(self._problem.medium))
        laws = self._parametrization.laws
        sampler = self._brief.methods.sampler
        own = None if self._brief.population else sampler.first_fine_draws(sampled(laws), self.count)
        return Draws.random(laws, 0, 0, self.count, streams.TRIALS) if own is None else own

    @property
    def variables(self) -> Floats:
        """(draws, the medium's variables): also those that a sampler leaves to the seed."""
        laws = self._parametrization.laws
        return laws.values_of(self.draws)[:, : len(of_medium(laws))]

    @property
    def solved(self) -> SolvedDraws | None:
        """What the sampler can use again."""
        if "truth" not in vars(self) or self.draws.stream == streams.TRIALS:
            return None
        return SolvedDraws(self.draws, self.truth)

    @cached_property
    def truth(self) -> FineSolution:
        return self.solve(self._parametrization.kappa(self.draws))

    def require_room(self, more: float = 0.0) -> None:
        """For one more trial, and so many bytes beside it. Earlier trials keep their solutions."""
        problem, solver = self._problem, self.solves.solver
        more += _BYTES_PER_TRIAL_VALUE * self.count * len(problem.loads) * len(problem.mesh.points)
        with together(problem.comm):
            if not self.solves.was_used:
                problem.require_room_to_solve(solver)
                more += work.fine_bytes(problem.mesh, solver)
            require_memory(more, "the planner's trials", "mesh", _NO_TRIALS)

    def solve(self, kappa: Floats) -> FineSolution:
        """The fine model for the trial draws with this (draws, cells); outputs are (draws, columns)."""
        self.require_room()
        variables, step = split(self.draws, len(self._problem.variables))[1], self.solves.batch
        parts = [slice(start, start + step) for start in range(0, len(kappa), step)]

        def solve(at: int) -> FineSolution:
            return self.solves.solve(kappa[parts[at]], True, variables[parts[at]])

        found = shared_map(self._problem.comm, solve, [1] * len(parts))
        u, outputs = map(np.concatenate, zip(*found, strict=True))
        return FineSolution(u, outputs.reshape(len(u), -1))

    def evaluate(self, level: Level) -> FineSolution:
        with together(self._problem.comm):
            found = level.evaluate(self.draws, fields=True)
        assert found.coordinates is not None
        return FineSolution(level.fields.expand(found.coordinates), found.outputs)

    def variation(self) -> float:
        """The largest spread of an output over the size of its mean."""
        outputs = self.truth.outputs[:, self._sizes > 0]
        return float((outputs.std(axis=0, ddof=1) / self.mean_sizes[self._sizes > 0]).max(initial=0))

    @cached_property
    def mean_sizes(self) -> Floats:
        """What a sampler's tolerance is relative to; infinite for an output that is only round-off."""
        outputs = self.truth.outputs - self._problem.scales.at_rest
        sizes = np.maximum(abs(outputs.mean(axis=0)), outputs.std(axis=0) / 3)
        return np.where(self._sizes > 0, sizes, np.inf)

    def spread(self) -> float:
        """The least relative L2 norm of the standard deviation of u, over the loads."""
        deviations = self.relative_fields(self.truth.u - self.truth.u.mean(axis=0))
        return float(np.sqrt(np.mean(np.sum(deviations**2, axis=2), axis=0).min()))

    def error(self, found: FineSolution) -> float:
        """The largest root mean square of the relative errors of u, in L2, and of the outputs.

        Where fields are written, the error in u's fluctuation counts too, over its `SPREAD_SLACK`. It is
        already an upper bound for the error of the spread, so the `MARGIN` is given back to it.
        """
        of_u = np.sum(self.relative_fields(found.u - self.truth.u) ** 2, axis=2)
        of_outputs = self.relative_outputs(found.outputs - self.truth.outputs) ** 2
        error = float(np.sqrt(np.hstack([of_u, of_outputs]).mean(axis=0).max()))
        if not self._problem.case.results.fields:
            return error
        return max(error, MARGIN * fluctuation_error(self._problem, found.u, self.truth.u) / SPREAD_SLACK)

    def is_biased(self, found: FineSolution, samples: int, accuracy: float) -> bool:
        """Whether an output's mean is clearly off by more than its sampling error and the default accuracy.

        It matters only for a looser ``accuracy``: scatter from draw to draw averages out, and bias does not.
        """
        errors = self.relative_outputs(found.outputs - self.truth.outputs)
        sampling = self.relative_outputs(self.truth.outputs).std(axis=0) / np.sqrt(samples)
        clear = abs(errors.mean(axis=0)) - 2 * errors.std(axis=0, ddof=1) / np.sqrt(len(errors))
        return accuracy > self._brief.accuracy and bool(
            (clear > np.maximum(sampling, DEFAULT_ACCURACY)).any()
        )

    def relative_fields(self, fields: Floats) -> Floats:
        """(draws, loads, nodes), scaled so that sums of squares over nodes are squared relative L2 norms."""
        return fields * self._field_weights

    def relative_outputs(self, outputs: Floats) -> Floats:
        return outputs / np.where(self._sizes > 0, self._sizes, np.inf)

    @cached_property
    def _field_weights(self) -> Floats:
        mass, datums = self._problem.node_volumes, self._problem.datums
        norms = nodal_norms(self._problem, self.truth.u - datums)
        is_constant = norms <= _ROUND_OFF * abs(datums[:, 0]) * np.sqrt(mass.sum())
        return np.sqrt(mass) / np.where(is_constant, np.inf, norms)[:, :, None]

    @cached_property
    def _sizes(self) -> Floats:
        """Each output's root mean square, less what the datum gives it; 0 if that is only round-off."""
        scales, outputs = self._problem.scales, self.truth.outputs
        sizes = np.sqrt(np.mean((outputs - scales.at_rest) ** 2, axis=0))
        return np.where(sizes > scales.round_off(outputs), sizes, 0)
