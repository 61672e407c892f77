"""How hard the blocks are to fit, from one or two fits of a stand-in for their cell problems."""

from itertools import combinations_with_replacement

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.fem import Discretisation, ExtensionProblem
from stomsfem_fx.geometry import outer_facets
from stomsfem_fx.interfaces import Surrogate
from stomsfem_fx.offline.parametrize import LocalMedia
from stomsfem_fx.parallel import on_root
from stomsfem_fx.problem import Problem

_HOPELESS = 10
"""The number of variables alone overstates the points needed, but seldom by this factor."""
_INDEPENDENT = 1e-8
"""On a thin patch some quadratics agree on the rim, to round-off."""


def expected_fits(
    problem: Problem, media: LocalMedia, surrogate: Surrogate, most: int
) -> tuple[Floats, Bools]:
    """Collective. For each block, the cell solves of a fit on at most so many points, and if it succeeds.

    ``surrogate`` has the options ``max_points`` and ``fallback``. A typical block is fitted, and then one
    with the most variables. The others are scaled from those.
    """
    return on_root(problem.comm, lambda: _expected_fits(problem, media, surrogate, most))


def _expected_fits(
    problem: Problem, media: LocalMedia, surrogate: Surrogate, most: int
) -> tuple[Floats, Bools]:
    dimensions, parametrization = media.dimensions, media.parametrization
    unbounded = surrogate.model_copy(update={"max_points": 10**30})
    bounded = surrogate.model_copy(update={"max_points": most, "fallback": True})
    counts, places = np.unique(dimensions, return_inverse=True)
    usual = np.array([unbounded.expected_solves(int(count)) for count in counts])[places]
    # Each Karhunen-Loeve term matters less than the last, so many of them may still be easy.
    hopeless = most * (_HOPELESS if parametrization.supports_collocation else _HOPELESS**2)
    solves, is_fitted = usual.copy(), np.ones(len(usual), bool)
    for dimension in sorted({int(np.sort(dimensions)[len(dimensions) // 2]), int(dimensions.max())} - {0, 1}):
        alike, harder = np.flatnonzero(dimensions == dimension), dimensions >= dimension
        block, fit = int(alike[len(alike) // 2]), None
        if usual[block] < hopeless:
            stand_in = _stand_in(problem.fem, media.patches[block])
            fit = bounded.fit(stand_in, parametrization.local_medium(block))
        if fit is None or not fit.arrays():
            solves[harder], is_fitted[harder] = most if fit is None else fit.solves, False
            break
        solves = np.where(harder, fit.solves * usual / usual[block], np.minimum(solves, fit.solves))
    return np.minimum(solves, 2 * most), is_fitted


def _stand_in(fem: Discretisation, patch: Ints) -> ExtensionProblem:
    """The harmonic extensions of quadratic functions from the rim of a patch."""
    mesh, (nodes, connectivity) = fem.mesh, fem.local_numbering(patch)
    rim = nodes[np.unique(outer_facets(connectivity, mesh.reference.facets))]
    points = mesh.points[rim] - mesh.points[rim].mean(axis=0)
    points /= abs(points).max(axis=0)
    powers = [axes for degree in range(3) for axes in combinations_with_replacement(range(mesh.dim), degree)]
    traces, triangle = np.linalg.qr(np.column_stack([points[:, list(axes)].prod(axis=1) for axes in powers]))
    return ExtensionProblem(fem, patch, rim, traces[:, abs(triangle.diagonal()) > _INDEPENDENT])
