"""Running mean and variance of fine fields, kept in their coordinates."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from mpi4py import MPI

from stomsfem_fx.arrays import Arrays, Floats
from stomsfem_fx.interfaces.sampler import Evaluation, FieldSpace
from stomsfem_fx.media import Draws
from stomsfem_fx.parallel import Comm, together

_SLAB_BYTES = 3 << 19
"""A batch is added in slabs of about 1.5 MB, which stay in a core's cache."""
_FEWEST_ROWS = 64
"""Each slab updates all the second moments once, so very thin slabs would cost more than they save."""


type AddMoments = Callable[[int, Floats, Floats], None]
"""Takes the count, mean and centred second moments of earlier draws, and updates the last two in place."""


class UnformedFields(NamedTuple):
    """The fields of a batch, as a function that adds them to running moments without storing them."""

    draws: int
    add: AddMoments


@runtime_checkable
class SummingLevel(Protocol):
    """A `Level` that can add its fields to running moments itself."""

    def evaluate_for_moments(self, draws: Draws) -> tuple[Evaluation, UnformedFields | None]:
        """The fields come as coordinates, or unformed until the next call, which keeps them in the cache."""


class FieldMoments:
    """The running mean and variance of fine fields, kept in the coordinates of a `FieldSpace`.

    It holds the count n, the mean m and the centred second moments M. Two sets of samples are merged by the
    pairwise formula of Chan, Golub and LeVeque, which is free of cancellation:

        M = M_1 + M_2 + (n_1 n_2 / n) (m_2 - m_1) (m_2 - m_1)^T
    """

    def __init__(self, space: FieldSpace) -> None:
        self._space = space
        self._clear()

    def _clear(self) -> None:
        self.count = 0
        """How many samples the moments hold."""
        self._mean: Floats = np.zeros(self._space.size)
        self._gram: Floats | None = None

    def add(self, coordinates: Floats | UnformedFields) -> None:
        """Add a batch of samples, given as the coordinates of their fields: (draws, `FieldSpace.size`)."""
        if isinstance(coordinates, UnformedFields):
            if self._gram is None:
                self._gram = self._space.gram(np.zeros((0, self._space.size)))
            coordinates.add(self.count, self._mean, self._gram)
            self.count += coordinates.draws
            return
        # Each slab is read three times, which is nearly twice as fast if it stays in the cache.
        slabs = min(len(coordinates) // _FEWEST_ROWS, coordinates.nbytes // _SLAB_BYTES)
        for slab in np.array_split(coordinates, max(1, slabs)):
            self._add_slab(slab)

    def _add_slab(self, coordinates: Floats) -> None:
        count = len(coordinates)
        total = self.count + count
        mean = np.full(count, 1 / count) @ coordinates
        step = mean - self._mean
        # Moments about this point are the batch's own plus Chan's term for the distance between the means.
        self._add_gram(coordinates - (mean - np.sqrt(self.count / total) * step))
        self._mean += count / total * step
        self.count = total

    def _add_gram(self, deviations: Floats) -> None:
        gram = self._space.gram(deviations)
        if self._gram is None:
            self._gram = np.array(gram, dtype=float, order="C")
        else:
            self._gram += gram

    def merge_on_root(self, comm: Comm) -> None:
        """Collective. Rank 0 takes over all moments, and the others start afresh."""
        total = comm.allreduce(self.count)
        if comm.size == 1 or total == 0:
            return
        mean = self._mean * (self.count / total)
        comm.Allreduce(MPI.IN_PLACE, mean)
        with together(comm):
            self._add_gram(np.sqrt(self.count) * (self._mean - mean)[None])
        assert self._gram is not None
        if comm.rank == 0:
            comm.Reduce(MPI.IN_PLACE, self._gram)
            self.count, self._mean = total, mean
        else:
            comm.Reduce(self._gram, None)
            self._clear()

    def mean(self) -> Floats:
        """The mean field, as (loads, fine nodes)."""
        return np.array(self._space.expand(self._mean[None])[0])

    def variance(self, ddof: int = 1) -> Floats:
        """The variance field, as (loads, fine nodes), with the divisor `count` - ``ddof``, which must be
        positive.
        """
        assert self._gram is not None
        return np.maximum(self._space.squares(self._gram), 0) / (self.count - ddof)  # A sum of squares.

    def arrays(self) -> Arrays:
        """The state for a checkpoint, from which `restore` goes on. It is empty before the first sample."""
        return (
            {}
            if self._gram is None
            else {"count": np.array(self.count), "mean": self._mean, "gram": self._gram}
        )

    def restore(self, arrays: Arrays) -> None:
        """Take up the state that `arrays` gave."""
        if arrays:
            self.count, self._mean, self._gram = (
                int(arrays["count"]),
                arrays["mean"].copy(),
                arrays["gram"].copy(),
            )
