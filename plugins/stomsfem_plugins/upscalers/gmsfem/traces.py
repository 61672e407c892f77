"""The coarse functions on the skeleton."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array, csr_array, hstack

from stomsfem_fx.interfaces import Arrays, Floats
from stomsfem_plugins.upscalers.dirichlet_traces import DirichletTraces
from stomsfem_plugins.upscalers.gmsfem.skeleton import Skeleton


@dataclass(frozen=True, eq=False)
class Traces:
    """On the skeleton, u = extension @ u + free @ unknowns + Dirichlet data."""

    extension: csr_array
    """(rows, rows): each entity's values from its parents'. It keeps constants."""
    free: csc_array
    """(rows, free unknowns), each on one entity."""
    scores: Floats
    """The share of the snapshots that each trace holds; infinite for those that must stay."""

    def above(self, threshold: float) -> "Traces":
        kept = np.flatnonzero(self.scores > threshold)
        return Traces(self.extension, self.free[:, kept], self.scores[kept])

    def basis(self, skeleton: Skeleton, dirichlet: DirichletTraces) -> csr_array:
        """(rows, free unknowns + fixed unknowns)"""
        data = dirichlet.matrix
        shape = len(skeleton), data.shape[1]
        fixed = csc_array((data.data, skeleton.dirichlet_rows[data.indices], data.indptr), shape=shape)
        total = term = csr_array(hstack([self.free, fixed]))
        while (term := self.extension @ term).nnz:  # vertices reach edges, then edges reach faces
            total = total + term
        return total.sorted_indices()

    def arrays(self) -> Arrays:
        # "modes" is the name that stored models use for the free traces.
        matrices = {"extension": self.extension, "modes": self.free}
        return {f"{name}_{part}": getattr(matrices[name], part) for name in matrices for part in _PARTS}

    @classmethod
    def restore(cls, arrays: Arrays) -> "Traces":
        extension, free = (
            tuple(arrays[f"{name}_{part}"] for part in _PARTS) for name in ("extension", "modes")
        )
        rows, count = len(extension[2]) - 1, len(free[2]) - 1
        return cls(csr_array(extension, (rows, rows)), csc_array(free, (rows, count)), np.full(count, np.inf))


_PARTS = "data", "indices", "indptr"
