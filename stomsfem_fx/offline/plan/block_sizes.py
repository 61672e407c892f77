"""The blocks that a multiscale model is tried on."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.geometry import Mesh, partition
from stomsfem_fx.media import AffineMedium, Medium
from stomsfem_fx.media.default_blocks import splits

_LEEWAY = 1.4
"""Counts this far from the usual ones cost about the same, so they may follow the medium instead."""


def automatic_table(mesh: Mesh, split: int = 1) -> dict[str, Any]:
    """The ``coarse`` table of about ``split`` times as many blocks as suit the mesh alone."""
    if mesh.counts is None:
        return {"parts": split * partition.automatic_parts(mesh)}
    return {"blocks": list(partition.automatic_counts(mesh, split))}


def block_tables(medium: Medium) -> Iterator[dict[str, Any]]:
    """``coarse`` tables, from those that suit the mesh alone to eight times as many blocks."""
    mesh, given = medium.mesh, []
    for split in (1, *splits(mesh, partition.automatic_parts(mesh))):
        table = automatic_table(mesh, split)
        if "blocks" in table and isinstance(medium, AffineMedium) and len(medium.laws) > 1:
            table = {"blocks": [_following(medium, mesh, *pair) for pair in enumerate(table["blocks"])]}
        if table not in given:
            given.append(table)
            yield table


def _following(medium: AffineMedium, mesh: Mesh, axis: int, usual: int) -> int:
    """A count near the usual one, if there is one whose cuts are where the variables' shapes end."""
    assert mesh.counts is not None
    cells, modes = mesh.counts[axis], medium.modes.tocoo()
    place = partition.cartesian_indices(mesh, mesh.counts)[:, axis]
    touched = csr_array((np.ones(modes.nnz), (modes.row, place[modes.col])), (len(medium.laws), cells)) > 0
    ends = np.flatnonzero((touched[:, 1:] != touched[:, :-1]).sum(axis=0))
    counts = range(int(np.ceil(usual / _LEEWAY)), min(int(usual * _LEEWAY), cells) + 1)
    following = [count for count in counts if np.diff(partition.axis_labels(cells, count))[ends].all()]
    if not len(ends) or not following or usual in following:
        return usual
    return min(following, key=lambda count: (cells % count > 0, abs(np.log(count / usual))))
