"""The model's error against the fine model, split by cause."""

from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.check.audit import Audit
from stomsfem_fx.interfaces import Evaluation, Level
from stomsfem_fx.linalg import LANES
from stomsfem_fx.media import Draws
from stomsfem_fx.offline import streams
from stomsfem_fx.offline.assemble import direct_level, fine_level, untruncated_level
from stomsfem_fx.offline.built import Built
from stomsfem_fx.offline.norms import squared_norms
from stomsfem_fx.offline.upscale import release
from stomsfem_fx.online.fine_level import FineLevel
from stomsfem_fx.online.mean_model import MeanModel
from stomsfem_fx.parallel import shared_map

FORMAT = 1
PARTS = {"surrogate": (0, 1), "parametrization": (1, 2), "upscaling": (2, 3), "total": (0, 3)}
"""Each error is a difference of two of: surrogate, direct, direct on the untruncated medium, fine."""

_GROUP_BYTES = 256 << 20
"""For the four solutions of the draws that are compared at once."""
_TIMING_SECONDS = 0.25
"""Enough for several batches, of which the quickest counts."""
_CELLS_WORTH_SAVING_MEMORY = 1_000_000
"""Beyond it the cell problems' set-up is dropped before each fine solve, so that the two do not add up."""


class Causes:
    """Compares four levels on fresh draws. Where no surrogate was built, direct upscaling stands for it."""

    def __init__(self, model: Built, seed: int) -> None:
        """Collective."""
        problem, media, spaces, level = model.problem, model.media, model.spaces, model.level
        self._problem, self._media, self._spaces, self._seed = problem, media, spaces, seed
        self._fine = fine_level(problem, media, problem.case.fine.solver)
        self._direct: Level
        if isinstance(level, FineLevel | MeanModel):
            self._direct = level
            self._untruncated: Level = level.through_cells() if isinstance(level, MeanModel) else level
        else:
            self._direct = level if level and level.name == "direct" else direct_level(problem, media, spaces)
            self._untruncated = (
                self._direct if self._is_exact() else untruncated_level(problem, media, spaces)
            )
        self.model: Level = level or self._direct
        self._seconds: dict[str, list[float]] = {"surrogate": [], "direct": [], "fine": []}

    def _draws(self, start: int, count: int) -> Draws:
        return Draws.random(self._media.parametrization.laws, self._seed, start, count, streams.CHECK)

    def _is_exact(self) -> bool:
        """Whether the local media reproduce the fine one, which spares a second direct solve."""
        media, draw = self._media, self._draws(0, 1)
        if not media.is_reduced:
            return True
        kappa, values = media.parametrization.kappa(draw), media.values(draw)
        return all(
            np.allclose(
                media.parametrization.local_medium(block).kappa(values[:, own]), kappa[:, patch], 1e-13, 0
            )
            for block, (own, patch) in enumerate(zip(media.variables, media.patches, strict=True))
        )

    def measure(self, samples: int) -> dict[str, Any]:
        """Collective. The contents of check.json."""
        problem = self._problem
        step = int(np.clip(_GROUP_BYTES // (32 * self._direct.fields.size), 1, LANES))
        starts = range(0, samples, step := min(step, -(-samples // problem.comm.size)))

        def compare(job: int) -> list[tuple[Floats, Floats]]:
            found = self._compare(self._draws(starts[job], min(step, samples - starts[job])))
            if job == len(starts) - 1:
                self._time_again()
            return found

        measured = shared_map(problem.comm, compare, [1.0] * len(starts), "Checking", teams=self._fine.teams)
        release(self._spaces)
        norms, outputs = (np.array([draw[part] for own in measured for draw in own]) for part in (0, 1))
        gathered = problem.comm.allgather(self._seconds)
        seconds = {name: min(time for own in gathered for time in own[name]) for name in self._seconds}
        size = np.sqrt(np.mean((outputs[:, -1] - problem.scales.at_rest) ** 2, axis=0))
        return {
            "format": FORMAT,
            "samples": samples,
            **_field_errors(norms, [load.name for load in problem.loads]),
            "outputs": _named(_differences(outputs, np.ones(samples)), size, problem.columns),
            "seconds_per_sample": seconds,
        }

    def outputs_of(self, audit: Audit) -> dict[str, Any]:
        """The outputs' errors over all the audited draws, split as on those that make most of them."""
        draws, fine, weights = audit.heavy
        problem, found = self._problem, dict[int, Floats]()
        models = self.model, self._direct, self._untruncated
        for level in models:
            found[id(level)] = found[id(level)] if id(level) in found else level.evaluate(draws).outputs
        release(self._spaces)
        rms = _differences(np.stack([*(found[id(level)] for level in models), fine], axis=1), weights)
        scale = np.divide(audit.rms, rms["total"], out=np.ones_like(audit.rms), where=rms["total"] > 0)
        return _named({part: scale * own for part, own in rms.items()}, audit.size, problem.columns)

    def _timed(self, name: str, level: Level, draws: Draws) -> Evaluation:
        start = perf_counter()
        found = level.evaluate(draws, fields=True)
        self._seconds[name].append((perf_counter() - start) / len(draws))
        return found

    def _compare(self, draws: Draws) -> list[tuple[Floats, Floats]]:
        """For each draw, the squared norms of the errors and of u, and the four models' outputs."""
        problem = self._problem
        is_large = len(problem.mesh.cells) > _CELLS_WORTH_SAVING_MEMORY
        direct = self._timed("direct", self._direct, draws)
        found = [direct if self.model is self._direct else self.model.evaluate(draws, fields=True), direct]
        found.append(
            direct if self._untruncated is self._direct else self._untruncated.evaluate(draws, fields=True)
        )
        if is_large:
            release(self._spaces)
        spaces = [level.fields for level in (self.model, self._direct, self._untruncated, self._fine)]
        results = []
        for index in range(len(draws)):
            draw = draws.part(index, index + 1)
            own = [(part, index) for part in found] + [(self._timed("fine", self._fine, draw), 0)]
            self._time_surrogate(min(self._seconds["fine"][-1], _TIMING_SECONDS))
            solutions = [part.coordinates[row] for part, row in own if part.coordinates is not None]
            kappa = self._media.parametrization.kappa(draw)[0]
            norms = squared_norms(problem, kappa, spaces, solutions, list(PARTS.values()))
            results.append((norms, np.array([part.outputs[row] for part, row in own])))
        return results

    def _time_again(self) -> None:
        """First calls include set-up, which a long run pays once; repeat those that are cheap enough."""
        for name, level in (("fine", self._fine), ("direct", self._direct)):
            count = 1 if name == "fine" else min(8, level.batch)
            if len(self._seconds[name]) == 1 and self._seconds[name][0] < 1:
                self._timed(name, level, self._draws(0, count))

    def _time_surrogate(self, seconds: float) -> None:
        """Called after each fine solve, so that a machine's drifting speed touches both alike."""
        if self.model is self._direct:
            self._seconds["surrogate"] = self._seconds["direct"]
            return
        begin, batch, times = perf_counter(), self.model.batch, self._seconds["surrogate"]
        while len(times) < 2 or perf_counter() - begin < seconds:
            start = perf_counter()
            self.model.evaluate(self._draws(batch * len(times), batch))
            times.append((perf_counter() - start) / batch)


def _field_errors(norms: Floats, loads: Sequence[str]) -> dict[str, Any]:
    """``norms`` is (draws, loads, parts and then u, L2 and energy). The headline is the worst load's."""
    reference = norms[:, :, -1:]
    errors = np.sqrt(np.mean(norms[:, :, :-1] / np.where(reference > 0, reference, 1), axis=0))

    def named(table: Floats) -> dict[str, dict[str, float]]:
        return {
            part: {"l2": l2, "energy": energy}
            for part, (l2, energy) in zip(PARTS, table.tolist(), strict=True)
        }

    return {"errors": named(errors.max(axis=0)), "loads": dict(zip(loads, map(named, errors), strict=True))}


def _differences(outputs: Floats, weights: Floats) -> dict[str, Floats]:
    """Each part's root mean square. ``outputs`` is (draws, models, columns)."""
    return {
        part: np.sqrt(weights @ (outputs[:, a] - outputs[:, b]) ** 2 / weights.sum())
        for part, (a, b) in PARTS.items()
    }


def _named(rms: dict[str, Floats], size: Floats, columns: Sequence[str]) -> dict[str, Any]:
    return {
        column: {
            "rms": float(rms["total"][index]),
            "relative": float(rms["total"][index] / size[index]) if size[index] else None,
            "parts": {part: float(rms[part][index]) for part in PARTS if part != "total"},
        }
        for index, column in enumerate(columns)
    }
