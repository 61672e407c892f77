"""Traces for the whole skeleton from snapshots: vertices first, then edges, then faces."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from stomsfem_fx.interfaces import Comm, Floats, Ints, shared_map
from stomsfem_plugins.upscalers.gmsfem.entity_traces import Prior, leading_traces, regress
from stomsfem_plugins.upscalers.gmsfem.pools import Pools
from stomsfem_plugins.upscalers.gmsfem.skeleton import Skeleton
from stomsfem_plugins.upscalers.gmsfem.traces import Traces
from stomsfem_plugins.upscalers.sparse_rows import dense_part, dense_rows


class Fitted(NamedTuple):
    traces: Traces
    overfit: float
    """What the traces above the threshold leave of a held-out draw, over that for a training draw."""


class _PoolFit(NamedTuple):
    extension: Floats
    shapes: Floats
    scores: Floats
    leftovers: Floats
    """(2,): of the training draws and of the held-out ones."""
    approximations: Floats | None = None
    """(draws, probes, members, rows), for entities that are parents."""


class Fitter:
    """With ``base`` its extension and traces stay, and traces are only added."""

    def __init__(self, comm: Comm, skeleton: Skeleton, pools: Pools, base: Traces | None) -> None:
        self._comm, self._skeleton, self._pools = comm, skeleton, pools
        self._base = None if base is None else (base.extension, base.free.tocsr())
        self._priors: dict[int, Prior] = {}
        self._is_parent = np.zeros(len(skeleton), dtype=bool)
        levels = defaultdict(list)
        for pool, members in enumerate(pools.members):
            levels[members[0].order].append(pool)
            self._is_parent[np.concatenate([entity.parents for entity in members])] = True
        self._levels = [levels[count] for count in sorted(levels, reverse=True)]

    def fit(self, snapshots: Floats, held_out: int, threshold: float, least: float) -> Fitted:
        """Collective. ``snapshots`` is (draws, probes, rows); the first ``held_out`` are not trained on.

        Faces are regressed on what the edge traces above ``threshold`` can show. Traces down to ``least``
        are returned too. The snapshots are overwritten.
        """
        members = self._pools.members
        fits: dict[int, _PoolFit] = {}
        for level in self._levels:

            def work(task: int, level: Sequence[int] = level) -> _PoolFit:
                return self._fit_pool(level[task], snapshots, held_out, threshold, least)

            costs = [(30 + len(members[pool][0].rows)) ** 2 * (20 + len(members[pool])) for pool in level]
            for pool, fit in zip(level, shared_map(self._comm, work, costs), strict=True):
                if fit.approximations is not None:
                    snapshots[:, :, [entity.rows for entity in members[pool]]] = fit.approximations
                fits[pool] = fit._replace(approximations=None)
        trained, unseen = sum((fit.leftovers for fit in fits.values()), np.zeros(2))
        return Fitted(self._join(fits), unseen / max(trained, threshold))

    def _fit_pool(
        self, pool: int, snapshots: Floats, held_out: int, threshold: float, least: float
    ) -> _PoolFit:
        members = self._pools.members[pool]
        entity = members[0]
        size, parent_count = len(entity.rows), len(entity.parents)
        if size == 1 and not parent_count:
            return _PoolFit(np.zeros((1, 0)), np.ones((1, 1)), np.array([np.inf]), np.zeros(2))
        if pool not in self._priors:
            self._priors[pool] = Prior(self._pools.norm(entity), self._pools.conductances(entity))
        prior = self._priors[pool]
        own = snapshots.take([member.rows for member in members], axis=2)
        traces = own.reshape(-1, size)
        parents = snapshots.take(np.array([member.parents for member in members]), axis=2)
        parents = parents.reshape(len(traces), parent_count)
        split = held_out * snapshots.shape[1] * len(members)
        draws = (len(snapshots) - held_out) * len(members)
        if self._base is None:
            extension = regress(prior, parents[split:], traces[split:], draws)
            known: Floats = np.ones((size, 0 if parent_count else 1))
        else:
            extension = dense_part(self._base[0], entity.rows, entity.parents)
            known = dense_rows(self._base[1], entity.rows)[1]
        rest = traces - parents @ extension.T
        shapes, duals, scores = leading_traces(prior, known, rest[split:], draws, least)
        kept = scores > threshold
        rest -= rest @ duals[:, kept] @ shapes[:, kept].T
        squares = np.sum((rest @ prior.factor.T) ** 2, axis=1)
        leftovers = (
            np.array([squares[split:].mean(), squares[:split].mean()]) * snapshots.shape[1] * len(members)
        )
        is_parent = self._is_parent[[member.rows[0] for member in members]].any()
        approximations = own - rest.reshape(own.shape) if is_parent else None
        return _PoolFit(extension, shapes, scores, leftovers, approximations)

    def _join(self, fits: dict[int, _PoolFit]) -> Traces:
        """Unknowns are numbered entity by entity."""
        pool_of = {
            entity.rows[0]: pool for pool, members in enumerate(self._pools.members) for entity in members
        }
        entities = self._skeleton.entities
        own = [fits[pool_of[entity.rows[0]]] for entity in entities]
        starts = np.cumsum([0, *(len(fit.scores) for fit in own)])
        rows = [entity.rows for entity in entities]
        size = len(self._skeleton)
        extension = _scattered(
            [fit.extension for fit in own], rows, [entity.parents for entity in entities], size, size
        )
        extension = extension + coo_array(
            (np.ones(self._skeleton.ties.shape[1]), self._skeleton.ties), (size, size)
        )
        columns = list(map(np.arange, starts[:-1], starts[1:]))
        free = _scattered([fit.shapes for fit in own], rows, columns, size, starts[-1])
        return Traces(extension.tocsr(), free.tocsc(), np.concatenate([[], *(fit.scores for fit in own)]))


def _scattered(
    parts: Sequence[Floats], rows: Sequence[Ints], columns: Sequence[Ints], *shape: int
) -> coo_array:
    """A sparse matrix with each dense part at its rows and columns."""
    none = np.zeros(0, dtype=np.int32)
    values = np.concatenate([[], *(part.ravel() for part in parts)])
    i = np.concatenate(
        [none, *(r.repeat(len(c)) for r, c in zip(rows, columns, strict=True))], dtype=np.int32
    )
    j = np.concatenate(
        [none, *(np.tile(c, len(r)) for r, c in zip(rows, columns, strict=True))], dtype=np.int32
    )
    return coo_array((values, (i, j)), shape=shape)
