"""From a case's ``mesh`` table to the fine mesh."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from stomsfem_fx.arrays import Bools
from stomsfem_fx.case import MeshSpec
from stomsfem_fx.case.frame import coordinates_named
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.box import box_mesh, box_with_edges
from stomsfem_fx.geometry.fields import cell_values
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.refinement import refine
from stomsfem_fx.geometry.subset import keep_cells, split_pinches
from stomsfem_fx.io.meshes.coordinates import scaled, with_names
from stomsfem_fx.io.meshes.from_grid import mesh_of_file, with_spacings_of_files
from stomsfem_fx.io.meshes.in_memory import GatheredMesh
from stomsfem_fx.parallel.reporting import log


def build_mesh(spec: MeshSpec, named: Collection[str] = ()) -> Mesh:
    """Make or read the mesh, refine it, then drop inactive cells. Collective for a DOLFINx mesh.

    ``named`` are the coordinates that the case mentions, which shows what it calls those of a vertical plane.
    """
    mesh = with_names(scaled(_unrefined(spec), spec.scale), {*named, *coordinates_named(spec)})
    may_be_unfused, mesh = mesh.may_be_unfused and not spec.cracks, refine(mesh, spec.refine)
    if mesh.may_be_unfused != may_be_unfused:
        mesh = replace(mesh, may_be_unfused=may_be_unfused)
    if spec.active is not None:
        mesh = _active_part(mesh, cell_values(spec.active, mesh, "mesh.active") != 0)
    return mesh if mesh.counts else split_pinches(mesh)  # a box has pinches only beside dropped cells


def _active_part(mesh: Mesh, active: Bools) -> Mesh:
    if not active.any():
        raise InputError("is 0 in every cell, which leaves no mesh", "mesh.active")
    if active.all():
        return mesh
    log.info("%s of %s cells are active", f"{np.count_nonzero(active):,}", f"{len(active):,}")
    return keep_cells(mesh, active)


def _unrefined(spec: MeshSpec) -> Mesh:
    if spec.file is not None:
        return mesh_of_file(spec.file, spec.tags)
    if isinstance(spec.dolfinx, GatheredMesh):
        return spec.dolfinx.mesh
    if spec.dolfinx is not None:
        return GatheredMesh(spec.dolfinx, spec.names).mesh
    if spec.edges is not None:
        return box_with_edges([np.array(own) for own in spec.edges], spec.cell)
    assert spec.cells is not None
    return with_spacings_of_files(box_mesh(spec.cells, spec.size, spec.origin, spec.cell))
