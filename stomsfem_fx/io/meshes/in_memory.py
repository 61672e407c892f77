"""A DOLFINx mesh and its tags, gathered from all its ranks."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats, Ints, digest
from stomsfem_fx.case.messages import listed
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.reference import REFERENCE
from stomsfem_fx.io.meshes.assemble import assemble
from stomsfem_fx.io.meshes.elements import SHAPES, Elements, RawMesh, rows_by_tag, swap_corner_order
from stomsfem_fx.limits import check_cell_count

_KEY = "mesh.dolfinx"


class GatheredMesh:
    """The case's ``mesh.dolfinx`` as a whole mesh, with the way back. Making one is collective."""

    def __init__(self, given: Any, names: Mapping[str, int]) -> None:
        import dolfinx

        parts = given if isinstance(given, tuple | list) else (given,)
        if not parts:
            raise InputError("needs a DOLFINx mesh, or (mesh, cell tags, facet tags)", _KEY)
        own, (cell_tags, facet_tags) = parts[0], (*parts, None, None)[1:3]
        self.dolfinx = own
        """The user's mesh."""
        self.mesh = from_dolfinx(own, cell_tags, facet_tags, names)
        """The same as plain arrays, before ``refine`` and ``active``."""
        # Making a Function is collective and copying one is not, so one is made here for `function`.
        space = dolfinx.fem.functionspace(own, ("Lagrange", 1))
        self._template = dolfinx.fem.Function(space, dtype=own.geometry.x.dtype)
        dofs = space.dofmap.list
        inputs = np.empty(len(self._template.x.array), dtype=np.int64)
        inputs[dofs] = np.asarray(own.geometry.input_global_indices)[
            own.geometry.dofmaps[0][:, : dofs.shape[1]]
        ]
        self._node_of_dof = np.searchsorted(np.unique(_gather(own, inputs)), inputs)

    def fingerprint(self) -> str:
        """A hash of the nodes and cells."""
        return digest(self.mesh.points, self.mesh.cells)

    def function(self, fine: Mesh, values: Floats) -> Any:
        """Values at the fine mesh's nodes as a linear Function on the user's mesh. Not collective.

        Refinement keeps the numbers of the old nodes. A node that ``active`` has dropped gets NaN, and one
        that was split gets the mean of its copies.
        """
        nodes = np.arange(len(values)) if fine.active_nodes is None else fine.active_nodes
        is_old = nodes < len(self.mesh.points)
        copies = np.bincount(nodes[is_old], minlength=len(self.mesh.points))
        sums = np.bincount(nodes[is_old], values[is_old], len(copies))
        at_vertices = sums / np.where(copies, copies, np.nan)
        function = self._template.copy()
        function.x.array[:] = at_vertices[self._node_of_dof]
        return function


def from_dolfinx(
    mesh: Any, cell_tags: Any = None, facet_tags: Any = None, names: Mapping[str, int] | None = None
) -> Mesh:
    """Collective on the mesh's communicator; every rank gets the whole mesh.

    Cells and nodes come in the order in which DOLFINx was given them (``original_cell_index`` and
    ``input_global_indices``), which does not depend on the number of ranks. ``names`` names tags.
    """
    if not all(hasattr(mesh, name) for name in ("comm", "topology", "geometry")):
        raise InputError(f"needs a DOLFINx mesh, not a {type(mesh).__name__}", _KEY)
    shape, dim = mesh.topology.cell_type.name, mesh.topology.dim
    if dim < 2 or shape not in REFERENCE:
        raise InputError(f"needs triangles, quadrilaterals, tetrahedra or hexahedra, not {shape} cells", _KEY)
    check_cell_count(mesh.topology.index_map(dim).size_global, _KEY)
    for tags, wanted, what in ((cell_tags, dim, "cell"), (facet_tags, dim - 1, "facet")):
        if tags is not None and getattr(tags, "dim", None) != wanted:
            raise InputError(f"the {what} tags must be MeshTags of dimension {wanted}", _KEY)

    owned = mesh.geometry.index_map().size_local
    order = np.argsort(_gather(mesh, np.asarray(mesh.geometry.input_global_indices)[:owned]), kind="stable")
    points, node_number = _gather(mesh, mesh.geometry.x[:owned])[order].astype(float), np.argsort(order)

    count = mesh.topology.index_map(dim).size_local
    cells = node_number[_entity_nodes(mesh, dim, np.arange(count, dtype=np.int32))]
    try:
        cells = cells[np.argsort(_gather(mesh, np.asarray(mesh.topology.original_cell_index)[:count]))]
    except RuntimeError:  # a submesh has no original order
        cells = cells[np.lexsort(cells.T)]
    elements = [Elements(shape, swap_corner_order(shape, cells))]
    for tags, kind in ((cell_tags, shape), (facet_tags, REFERENCE[shape].facet_type)):
        if tags is not None:
            nodes = node_number[_entity_nodes(mesh, tags.dim, np.array(tags.indices))]
            values = _gather(mesh, np.asarray(tags.values)).astype(np.int64)
            elements.append(Elements(kind, swap_corner_order(kind, nodes), rows_by_tag(values)))
    return assemble(RawMesh(points, elements, _named(elements, names or {})))


def _gather(mesh: Any, local: Any) -> Any:
    return np.concatenate(mesh.comm.allgather(np.array(local)))


def _entity_nodes(mesh: Any, dim: int, entities: Ints) -> Ints:
    """The global geometry nodes of every rank's entities."""
    from dolfinx.mesh import entities_to_geometry

    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    mesh.topology.create_connectivity(mesh.topology.dim, dim)
    local = entities_to_geometry(mesh, dim, entities)
    numbers = mesh.geometry.index_map().local_to_global(local.ravel())
    return _gather(mesh, numbers.reshape(local.shape))


def _named(elements: list[Elements], names: Mapping[str, int]) -> dict[str, list[tuple[int, int]]]:
    present = [(SHAPES[block.shape].dim, int(tag)) for block in elements for tag in block.groups]
    named = {name: [entry for entry in present if entry[1] == tag] for name, tag in names.items()}
    for name, entries in named.items():
        if not entries:
            known = listed(sorted({tag for _, tag in present}))
            cause = f"no cell or facet has the tag {names[name]}; the tags are {known}"
            raise InputError(cause, f"mesh.names.{name}")
    return named
