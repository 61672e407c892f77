"""The model's values at the points of a growing grid."""

import shutil
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from stomsfem_fx.interfaces import Floats, Level, SamplingContext, digest, log, on_root
from stomsfem_fx.media import Draws
from stomsfem_fx.polynomials import GridExpansion, SparseGrid
from stomsfem_fx.sampling import Scales, Series
from stomsfem_plugins.samplers.collocation import spool
from stomsfem_plugins.samplers.collocation.density import density_ratios


class Solutions:
    """Collective. Every rank holds the outputs; rank 0 holds the coordinates of the fields."""

    def __init__(
        self,
        context: SamplingContext,
        grid: SparseGrid,
        lookup: bool,
        density: Callable[[Floats], Floats] | None,
    ) -> None:
        self.grid = grid
        self.outputs: Floats = np.zeros((0, len(context.columns)))
        self.ratios: Floats = np.zeros(0)
        """The true density over that of the laws, up to a constant"""
        self.scales = Scales.of(context)
        self.fallbacks = 0
        self._context = context
        self._lookup = lookup
        self._density = density
        self._level: Level | None = None
        self._coordinates: spool.Spool | None = None

    def update(self, last: bool = False) -> None:
        """Solve at the grid's new points. ``last`` promises that no more will come."""
        context, start = self._context, len(self.outputs)
        if start == len(self.grid):
            return
        standard = self.grid.points(start)
        ratios: Floats = np.ones(len(standard))
        if (density := self._density) is not None:
            ratios = on_root(context.comm, lambda: density_ratios(density, context.laws, standard))
        self.ratios = np.concatenate([self.ratios, ratios])
        values = context.laws.from_standard(standard)
        earlier, self._level = self._level, context.lookup(values) if self._lookup else context.model()
        # Each look-up model has coordinates of its own. It is cheap, so fields can wait for the last one.
        if not start and (last or not self._lookup or self._level is context.fine()):
            self._coordinates = self._new_spool() if context.fields else None
        elif self._level is not earlier:
            self.close()
        if self._coordinates is not None and not self._fields_fit():
            self.close()
        outputs, fallbacks = self._solve(values, "Collocating")
        self.outputs = np.concatenate([self.outputs, outputs])
        self.fallbacks += fallbacks

    def fields(self, weights: Floats, expansion: GridExpansion) -> tuple[Floats, Floats] | None:
        """The mean and standard deviation, on rank 0, for quadrature ``weights`` that hold the ratios."""
        context = self._context
        if not context.fields:
            return None
        if self._coordinates is None:
            if not self._fields_fit():
                log.warning(
                    "The fields at %s points do not fit on the disk: none are written.", len(self.grid)
                )
                return None
            self._coordinates = self._new_spool()
            self._solve(context.laws.from_standard(self.grid.points()), "Collocating fields")
        moments = []
        on_root(context.comm, lambda: moments.append(self._moments(weights, expansion)))
        return moments[0] if moments else None

    def close(self) -> None:
        if self._coordinates is not None:
            self._coordinates.close()
        self._coordinates = None

    def _moments(self, weights: Floats, expansion: GridExpansion) -> tuple[Floats, Floats]:
        assert self._level is not None and self._coordinates is not None
        space, means, coefficients = self._level.fields, [], self._new_spool()
        roots = np.sqrt(self.ratios)[:, None]
        mass = np.sum(expansion(roots) ** 2)
        try:
            for block in self._coordinates.column_blocks():
                means.append(weights @ block)
                coefficients.append(expansion(roots * (block - means[-1])).T)
            gram = sum(space.gram(block.T) for block in coefficients.column_blocks())
        finally:
            coefficients.close()
        # A sum of squares: only round-off can take it below zero.
        variance = np.maximum(space.squares(np.asarray(gram)), 0) / mass
        return space.expand(np.concatenate(means)[None])[0], np.sqrt(variance)

    def _solve(self, values: Floats, title: str) -> tuple[Floats, int]:
        assert self._level is not None
        context, coordinates = self._context, self._coordinates
        step = (
            len(values) if coordinates is None else max(8, spool.BLOCK_BYTES // (8 * self._level.fields.size))
        )
        outputs, fallbacks = [], 0
        for first in range(0, len(values), step):
            draws = Draws(values[first : first + step])
            series = Series(
                context,
                [self._level],
                lambda start, count, draws=draws: draws.part(start, start + count),  # type: ignore[misc]
                digest(draws.values),
                keep="nothing" if coordinates is None else "coordinates",
                title=title
                if step >= len(values)
                else f"{title} from point {first + 1:,} of {len(values):,}",
            )
            series.extend(len(draws))
            found, direct = on_root(context.comm, partial(self._take, series))
            outputs.append(found)
            fallbacks += direct
        return np.concatenate(outputs), fallbacks

    def _take(self, series: Series) -> tuple[Floats, int]:
        if self._coordinates is not None:
            self._coordinates.append(series.coordinates())
        return series.outputs().copy(), series.fallbacks

    def _fields_fit(self) -> bool:
        """The values, their coefficients and the checkpoints may all be on disk at once."""
        assert self._level is not None
        needed = 8 * len(self.grid) * self._level.fields.size
        return needed <= 2 * spool.BLOCK_BYTES or on_root(
            self._context.comm, lambda: 4 * needed < shutil.disk_usage(self._folder()).free
        )

    def _new_spool(self) -> spool.Spool:
        return spool.Spool(self._folder())

    def _folder(self) -> Path:
        directory = self._context.directory
        folders = [] if directory is None else [directory, *directory.parents]
        return next((folder for folder in folders if folder.is_dir()), Path(tempfile.gettempdir()))
