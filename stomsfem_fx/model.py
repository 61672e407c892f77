"""The built model, as a plain function."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.interfaces import Parametrization
from stomsfem_fx.media import Draws
from stomsfem_fx.offline.assemble import AnyLevel
from stomsfem_fx.online.coarse_model import CoarseModel


class Model:
    """Maps a batch of variables to outputs. Calls are local to the rank; `Study.build` makes it."""

    def __init__(self, coarse: AnyLevel, parametrization: Parametrization, columns: Sequence[str]) -> None:
        self._level = coarse
        self._parametrization = parametrization
        self.columns = list(columns)
        """``LOAD.OUTPUT`` for each column of the outputs."""
        self.fallbacks = 0
        """Local systems solved directly so far, because the surrogate did not cover them."""

    @property
    def variables(self) -> list[str]:
        """The name of each column of the values."""
        return list(self._parametrization.names())

    def draw(self, count: int, seed: int = 0) -> Floats:
        """The variables of the first ``count`` Monte Carlo samples with this seed."""
        return self._parametrization.laws.draw(seed, 0, count)

    def __call__(self, values: ArrayLike) -> Floats:
        """Physical values (draws, variables) -> (draws, columns). One row alone gives one row."""
        return self._evaluate(values, fields=False)

    def solutions(self, values: ArrayLike) -> Floats:
        """Physical values (draws, variables) -> u at the fine nodes, (draws, loads, nodes)."""
        return self._evaluate(values, fields=True)

    def at_realisations(self, kappa: ArrayLike) -> Floats:
        """Outputs for your own realisations of kappa/scale, (draws, cells), projected on the local modes.

        The case's ``variables`` are at their means.
        """
        kappa = np.atleast_2d(np.asarray(kappa, dtype=float))
        kappa, model = kappa.reshape(len(kappa), -1), self._level
        if isinstance(model, CoarseModel):
            found = model.at_local_values(self._parametrization.project(kappa))
        else:
            found = model.at_kappa(kappa)
        self.fallbacks += found.fallbacks
        return found.outputs

    def _evaluate(self, values: ArrayLike, fields: bool) -> Floats:
        given, count = np.asarray(values, dtype=float), len(self._parametrization.laws)
        if given.ndim not in (1, 2) or given.shape[-1] != count:
            raise InputError(f"expected values of shape (draws, {count}), not {given.shape}")
        if not np.isfinite(given).all():
            raise InputError("the values hold NaN or infinity")
        rows, space = np.atleast_2d(given), self._level.fields
        parts = [space.expand(np.zeros((0, space.size))) if fields else np.zeros((0, len(self.columns)))]
        for first in range(0, len(rows), self._level.batch):
            found = self._level.evaluate(Draws(rows[first : first + self._level.batch]), fields)
            self.fallbacks += found.fallbacks
            parts.append(found.outputs if found.coordinates is None else space.expand(found.coordinates))
        joined = np.concatenate(parts)
        return joined if given.ndim == 2 else joined[0]
