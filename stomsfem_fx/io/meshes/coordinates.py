"""The unit of a mesh's coordinates, and their names."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.parallel.reporting import log

_WIDEST_SCALE = 1e30
"""Volumes and their squares stay within floating point's range for extents between this and its inverse."""


def scaled(mesh: Mesh, factor: float) -> Mesh:
    """The mesh with its coordinates multiplied."""
    if factor == 1:
        return mesh
    extent = factor * float(np.ptp(mesh.bounds, axis=0).max())
    if not 1 / _WIDEST_SCALE < extent < _WIDEST_SCALE:
        raise InputError(f"would make the mesh {extent:g} wide", "mesh.scale")
    frame = mesh.frame._replace(level=mesh.frame.level * factor)
    return replace(mesh, points=mesh.points * factor, bounding_box=mesh.bounds * factor, frame=frame)


def with_names(mesh: Mesh, named: Collection[str]) -> Mesh:
    """A case may call a vertical plane's coordinates x and y. It then names the flat one, and never z."""
    names, flat, level = mesh.frame
    if mesh.dim == 3:
        return mesh
    if flat == 2:
        if "z" in named:
            log.warning("the mesh is 2D, with the coordinates x and y, so z is %g everywhere", level)
        return mesh
    if "z" not in named and "xy"[flat] in named:
        log.warning("the mesh is flat in %s; its %s and %s are called x and y", "xy"[flat], *names)
        return replace(mesh, frame=mesh.frame._replace(names="xy"))
    if set(named) == {"y"}:
        log.warning("the mesh is flat in x; y is the file's y, its first coordinate, and the second is z")
    return mesh
