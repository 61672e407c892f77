"""Fits that are accurate beside the spread of u, which can be far smaller than u itself."""

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.interfaces import LEAST_SPREAD, SPREAD_SLACK, Level
from stomsfem_fx.interfaces.selection import Methods, tolerance_of
from stomsfem_fx.linalg import LANES
from stomsfem_fx.media import Draws
from stomsfem_fx.offline.fit import Offline
from stomsfem_fx.offline.norms import fluctuation_error, relative_spreads
from stomsfem_fx.online.coarse_model import CoarseModel
from stomsfem_fx.parallel import on_root
from stomsfem_fx.parallel.reporting import log

_STREAM = 1005
_MOST_REFITS = 3
_SHARE = 0.5
"""Of the error allowed in the spread. The rest is the coarse space's."""
_TIGHTEST = 1e-2 * LEAST_SPREAD


def fitted_to_spread(offline: Offline, methods: Methods) -> CoarseModel:
    """Collective. A surrogate whose tolerance follows the upscaler's is fitted more tightly if it must be."""
    surrogate, upscaling = methods.surrogate, offline.upscaling
    model, tolerance = offline.surrogate(surrogate), tolerance_of(surrogate)
    if not (methods.surrogate_follows and tolerance and len(upscaling.parametrization.laws)):
        return model
    problem, allowed = upscaling.problem, _SHARE * SPREAD_SLACK * (tolerance_of(methods.upscaler) or 0)

    def fields(level: Level) -> Floats:
        draws = Draws.random(upscaling.parametrization.laws, 0, 0, LANES, _STREAM)
        coordinates = level.evaluate(draws, fields=True).coordinates
        assert coordinates is not None
        return level.fields.expand(coordinates)

    if tolerance <= allowed * on_root(problem.comm, lambda: relative_spreads(problem, fields(model)).min()):
        return model
    direct, truth = offline.direct(), list[Floats]()
    on_root(problem.comm, lambda: truth.append(fields(direct)))
    for _ in range(_MOST_REFITS):
        error = on_root(problem.comm, lambda: fluctuation_error(problem, fields(model), truth[0]))  # noqa: B023
        if error <= allowed or tolerance <= _TIGHTEST:
            break
        # Whole powers of ten let a later run find the same fits.
        tolerance = max(tolerance / 10 ** float(np.ceil(np.log10(2 * error / allowed))), _TIGHTEST)
        log.info("The spread of u is small, so the surrogate's tolerance is lowered to %.0e.", tolerance)
        model = offline.surrogate(surrogate.model_copy(update={"tolerance": tolerance}))
    offline.release()
    return model
