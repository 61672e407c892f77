"""How hard the blocks are to fit, from a few fits of a stand-in for their cell problems."""

from itertools import combinations_with_replacement

import numpy as np

from stomsfem_fx.arrays import Bools, Floats
from stomsfem_fx.fem import ExtensionProblem
from stomsfem_fx.interfaces import Surrogate
from stomsfem_fx.parallel import on_root
from stomsfem_fx.pipeline.upscaling import Upscaling

_HOPELESS = 10
"""The count of variables alone says little, but not this many times too much."""
_INDEPENDENT = 1e-8


class FitTrials:
    """Collective. ``surrogate`` has the options ``max_points`` and ``fallback``."""

    def __init__(self, upscaling: Upscaling, surrogate: Surrogate) -> None:
        self._upscaling, self._surrogate = upscaling, surrogate
        self._found: dict[int, tuple[Floats, Bools]] = {}

    def solves(self, most: int) -> tuple[Floats, Bools]:
        """For each block, the cell solves that a fit on at most so many points takes, and if it succeeds."""
        if most not in self._found:
            self._found[most] = on_root(self._upscaling.setting.comm, lambda: self._solves(most))
        return self._found[most]

    def _solves(self, most: int) -> tuple[Floats, Bools]:
        """A typical block is fitted, and then one with the most variables. The others are scaled from those."""
        dimensions = self._upscaling.local_dimensions
        unbounded = self._surrogate.model_copy(update={"max_points": 10**30})
        bounded = self._surrogate.model_copy(update={"max_points": most, "fallback": True})
        counts, places = np.unique(dimensions, return_inverse=True)
        usual = np.array([unbounded.expected_solves(int(count)) for count in counts])[places]
        solves, is_fitted = usual.copy(), np.ones(len(usual), bool)
        for dimension in sorted(
            {int(np.sort(dimensions)[len(dimensions) // 2]), int(dimensions.max())} - {0, 1}
        ):
            alike, harder = np.flatnonzero(dimensions == dimension), dimensions >= dimension
            block = int(alike[len(alike) // 2])
            medium = self._upscaling.parametrization.local_medium(block)
            # Each Karhunen-Loeve term matters less than the last, so many of them may still be easy.
            if usual[block] > _HOPELESS * most * (
                1 if self._upscaling.parametrization.supports_collocation else _HOPELESS
            ):
                solves[harder], is_fitted[harder] = most, False
                break
            fit = bounded.fit(self._stand_in(block), medium)
            if not fit.arrays():
                solves[harder], is_fitted[harder] = fit.solves, False
                break
            solves[harder] = fit.solves * usual[harder] / usual[block]
            solves[~harder] = np.minimum(solves[~harder], fit.solves)
        return np.minimum(solves, 2 * most), is_fitted

    def _stand_in(self, block: int) -> ExtensionProblem:
        """The harmonic extensions of quadratic functions from the rim of the block's patch."""
        setting, patch = self._upscaling.setting, self._upscaling.patches[block]
        mesh = setting.mesh
        nodes, connectivity = setting.fem.local_numbering(patch)
        facets, uses = np.unique(
            np.sort(connectivity[:, mesh.reference.facets], axis=2).reshape(
                -1, mesh.reference.facets.shape[1]
            ),
            axis=0,
            return_counts=True,
        )
        rim = nodes[np.unique(facets[uses == 1])]
        points = mesh.points[rim] - mesh.points[rim].mean(axis=0)
        points /= abs(points).max(axis=0)
        powers = [
            axes for degree in range(3) for axes in combinations_with_replacement(range(mesh.dim), degree)
        ]
        traces, triangle = np.linalg.qr(
            np.column_stack([points[:, list(axes)].prod(axis=1) for axes in powers])
        )
        return ExtensionProblem(setting.fem, patch, rim, traces[:, abs(triangle.diagonal()) > _INDEPENDENT])
