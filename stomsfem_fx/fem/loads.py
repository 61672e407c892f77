"""A case's loads and outputs, on the fine mesh."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stomsfem_fx.arrays import Floats, Ints, digest
from stomsfem_fx.case import Case, OutputSpec
from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.boundary import BoundaryData
from stomsfem_fx.fem.discretisation import Discretisation
from stomsfem_fx.fem.functional import Functional
from stomsfem_fx.fem.native.output_forms import form_functional
from stomsfem_fx.geometry import Mesh, Place, connected_parts, find_place, locate_point
from stomsfem_fx.geometry.contact import Contact, contacts
from stomsfem_fx.geometry.lost_fields import resolved_cell_values
from stomsfem_fx.parallel.reporting import log


@dataclass(frozen=True, eq=False)
class Output:
    """``functional(u) + flux_weights @ (rhs - A u)[dirichlet_nodes] + constant``; None stands for zero."""

    name: str
    """Its name in the case's ``outputs``."""
    functional: Functional | None = None
    """The part that is a weighted sum of values of u."""
    flux_weights: Floats | None = None
    """For a flux, the share of each Dirichlet node's residual that crosses the place."""
    constant: float = 0.0
    """For a flux, minus the given inflow through the place."""


@dataclass(frozen=True, eq=False)
class Load:
    """A source with boundary conditions on the fine mesh, and the outputs of its solution."""

    name: str
    """Its name in the case's ``loads``."""
    source: Floats
    """(cells,): the source in each cell."""
    rhs: Functional
    """The source and the Neumann data."""
    dirichlet_nodes: Ints
    """The sorted nodes at which u is given."""
    dirichlet_values: Floats
    """The value of u at each Dirichlet node."""
    dirichlet_places: Ints
    """For each Dirichlet node, the index of the entry that set it."""
    outputs: list[Output]
    """In the order of the case."""

    @property
    def datum(self) -> float:
        """The least Dirichlet value. Sizes of u are measured from it, so that no constant hides an error."""
        return float(self.dirichlet_values.min())


def build_loads(case: Case, fem: Discretisation) -> list[Load]:
    """Raises `InputError` for any load whose solution is not determined."""
    if not case.loads:
        raise InputError(
            "the case needs a load, such as [loads.default] with a source and dirichlet", "loads"
        )
    mesh = fem.mesh
    places: dict[str, Place] = {}

    def find(where: str, key: str) -> Place:
        if where not in places:
            places[where] = find_place(mesh, where, key)
        return places[where]

    functionals = {name: _functional(mesh, f"outputs.{name}", spec) for name, spec in case.outputs.items()}
    touching = contacts(mesh, parts := connected_parts(mesh))
    loads = []
    for name, spec in case.loads.items():
        boundary = BoundaryData(mesh, name, spec, find)
        _require_held(mesh, parts, touching, boundary.nodes, f"loads.{name}.dirichlet")
        source = resolved_cell_values(spec.source, mesh, f"loads.{name}.source", cure="use the load's wells")
        rhs = Functional(source if source.any() else None, *boundary.neumann_weights())
        outputs = [
            Output(label, functionals[label])
            if output.flux is None
            else Output(label, None, *boundary.flux(output.flux, f"outputs.{label}.flux"))
            for label, output in case.outputs.items()
        ]
        loads.append(Load(name, source, rhs, boundary.nodes, boundary.values, boundary.entries, outputs))
        _require_a_path(loads[-1], fem, parts, touching, [entry.on for entry in spec.dirichlet])
    if touching:
        log.warning("No flow passes between parts of the mesh. %s", _unfused(touching[0]))
    return loads


def group_by_dirichlet(loads: Sequence[Load]) -> list[list[int]]:
    """The indices of the loads that have the same Dirichlet nodes, and so the same matrix."""
    groups: dict[str, list[int]] = {}
    for index, load in enumerate(loads):
        groups.setdefault(digest(load.dirichlet_nodes.astype(np.int64)), []).append(index)
    return list(groups.values())


def _functional(mesh: Mesh, key: str, spec: OutputSpec) -> Functional | None:
    if spec.point is not None:
        cells, weights = locate_point(mesh, spec.point, f"{key}.point")
        order = np.argsort(cells)
        return Functional(None, cells[order], weights[order] / len(cells))
    if spec.integral is not None:
        return Functional(resolved_cell_values(spec.integral, mesh, f"{key}.integral"))
    if spec.form is not None:
        return form_functional(spec.form, mesh, f"{key}.form")
    return None


def _unfused(contact: Contact) -> str:
    return (
        f"Two parts touch from {position(contact.lower)} to {position(contact.upper)} but share no nodes "
        "there; fuse them before meshing, in Gmsh by BooleanFragments or Coherence."
    )


def _require_a_path(
    load: Load, fem: Discretisation, parts: Ints, touching: Sequence[Contact], places: Sequence[str]
) -> None:
    """Without sources, a flow of zero between parts that touch is surely not what was meant."""
    if not touching or load.rhs.vector(fem).any():
        return
    for contact in touching:
        one, other = (
            set(load.dirichlet_places[parts[load.dirichlet_nodes] == part]) for part in contact.parts
        )
        if len(one) == len(other) == 1 and one != other:
            first, second = (places[place] for place in sorted(one | other))
            cause = f"no path through the mesh joins the Dirichlet places {first!r} and {second!r}"
            raise InputError(f"{cause}. {_unfused(contact)}", f"loads.{load.name}.dirichlet")


def _require_held(
    mesh: Mesh, parts: Ints, touching: Sequence[Contact], dirichlet_nodes: Ints, key: str
) -> None:
    held = np.zeros(parts.max() + 1, dtype=bool)
    held[parts[dirichlet_nodes]] = True
    loose = np.flatnonzero(~held[parts])
    if len(loose):
        point = position(mesh.points[loose[0]])
        gaps = [f". {_unfused(contact)}" for contact in touching if not held[list(contact.parts)].all()]
        raise InputError(
            f"a part of the mesh is cut off from all Dirichlet data, so u is not determined on {len(loose)} "
            f"nodes, such as {point}; give it Dirichlet data or drop it with mesh.active{''.join(gaps[:1])}",
            key,
        )
