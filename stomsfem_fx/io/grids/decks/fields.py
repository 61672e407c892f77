"""An array of a reservoir as a field: what the simulator makes of it, and where its values lie."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.decks import permeability
from stomsfem_fx.io.grids.decks.grid import ReservoirGrid
from stomsfem_fx.io.grids.decks.reservoir import LENGTH_UNITS
from stomsfem_fx.io.grids.reader import UNKNOWN_SIDES, CellGrid, MeshData, Request

_INACTIVE = "of an inactive cell; see ACTNUM"


def simulated_field(
    grid: ReservoirGrid, name: str, values: Floats, source: str, request: Request
) -> CellGrid | MeshData:
    """With no values in inactive cells, and for a permeability with NTG and the multipliers."""
    reservoir, active, factors = grid.reservoir, grid.active, {}
    if name == "NTG" and request.key.startswith("medium.") and request.all_keywords & {"PERMX", "PERMY"}:
        raise InputError("PERMX and PERMY are read with NTG in them, so the case would count it twice")
    if permeability.may_be_permeability(name):
        factors = permeability.factors(reservoir, name, grid.joined, _served(grid, request))
    values = np.prod([values, *factors.values()], axis=0)
    values = active.astype(float) if name == "ACTNUM" else np.where(active, values, np.nan)
    field = _in_space(grid, values, f"{source}, {' x '.join([name, *factors])}", request)
    # Only now are the faces of neighbours known to meet.
    if grid.corners is not None and permeability.may_be_permeability(name):
        permeability.check_transmissibilities(reservoir, active, grid.corners)
    if isinstance(field, CellGrid):
        return field if active.all() or name == "ACTNUM" else replace(field, no_data=_INACTIVE)
    assert grid.corners is not None
    permeability.check_directions(reservoir, name, active, grid.corners)
    if request.default and not _overlaps(request, list(field.mesh.bounds.T)):
        raise InputError("the grid is not rectilinear and lies away from the box; use it as mesh.file")
    return field


def raw_field(
    grid: ReservoirGrid, name: str, values: Floats, source: str, request: Request
) -> CellGrid | MeshData:
    """The array alone. It lies by its indices where the geometry gives no mesh, or does not fit the box."""
    with suppress(InputError):
        if grid.edges is not None or request.default is None:
            return _in_space(grid, values, f"{source}, raw {name}", request)
    reading = f"{source}, raw {name}, with I, J and K along x, y and z and the geometry ignored"
    return _resized(CellGrid(values, reading), request)


def _served(grid: ReservoirGrid, request: Request) -> set[str]:
    """The permeabilities that the case reads, or has no use for, as PERMZ in one layer."""
    is_one_layer = len(request.bounds or ()) == 2 and min(grid.shape) > 1
    return set(request.all_keywords or permeability.DIRECTED) | ({"PERMZ"} if is_one_layer else set())


def _in_space(grid: ReservoirGrid, values: Floats, what: str, request: Request) -> CellGrid | MeshData:
    reservoir = grid.reservoir
    length = reservoir.grid_unit or LENGTH_UNITS.get(reservoir.units or "")
    units = f"{length.lower()} and mD left as they are" if length else "units left as they are"
    if grid.corners is None:
        reading = ", ".join([what, "I fastest, layer 1 at the lowest z, which is depth", units])
        return _resized(CellGrid(values, reading), request)
    remarks = ["z is depth", units, *sorted(reservoir.notes)]
    if grid.edges is None:
        return MeshData(grid.hexahedra, values[grid.active], ", ".join([what, "on hexahedra", *remarks]))
    falling = [
        f"{xyz} falls with {ijk}"
        for xyz, ijk, own in zip("xy", "IJ", grid.edges, strict=False)
        if own[0] > own[-1]
    ]
    first = f"layer 1 at the {'highest' if grid.edges[2][0] > grid.edges[2][-1] else 'lowest'} z"
    values, edges = grid.rising(values)
    # A mesh that is nowhere near the grid can only be meant to stand for all of it.
    is_placed = "COORD" in reservoir.geometry and _overlaps(request, edges)
    return _resized(CellGrid(values, ", ".join([what, *falling, first, *remarks]), edges, is_placed), request)


def _overlaps(request: Request, edges: list[Floats]) -> bool:
    pairs = zip(request.bounds or (), edges, strict=False)
    return all(lower < own[-1] and own[0] < upper for (lower, upper), own in pairs)


def _resized(field: CellGrid, request: Request) -> CellGrid:
    """The key ``cells`` may leave out or move the axes that have one cell."""
    counts, own = (*(request.cells or ()), 1)[:3], field.values.shape[::-1]
    if not request.cells or counts == own or np.prod(counts) != field.values.size:
        return field
    divided = iter([sides for sides, count in zip(field.edges or (), own, strict=False) if count > 1])
    edges = field.edges and [next(divided) if count > 1 else UNKNOWN_SIDES for count in counts]
    return replace(field, values=field.values.reshape(counts[::-1]), edges=edges, is_placed=False)
