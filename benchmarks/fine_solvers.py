"""Every way that this package has to solve the fine system, timed in turn on the same draws."""

from collections.abc import Callable
from time import perf_counter

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.cases import Case
from stomsfem_fx import Study
from stomsfem_fx.fem import FineModel
from stomsfem_fx.linalg import LANES, ElementSystem
from stomsfem_fx.media import Draws


def measure(case: Case) -> dict[str, float | None]:
    """Seconds for a draw, with the set-up reused. None where eight factors are too large for the lanes."""
    study = Study(case.file, case.overrides)
    load, fem = study.loads[0], study.fem
    kappa = study.parametrization.kappa(Draws.random(study.parametrization.laws, 0, 0, LANES))
    ways: dict[str, tuple[Callable[..., object], np.ndarray]] = {
        solver: (FineModel(fem, study.loads, solver).solve, kappa[0])
        for solver in ("direct", "multigrid", "supernodal")
    }
    system = ElementSystem(fem.mesh.cells, fem.stiffness(np.arange(kappa.shape[1])), load.dirichlet_nodes)
    if system.topology.analysis is not None:
        data = load.dirichlet_values[:, None], load.rhs.vector(fem)[:, None]
        ways["in lanes"] = lambda draws: system.solve(draws, *data), kappa

    def seconds(solve: Callable[..., object], draws: np.ndarray) -> float:
        start = perf_counter()
        solve(draws)
        return (perf_counter() - start) / len(np.atleast_2d(draws))

    with threadpool_limits(1):
        passes = [[seconds(*way) for way in ways.values()] for _ in range(4 if fem.mesh.dim == 2 else 2)]
    best = dict(zip(ways, np.min(passes, axis=0).tolist(), strict=True))
    return {name: best.get(name) for name in ("direct", "multigrid", "supernodal", "in lanes")}
