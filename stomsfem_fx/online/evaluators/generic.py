"""Entries from any surrogate, through `Fit.evaluate`, family by family."""

from collections.abc import Sequence

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.interfaces import Approximation, Fit
from stomsfem_fx.linalg import LANES, from_lanes, to_lanes
from stomsfem_fx.online.evaluators.protocol import CHUNK_BYTES, Evaluator, Untrusted, untrusted
from stomsfem_fx.online.families import Family, Layout

_CALL_BYTES = 8 << 20
"""The members of a family are evaluated together until their bases would outgrow the shared cache."""


class ExactFit(Fit):
    """The cell problems themselves, as the check's reference."""

    def __init__(self, family: Family) -> None:
        self.family = family

    def evaluate(self, values: Floats) -> Approximation:
        return Approximation(*self.family.solve(values))


class GenericEvaluator(Evaluator):
    def __init__(self, layout: Layout, fits: Sequence[tuple[Family, Fit]]) -> None:
        super().__init__(layout)
        self._fits = fits
        blocks = np.concatenate([family.members for family, _ in fits])
        self._functionals = {block: layout.functionals(block) for block in blocks.tolist()}
        columns = np.array([len(part.columns) + len(part.particular) for part in layout.system.parts])
        self._basis_sizes = np.diff(layout.starts) * columns
        self.kept_per_draw = int(self._basis_sizes[blocks].sum())
        self._bases: dict[int, Floats] = {}

    def chunk(self, held_per_draw: int) -> int:
        """Each call of a fit costs Python time, so chunks are as long as memory allows."""
        draws = int(np.clip(CHUNK_BYTES // (8 * held_per_draw), 1, min(1024, 64 * len(self._fits))))
        return draws - draws % LANES if draws > LANES else draws

    def fill(self, rows: Floats, entries: Floats, fields: bool) -> Untrusted:
        draws, doubtful = len(rows), []
        self._bases = {}
        for family, fit in self._fits:
            size = self._basis_sizes[family.members[0]] + family.variables.shape[1]
            together = max(-(-LANES // draws), _CALL_BYTES // (8 * draws * max(size, 1)))
            for first in range(0, len(family.members), together):
                members, variables = (
                    part[first : first + together] for part in (family.members, family.variables)
                )
                stacked = (
                    rows[:, variables].transpose(1, 0, 2).reshape(len(members) * draws, variables.shape[1])
                )
                found = fit.evaluate(stacked)
                self._store(members, found, draws, entries, fields)
                if found.trusted is not None:
                    doubtful += untrusted(
                        members, np.asarray(found.trusted, bool).reshape(len(members), draws)
                    )
        return doubtful

    def _store(self, members: Ints, found: Approximation, draws: int, entries: Floats, fields: bool) -> None:
        system = self.layout.system
        for place, block in enumerate(members.tolist()):
            own = slice(place * draws, (place + 1) * draws)
            start, stop = system.offsets[block : block + 2]
            basis, functionals = found.coordinates[own], self._functionals[block]
            entries[:, start:stop] = to_lanes(
                system.entries[block].of_system(found.matrix[own], basis, functionals)
            )
            if fields:
                self._bases[block] = basis

    def coordinates(self, state: Floats, out: Floats) -> None:
        weights = from_lanes(state, len(out))
        while self._bases:
            with np.errstate(invalid="ignore", over="ignore"):  # draws that are not trusted may hold anything
                self.layout.combine(*self._bases.popitem(), weights, out, slice(None))
