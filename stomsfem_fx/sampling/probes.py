"""u at a few nodes, which stand for the whole field when its sampling error is measured."""

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.interfaces.sampler import FieldSpace


class ProbedNodes:
    """Reads each load's u at ``count`` nodes, which are picked at random but are the same in every run."""

    def __init__(self, space: FieldSpace, count: int) -> None:
        self._space = space
        _, self.loads, nodes = space.expand(np.zeros((1, space.size))).shape
        chosen = np.random.default_rng(0).choice(nodes, min(count, nodes), replace=False)
        self.places = (nodes * np.arange(self.loads)[:, None] + chosen).ravel()
        """Their indices in a flattened (loads, fine nodes) field."""
        # The built-in spaces can give these rows alone, which spares the rest of each field.
        self._rows = space.at(self.places) if hasattr(space, "at") else None

    def read(self, coordinates: Floats | None) -> Floats:
        """u at the probes, as (draws, loads times probes), from coordinates of shape (draws, size)."""
        assert coordinates is not None
        if self._rows is None:
            return self._space.expand(coordinates).reshape(len(coordinates), -1)[:, self.places]
        used = np.unique(self._rows.indices)
        return coordinates[:, used] @ self._rows[:, used].T
