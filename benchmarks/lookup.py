"""Collocation's look-up against interpolation, on the same sparse-grid points."""

from time import perf_counter

from threadpoolctl import threadpool_limits

from benchmarks.cases import MSFEM
from stomsfem_fx import Study
from stomsfem_fx.interfaces import Level
from stomsfem_fx.media import Draws
from stomsfem_fx.offline.assemble import direct_level
from stomsfem_fx.polynomials import SparseGrid, indices_of_level
from stomsfem_fx.sampling.context import StudyContext

_LEVEL = 3


def measure() -> dict[str, float]:
    """Seconds for a point, the best of ten passes in turn, and the relative difference from direct MsFEM."""
    study = Study(MSFEM.file)
    study.build()
    model, laws = study._last, study.parametrization.laws
    assert model is not None
    context, direct = StudyContext(model), direct_level(model.problem, model.media, model.spaces)
    grid = SparseGrid("clenshaw-curtis", laws.gaussian)
    for total in range(_LEVEL + 1):
        for index in indices_of_level(range(len(laws)), total):
            grid.add(index)
    draws = Draws(laws.from_standard(grid.points()))

    def seconds(level: Level, fields: bool) -> float:
        start = perf_counter()
        for first in range(0, len(draws), level.batch):
            level.evaluate(draws.part(first, first + level.batch), fields)
        return (perf_counter() - start) / len(draws)

    with threadpool_limits(1):
        table, few = context.lookup(draws.values), draws.part(len(draws) - 8, len(draws))
        misfit = table.evaluate(few).outputs / direct.evaluate(few).outputs - 1
        found = {"points": float(len(draws)), "difference": float(abs(misfit).max())}
        for fields in (False, True):
            passes = [(seconds(table, fields), seconds(context.model(), fields)) for _ in range(10)]
            for name, times in zip(("look-up", "interpolation"), zip(*passes, strict=True), strict=True):
                found[name + " with fields" * fields] = min(times)
    return found
