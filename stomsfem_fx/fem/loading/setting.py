"""What all the loads of a case have in common."""

import numpy as np

from stomsfem_fx.arrays import Bools, Floats, Ints
from stomsfem_fx.case import Case
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.facets import among
from stomsfem_fx.geometry import Place, connected_parts, find_place
from stomsfem_fx.geometry.contact import contacts
from stomsfem_fx.geometry.lost_fields import resolved_cell_values
from stomsfem_fx.geometry.periodic import find_seams, originals


class LoadSetting:
    """The mesh with its places, parts and periodic sides, and the reaction."""

    def __init__(self, case: Case, fem: Discretisation) -> None:
        self.fem, self.mesh = fem, fem.mesh
        self.seams = find_seams(self.mesh, case.equation.periodic)
        self.originals = originals(len(self.mesh.points), self.seams)
        self.parts = connected_parts(self.mesh)
        self.contacts = contacts(self.mesh, self.parts)
        self.reaction = resolved_cell_values(case.equation.reaction, self.mesh, "equation.reaction")
        require_not_negative(self.reaction, self.mesh.points, self.mesh.cells, "equation.reaction")
        self.places: dict[str, Place] = {}
        """Those that the loads and outputs have named so far."""

    def place(self, where: str, key: str) -> Place:
        if where not in self.places:
            self.places[where] = find_place(self.mesh, where, key)
        return self.places[where]

    def without_seams(self, where: str, key: str) -> Place:
        """For a boundary condition. Periodic sides are not boundary, so ``boundary`` means the rest."""
        place, is_seam = self.place(where, key), self.is_seam(self.place(where, key).facets)
        if not is_seam.any():
            return place
        if is_seam.all():
            raise InputError(
                "lies on periodic sides, which take no other condition; see equation.periodic", key
            )
        return part_of(place, ~is_seam)

    def is_seam(self, facets: Ints) -> Bools:
        found = np.zeros(len(facets), bool)
        for seam in self.seams:
            found |= among(facets, np.concatenate(seam.facets))
        return found


def part_of(place: Place, kept: Bools) -> Place:
    """Some of a place's facets, with their nodes and those that lie on no facet."""
    nodes = np.union1d(np.setdiff1d(place.nodes, place.facets), place.facets[kept])
    return Place(nodes, place.facets[kept], place.facet_cells[kept], place.exterior[kept])


def require_not_negative(values: Floats, points: Floats, elements: Ints, key: str) -> None:
    """``values`` belong to the cells or facets whose nodes are ``elements``."""
    if values.min(initial=0) < 0:
        where = position(points[elements[values.argmin()]].mean(axis=0))
        raise InputError(f"must not be negative, but is {values.min():g} near {where}", key)
