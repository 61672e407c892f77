"""The fine model as a batched level."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem import Discretisation, FineModel, FineSolution, Load, group_by_dirichlet, work
from stomsfem_fx.fem.lane_model import LaneModel
from stomsfem_fx.interfaces import Evaluation
from stomsfem_fx.linalg import LANES
from stomsfem_fx.media import Draws
from stomsfem_fx.media.checked import checked_kappa
from stomsfem_fx.media.load_variables import split
from stomsfem_fx.online.fields import Piece, PiecewiseFields
from stomsfem_fx.parallel import Comm
from stomsfem_fx.parallel.teamwork import Teamwork

_CELLS_PER_BATCH, _CELLS_PER_BATCH_OF_LANES = 20_000, 200_000
"""Either is some hundredths of a second: long beside Python's overhead, and short beside a round."""


class FineSolves(Teamwork):
    """One solver of the fine system, set up on first use. A team of ranks can share each solve."""

    def __init__(self, fem: Discretisation, loads: Sequence[Load], solver: str) -> None:
        self.fem, self.loads, self.solver = fem, loads, solver
        self._models: dict[int, FineModel] = {}
        """By the number of ranks that share a solve."""
        self.was_used = False
        self._is_in_lanes = solver == "lanes" and work.fits_lanes(fem.mesh)
        cells = len(fem.mesh.cells)
        self.batch = int(np.clip(_CELLS_PER_BATCH // cells, 1, 64))
        if self._is_in_lanes:
            self.batch = LANES * int(np.clip(_CELLS_PER_BATCH_OF_LANES // (LANES * cells), 1, 32))

    @cached_property
    def _lanes(self) -> LaneModel:
        return LaneModel(self.fem, self.loads)

    @cached_property
    def work(self) -> float:
        """Counted seconds for a draw."""
        mesh, groups = self.fem.mesh, group_by_dirichlet(self.loads)
        if not self._is_in_lanes:
            return sum(work.fine_solve(mesh, self.solver, len(group)) for group in groups)
        if mesh.counts is not None and mesh.is_structured:
            return sum(work.on_grid(mesh.counts, loads=len(group)) for group in groups)
        return sum(work.in_lanes(own.solver, len(group)) for group, own in self._lanes.systems)

    def solve(self, kappa: Floats, fields: bool, variables: Floats | None = None) -> FineSolution:
        """For (draws, cells); see `LaneModel.solve`. The loads' variables are by default at their means."""
        self.was_used = True
        kappa, variables = checked_kappa(kappa), kappa[:, :0] if variables is None else variables
        if self._is_in_lanes:
            return self._lanes.solve(kappa, fields, variables)
        u, outputs = zip(*map(self.step, zip(kappa, variables, strict=True)), strict=True)
        return FineSolution(np.array([own if fields else own[:, :0] for own in u]), np.array(outputs))

    def _step(self, comm: Comm, argument: tuple[Floats, Floats]) -> FineSolution:
        if comm.size not in self._models:
            self._models[comm.size] = FineModel(self.fem, self.loads, self.solver, comm)
        return self._models[comm.size].solve(*argument)

    def close(self) -> None:
        """Free the factorisation; a later solve sets it up again."""
        while self._models:
            self._models.popitem()[1].close()


class SolvedDraws(NamedTuple):
    """The first draws of one sequence."""

    draws: Draws
    solution: FineSolution

    def rows_of(self, draws: Draws) -> Ints | None:
        """Where these draws are among the solved ones, if all are."""
        rows = draws.start + np.arange(len(draws)) if draws.numbers is None else draws.numbers
        if (draws.seed, draws.stream) != (self.draws.seed, self.draws.stream) or rows[-1] >= len(self.draws):
            return None
        width = draws.values.shape[1]
        return rows if np.array_equal(self.draws.values[rows, :width], draws.values) else None


class FineLevel:
    """A `Level` whose coordinates are the nodal values."""

    name = "fine"

    def __init__(
        self, solves: FineSolves, kappa: Callable[[Draws], Floats], kappa_seconds: float, variables: int = 0
    ) -> None:
        """``variables`` is the number of the loads'."""
        self._variables = variables
        self.solves, self._kappa, self._kappa_seconds = solves, kappa, kappa_seconds
        nodes, loads = len(solves.fem.mesh.points), len(solves.loads)
        self.fields = PiecewiseFields([Piece(load, np.arange(nodes)) for load in range(loads)], loads, nodes)
        self.batch, self.teams = solves.batch, solves
        self.solved: SolvedDraws | None = None
        self.unknowns = max(
            len(load.on(solves.fem).points) - len(load.dirichlet_nodes) for load in solves.loads
        )

    @property
    def work(self) -> float:
        return self.solves.work + self._kappa_seconds

    def evaluate(self, draws: Draws, fields: bool = False) -> Evaluation:
        if self.solved and (rows := self.solved.rows_of(draws)) is not None:
            u, outputs = (part[rows] for part in self.solved.solution)
            return Evaluation(outputs, u.reshape(len(u), -1) if fields else None)
        parts = (draws.part(at, at + self.batch) for at in range(0, len(draws), self.batch))
        batches = ((part.in_runs(self._kappa), split(part, self._variables)[1]) for part in parts)
        return self._joined(batches, fields)

    def at_kappa(self, kappa: Floats, fields: bool = False) -> Evaluation:
        """With the loads' variables at their means."""
        starts = range(0, len(kappa), self.batch)
        return self._joined(((kappa[at : at + self.batch], None) for at in starts), fields)

    def _joined(self, batches: Iterable[tuple[Floats, Floats | None]], fields: bool) -> Evaluation:
        found = [self.solves.solve(kappa, fields, variables) for kappa, variables in batches]
        u, outputs = (np.concatenate(parts) for parts in zip(*found, strict=True))
        return Evaluation(outputs.reshape(len(u), -1), u.reshape(len(u), -1) if fields else None)
