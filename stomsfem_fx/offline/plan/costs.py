"""Counted seconds and bytes of a model that is built block by block."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, digest
from stomsfem_fx.fem import group_by_dirichlet, work
from stomsfem_fx.interfaces import Surrogate
from stomsfem_fx.offline.fit import Fits
from stomsfem_fx.offline.parametrize import LocalMedia
from stomsfem_fx.offline.upscale import Upscaled, members_by_key
from stomsfem_fx.parallel import shared_map
from stomsfem_fx.problem import Problem

# Prices are in seconds, as in `work`. `python -m benchmarks forecasts` compares their sums with the clock.
_START, _BLOCK_SET_UP = 0.3, 1.5e-3
_LOADS_IN_TRAINING = 5
"""The case's own, and the probes that let a space serve other loads."""
_TRAINING_PER_DISTINCT_BLOCK = {2: 0.012, 3: 0.08}
"""Finding its edges' or faces' traces, by dimension."""
_FIT_PER_SOLVE, _FIT_IN_CELL_SOLVES = 2.5e-4, 4
"""Beside each cell problem that a fit solves: a fixed overhead, and work on its solutions."""
_TERMS_PER_SOLVE = 0.4
"""Of a fit's points, the share that leave a polynomial term worth keeping."""
_FUNCTIONS_PER_COLUMN = 4
"""Reduced functions of a fit, for each basis function."""
_BLOCK_ONLINE = 2e-7
"""The fixed part of evaluating a block's fit for one draw."""
_CACHED_BYTES, _BYTE_FROM_MEMORY = 64e6, 1e-10 / 16
"""Fits that outgrow the caches are read from memory again for every 16 samples."""
_MOST_ENRICHMENT = 3.0
"""A trained space grows with the variables that a block sees, to about this many times its usual size."""
_VARIABLES_THAT_DOUBLE = 10
"""A block that sees so many needs about twice the usual number of functions."""


@dataclass(frozen=True)
class Costs:
    training: float
    fitting: float
    sample: float
    distinct_blocks: int
    model_bytes: float
    peak_bytes: float
    """While the model is fitted, or used."""
    training_bytes: float = 0.0
    """They are free again before the check."""

    @property
    def offline(self) -> float:
        return self.training + self.fitting


class BlockCounts:
    """Collective. The sizes of a model: expected ones, or the true ones once it is trained."""

    def __init__(self, problem: Problem, media: LocalMedia, trained: Sequence[Upscaled] = ()) -> None:
        upscaler, mesh = problem.methods.upscaler, problem.mesh
        self._problem, self._media = problem, media
        self._groups = len(group_by_dirichlet(problem.loads))
        self._sizes, count = np.array(media.sizes), len(media.patches)
        self.training = _START + self._groups * count * _BLOCK_SET_UP
        if trained:
            first = trained[0]
            self.distinct = np.array([family.members[0] for family in first.families])
            self._columns = np.array([len(part.columns) for part in first.system.parts], dtype=float)
            self._coarse = sum(work.in_lanes(own.system.solver, len(own.loads)) for own in trained)
        else:
            shapes = shared_map(
                problem.comm, lambda at: problem.fem.fingerprint(media.patches[at]), media.sizes
            )
            keys = members_by_key([digest(*pair) for pair in zip(shapes, media.keys, strict=True)])
            # Blocks that are alike still differ by how near they lie to the boundary.
            largest = max(keys.values(), key=len)
            self.distinct = np.r_[[members[0] for members in keys.values()], largest[1 : 5**mesh.dim]]
            columns = upscaler.expected_columns(mesh.dim)
            if upscaler.expected_training(mesh):
                columns *= min(1 + media.dimensions.mean() / _VARIABLES_THAT_DOUBLE, _MOST_ENRICHMENT)
            self._columns = np.full(count, columns)
            self._coarse = self._groups * work.on_blocks(
                mesh, count, columns, len(problem.loads) / self._groups
            )
        self._training_bytes = 0.0
        if solves := upscaler.expected_training(mesh):
            if not trained:
                self._training_bytes = work.fine_bytes(mesh, "supernodal" if mesh.dim == 2 else "multigrid")
                self._training_bytes += 8 * solves * _LOADS_IN_TRAINING * len(mesh.points)
            each = solves * work.training_solve(mesh, _LOADS_IN_TRAINING)
            self.training += self._groups * (
                each + len(self.distinct) * _TRAINING_PER_DISTINCT_BLOCK[mesh.dim]
            )
        self.cell_solves: Floats = work.cell_problems(mesh, self._sizes, self._columns)
        """For each block and draw."""

    def solves_by(self, surrogate: Surrogate) -> Floats:
        """The cell problems that each block's fit is expected to need; 0 for one that solves each sample."""
        counts, places = np.unique(self._media.dimensions, return_inverse=True)
        return np.array([surrogate.expected_solves(int(count)) for count in counts], dtype=float)[places]

    def costs(self, solves: Floats, is_fitted: Bools | None = None) -> Costs:
        """``solves`` are spent on each block's fit. A block that ``is_fitted`` then needs no more."""
        problem, columns = self._problem, self._columns
        terms = _TERMS_PER_SOLVE * solves * (solves > 0 if is_fitted is None else is_fitted)
        functions = np.minimum(_FUNCTIONS_PER_COLUMN * columns, self._sizes)
        numbers = terms * columns * (columns / 2 + problem.case.results.fields * functions)
        online = np.where(terms > 0, _BLOCK_ONLINE + 2 * work.FLOP * numbers, self.cell_solves)
        reading = _BYTE_FROM_MEMORY * max(8 * float(numbers[self.distinct].sum()) - _CACHED_BYTES, 0)
        stored = terms * columns * (columns + functions) + (terms > 0) * functions * self._sizes
        model_bytes = 8.0 * self._groups * float(stored[self.distinct].sum())
        return Costs(
            training=self.training,
            fitting=self._groups * float(self.fit_seconds(solves)[self.distinct].sum()),
            sample=self._media.drawing_seconds
            + self._groups * (float(online.sum()) + reading)
            + self._coarse,
            distinct_blocks=len(self.distinct),
            model_bytes=model_bytes,
            peak_bytes=3 * model_bytes + 8.0 * self._groups * float(self._sizes @ columns),
            training_bytes=self._training_bytes,
        )

    def fit_seconds(self, solves: Floats | float) -> Floats:
        return solves * (_FIT_PER_SOLVE + _FIT_IN_CELL_SOLVES * self.cell_solves)


def fitted_costs(problem: Problem, media: LocalMedia, spaces: Sequence[Upscaled], fits: Fits) -> Costs:
    """Of a model that has been built, from the cell solves that its fits took."""
    solves = np.zeros(len(media.patches))
    for family in spaces[0].families:
        fit = fits.by_family[family.key]
        solves[family.members] = fit.solves * bool(fit.arrays())
    return BlockCounts(problem, media, spaces).costs(solves)
