"""The cells or facets over which one integral of a user's form runs."""

from typing import Any

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.case.messages import listed
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.facets import among
from stomsfem_fx.fem.native.source_mesh import SourceMesh
from stomsfem_fx.geometry.facets import set_keys
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.parallel import together

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
_ON_FACET = 1e-6
"""In reference coordinates: far above round-off, and below the size of any refined cell."""


class Subdomain:
    """An integral's measure and its number. Making one is collective.

    A number refers to the measure's ``subdomain_data``, or without that to a group of the case's mesh.
    """

    def __init__(self, integral: Any, source: SourceMesh, key: str) -> None:
        self.kind, self._number, self._key = integral.integral_type(), integral.subdomain_id(), key
        self._source = source
        if self.kind not in _MEASURES:
            raise InputError(f"has a {self.kind} integral; use {listed(_MEASURES.values())}", key)
        self._name = f"{_MEASURES[self.kind]}({self._number})"
        self.marks: Bools | None = None
        """(source cells, 1) for dx, else (source cells, facets of a cell)."""
        if self._number != "everywhere" and integral.subdomain_data() is not None:
            self.marks = source.gather(self._local_marks(integral.subdomain_data()))

    def _local_marks(self, data: Any) -> Bools:
        topology = self._source.mesh.topology
        dim = topology.dim
        if self.kind == "cell":
            own_dim, width = dim, 1
        else:
            own_dim, width = dim - 1, len(self._source.reference.facets)
        if isinstance(data, list):  # (number, entities) pairs; of a pair of cells, the "+" one is marked
            with together(self._source.mesh.comm):
                rows = np.concatenate([[], *(np.ravel(own) for tag, own in data if tag == self._number)])
                rows = rows.astype(np.int32).reshape(-1, 2 ** list(_MEASURES).index(self.kind))
                slots = rows[:, 0] * width + (rows[:, 1] if width > 1 else 0)
            return _on_all_ranks(topology.index_map(dim), width, slots).reshape(-1, width)
        if getattr(data, "dim", None) != own_dim or data.topology.index_map(dim) is not topology.index_map(
            dim
        ):
            wanted = f"MeshTags of dimension {own_dim} on the mesh of u"
            raise InputError(f"the subdomain_data of {self._name} must be {wanted}", self._key)
        topology.create_connectivity(dim, own_dim)
        tagged = _on_all_ranks(topology.index_map(own_dim), 1, data.find(self._number))
        return tagged[topology.connectivity(dim, own_dim).array].reshape(-1, width)

    def entities(self, mesh: Mesh, holders: Ints, corners: Floats) -> Ints:
        """Rows of (cell), (cell, facet) or ("+" cell, facet, "-" cell, facet) of the fine mesh.

        Its cell i has the reference coordinates ``corners[i]`` in the source cell ``holders[i]``.
        """
        if self.kind == "cell":
            rows = np.flatnonzero(self._chosen_cells(mesh, holders))[:, None]
        else:
            facets = mesh.cells[:, mesh.reference.facets].reshape(-1, mesh.reference.facets.shape[1])
            chosen = self._chosen_facets(mesh, facets, holders, corners)
            keys = set_keys(facets)
            order = np.lexsort((~chosen, keys))  # a facet's two sides follow each other, a chosen one first
            is_first = np.diff(keys[order], prepend=-1) != 0
            is_last = np.diff(keys[order], append=-1) != 0
            if self.kind == "exterior_facet":
                sides = order[is_first & is_last, None]
            else:
                sides = np.column_stack([order[~is_last], order[~is_first]])
            pairs = np.divmod(sides[chosen[sides[:, 0]]], len(mesh.reference.facets))
            rows = np.stack(pairs, axis=2).reshape(-1, 2 * sides.shape[1])
        if not len(rows) and self._number != "everywhere":
            what = self.kind.replace("_", " ")
            raise InputError(f"{self._name} is empty: no {what} of the active mesh has that tag", self._key)
        return rows

    def _chosen_cells(self, mesh: Mesh, holders: Ints) -> Bools:
        if self.marks is not None:
            return self.marks[holders, 0]
        if self._number == "everywhere":
            return np.ones(len(holders), dtype=bool)
        return np.isin(np.arange(len(holders)), self._group(mesh.cell_groups))

    def _chosen_facets(self, mesh: Mesh, facets: Ints, holders: Ints, corners: Floats) -> Bools:
        if self.marks is None and self._number == "everywhere":
            return np.ones(len(facets), dtype=bool)
        if self.marks is None:
            return among(facets, self._group(mesh.facet_groups))
        # A point is on a facet of the source cell if the shape functions of that facet add up to one there.
        reference, near = self._source.reference, np.flatnonzero(self.marks.any(axis=1)[holders])
        midpoints = corners[near][:, mesh.reference.facets].mean(axis=2)
        sums = reference.values(midpoints.reshape(-1, mesh.dim))[:, reference.facets].sum(axis=2)
        lies_on = sums.reshape(*midpoints.shape[:2], len(reference.facets)) > 1 - _ON_FACET
        chosen = np.zeros((len(holders), len(mesh.reference.facets)), dtype=bool)
        chosen[near] = (lies_on & self.marks[holders[near], None]).any(axis=2)
        return chosen.ravel()

    def _group(self, groups: dict[str, Ints]) -> Ints:
        if str(self._number) not in groups:
            cause = f"{self._name} has no subdomain_data, and the mesh has no such group"
            raise InputError(f"{cause}; it has {listed(groups)}", self._key)
        return groups[str(self._number)]


def _on_all_ranks(index_map: Any, width: int, slots: Ints) -> Bools:
    """Collective. Which local entries any rank has listed: a user may tag an entity on its owner only."""
    import dolfinx

    counts = dolfinx.la.vector(index_map, width)
    counts.array[slots] = 1
    counts.scatter_reverse(dolfinx.la.InsertMode.add)
    counts.scatter_forward()
    return counts.array > 0
