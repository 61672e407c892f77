"""Fits that are accurate beside the spread of u, which can be far smaller than u itself."""

from collections.abc import Callable, Sequence

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.interfaces import LEAST_SPREAD, SPREAD_SLACK, Level, Surrogate
from stomsfem_fx.interfaces.selection import tolerance_of
from stomsfem_fx.linalg import LANES
from stomsfem_fx.media import Draws
from stomsfem_fx.offline import streams
from stomsfem_fx.offline.assemble import direct_level
from stomsfem_fx.offline.norms import fluctuation_error, relative_spreads
from stomsfem_fx.offline.parametrize import LocalMedia
from stomsfem_fx.offline.upscale import Upscaled, release
from stomsfem_fx.parallel import on_root
from stomsfem_fx.parallel.reporting import log
from stomsfem_fx.problem import Problem

_MOST_REFITS = 3
"""One usually does. More help only while the error still falls with the tolerance."""
_SHARE = 0.5
"""Of the error allowed in the spread. The rest is the coarse space's."""
_TIGHTEST = 1e-2 * LEAST_SPREAD
"""It gives the least spread that is measured to a hundredth."""


def tighter_surrogates(
    problem: Problem, media: LocalMedia, spaces: Sequence[Upscaled]
) -> Callable[[Level], Surrogate | None]:
    """Gives a collective function: from the latest level to the surrogate to fit next, or None.

    Only a tolerance that follows the upscaler's is tightened. The errors are measured against direct
    upscaling on a few draws, and only if the spread is so small that the first tolerance might not do.
    """
    methods, laws, comm = problem.methods, media.parametrization.laws, problem.comm
    tolerances = [tolerance_of(methods.surrogate) or 0.0]
    allowed = _SHARE * SPREAD_SLACK * (tolerance_of(methods.upscaler) or 0)
    truth: list[Floats] = []

    def fields(level: Level) -> Floats:
        coordinates = level.evaluate(Draws.random(laws, 0, 0, LANES, streams.SPREAD), fields=True).coordinates
        assert coordinates is not None
        return level.fields.expand(coordinates)

    def tighter(level: Level) -> Surrogate | None:
        last = tolerances[-1]
        if (
            not (methods.surrogate_follows and len(laws))
            or len(tolerances) > _MOST_REFITS
            or last <= _TIGHTEST
        ):
            return None
        if len(tolerances) == 1:
            if last <= allowed * on_root(comm, lambda: relative_spreads(problem, fields(level)).min()):
                return None
            direct = direct_level(problem, media, spaces)
            on_root(comm, lambda: truth.append(fields(direct)))
            release(spaces)
        error = on_root(comm, lambda: fluctuation_error(problem, fields(level), truth[0]))
        if error <= allowed:
            return None
        # Whole powers of ten let a later run find the same fits.
        tolerances.append(max(last / 10 ** float(np.ceil(np.log10(2 * error / allowed))), _TIGHTEST))
        log.info("The spread of u is small, so the surrogate's tolerance is lowered to %.0e.", tolerances[-1])
        return methods.surrogate.model_copy(update={"tolerance": tolerances[-1]})

    return tighter
