"""Exact local systems at the distinct local projections of a set of global points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stomsfem_fx.arrays import Arrays, Floats, Ints, rounded
from stomsfem_fx.linalg import POD
from stomsfem_fx.online.entries import BlockEntries
from stomsfem_fx.online.families import Family

_BASIS_TOLERANCE = 2e-8
"""Relative, in the root mean square. Only fields use the basis, and this is below single precision."""
_SOLVE_BYTES = 64 << 20
"""For the uncompressed bases of one batch of points; small beside the tables themselves."""


def scrambled(values: Floats) -> Ints:
    """A 64-bit hash of each value that ignores round-off."""
    bits = (rounded(values).view(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return bits ^ (bits >> np.uint64(32))


def key_factors(count: int) -> Ints:
    """A point's key is the sum of its scrambled values times these odd numbers, modulo 2^64."""
    return scrambled(np.arange(1.0, count + 1)) | np.uint64(1)


def point_keys(points: Floats) -> Ints:
    return scrambled(points) @ key_factors(points.shape[1])


@dataclass(frozen=True, eq=False)
class LookupTable:
    """One family's rows, sorted by key. Entries are exact; the basis, for fields only, is compressed."""

    keys: Ints
    entries: Sequence[Floats]
    """(rows, entries) for each member."""
    modes: Floats
    coordinates: Floats
    """(rows, modes, basis columns)"""

    def arrays(self) -> Arrays:
        entries = {f"entries_{member}": rows for member, rows in enumerate(self.entries)}
        return {"keys": self.keys, "modes": self.modes, "coordinates": self.coordinates, **entries}

    @classmethod
    def restore(cls, arrays: Arrays) -> "LookupTable":
        entries = [arrays[f"entries_{member}"] for member in range(len(arrays) - 3)]
        return cls(arrays["keys"], entries, arrays["modes"], arrays["coordinates"])


def missing_points(family: Family, table: LookupTable | None, values: Floats) -> Floats:
    """The members' distinct projections of these local values that the table lacks."""
    distinct = np.unique(family.variables, axis=0)
    points = values[:, distinct].reshape(len(values) * len(distinct), distinct.shape[1])
    keys, first = np.unique(point_keys(points), return_index=True)
    return points[first if table is None else first[~np.isin(keys, table.keys)]]


def extend(
    family: Family, layouts: Sequence[BlockEntries], table: LookupTable | None, points: Floats
) -> LookupTable:
    nodes = layouts[0].functionals.shape[1]
    step = max(1, _SOLVE_BYTES // (8 * nodes * (layouts[0].shape[1] + 4)))
    for first in range(0, len(points), step):
        matrix, basis = family.solve(points[first : first + step])
        keys = point_keys(points[first : first + step])
        entries = [layout.of_system(matrix, basis, layout.functionals) for layout in layouts]
        modes = _widened(np.zeros((nodes, 0)) if table is None else table.modes, basis)
        coordinates = modes.T @ basis
        if table is not None:
            keys = np.concatenate([table.keys, keys])
            entries = [np.concatenate(pair) for pair in zip(table.entries, entries, strict=True)]
            added = modes.shape[1] - table.modes.shape[1]
            coordinates = np.concatenate(
                [np.pad(table.coordinates, ((0, 0), (0, added), (0, 0))), coordinates]
            )
        order = np.argsort(keys)
        table = LookupTable(keys[order], [rows[order] for rows in entries], modes, coordinates[order])
    assert table is not None
    return table


def _widened(functions: Floats, basis: Floats) -> Floats:
    """Append orthonormal functions until they span each function of the bases, relative to its size."""
    snapshots = basis.transpose(1, 0, 2).reshape(basis.shape[1], -1)
    pod = POD(functions)
    pod.add_mixtures(snapshots / np.maximum(np.linalg.norm(snapshots, axis=0), 1e-300), _BASIS_TOLERANCE)
    return pod.functions
