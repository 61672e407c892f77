"""What the Dirichlet nodes leave unknown."""

from functools import cached_property

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.geometry.facets import cells_touching
from stomsfem_fx.linalg.ordering import grid_dissection


class Constraints:
    """At a Dirichlet node u is given. In a periodic cell, one that repeats a free node is *tied* to it.

    The value of a tied node is how much higher u is there than at the node that it repeats. Its residual is
    the flow through the periodic side, as that of any other Dirichlet node is the flow out of the domain.
    """

    def __init__(self, fem: Discretisation, dirichlet_nodes: Ints) -> None:
        self._fem = fem
        self.nodes = nodes = np.asarray(dirichlet_nodes, dtype=int)
        """The Dirichlet nodes."""
        self._is_held = numbering(nodes, len(fem.points)) >= 0
        originals = np.arange(len(fem.points))
        if fem.couplings and fem.couplings.originals is not None:
            originals[: len(fem.mesh.points)] = fem.couplings.originals
        self.is_tied = ~self._is_held[originals[nodes]]
        """For each Dirichlet node, whether it is tied."""
        self.tied = nodes[self.is_tied]
        """The tied nodes."""
        self.originals: Ints = originals[self.tied]
        """The free node that each tied one repeats."""
        self.unity = fem.unity[nodes] * ~self.is_tied
        """The Dirichlet values of the function u = 1. They are 0 where a value is a difference of u."""

    def midrange(self, values: Floats) -> Floats:
        """The constant that is nearest to Dirichlet values of shape (..., nodes), with shape (..., 1).

        A solver takes it out of the data, so that its error follows the variation of u and not its size.
        """
        own = np.asarray(values)[..., self.unity > 0]
        return (own.min(axis=-1, keepdims=True) + own.max(axis=-1, keepdims=True)) / 2

    def impose(self, values: Floats, u: Floats) -> None:
        """Make u of shape (..., all nodes) meet these Dirichlet values."""
        u[..., self.nodes] = values
        u[..., self.tied] += u[..., self.originals]

    def values_of(self, function: Floats) -> Floats:
        """The Dirichlet values that a function of shape (..., all nodes) meets."""
        values = function[..., self.nodes]
        values[..., self.is_tied] -= function[..., self.originals]
        return values

    @cached_property
    def cells(self) -> Ints:
        """The cells that have a Dirichlet node among their vertices."""
        return cells_touching(self._fem.mesh.cells, self._is_held)

    @cached_property
    def free(self) -> Ints:
        """The sorted nodes that are not Dirichlet nodes."""
        return np.flatnonzero(~self._is_held).astype(np.int32)

    def numbering(self, unknowns: Ints) -> Ints:
        """Each node's position among these free nodes, or -1. A tied node has that of its original."""
        numbers = numbering(unknowns, len(self._is_held))
        numbers[self.tied] = numbers[self.originals]
        return numbers

    def elimination_order(self, unknowns: Ints) -> Ints | None:
        """Nested dissection by planes for these nodes of a box. Other meshes need a graph search: None."""
        mesh = self._fem.mesh
        is_last = (unknowns >= len(mesh.points)) | np.isin(
            unknowns, self.originals
        )  # they reach across planes
        first = np.flatnonzero(~is_last)
        if not (mesh.counts and len(first)):
            return None
        order = grid_dissection(np.rint(mesh.in_cell_units(mesh.points[unknowns[first]])).astype(np.int32))
        return np.concatenate([first[order], np.flatnonzero(is_last)], dtype=order.dtype)


def numbering(nodes: Ints, count: int) -> Ints:
    """Each of ``count`` nodes' position in ``nodes``, or -1."""
    positions = np.full(count, -1, dtype=np.int32)
    positions[nodes] = np.arange(len(nodes), dtype=np.int32)
    return positions
