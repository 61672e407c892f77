"""From a case's ``mesh`` table to the fine mesh."""

from dataclasses import replace

import numpy as np

from stomsfem_fx.case import MeshSpec
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.box import box_mesh
from stomsfem_fx.geometry.fields import cell_values
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.refinement import refine
from stomsfem_fx.geometry.subset import keep_cells
from stomsfem_fx.io.meshes.from_grid import mesh_of_file, with_spacings_of_files
from stomsfem_fx.io.meshes.in_memory import GatheredMesh
from stomsfem_fx.parallel.reporting import log


def build_mesh(spec: MeshSpec) -> Mesh:
    """Make or read the mesh, refine it, then drop inactive cells. Collective for a DOLFINx mesh."""
    mesh = refine(_unrefined(spec), spec.refine)
    if spec.active is None:
        return mesh
    active = cell_values(spec.active, mesh, "mesh.active")
    if not active.any():
        raise InputError("is 0 in every cell, which leaves no mesh", "mesh.active")
    if active.all():
        return mesh
    log.info("%s of %s cells are active", f"{np.count_nonzero(active):,}", f"{len(active):,}")
    used = np.zeros(len(mesh.points), dtype=bool)
    used[mesh.cells[active != 0]] = True
    return keep_cells(replace(mesh, bounding_box=mesh.bounds, active_nodes=np.flatnonzero(used)), active != 0)


def _unrefined(spec: MeshSpec) -> Mesh:
    if spec.file is not None:
        return mesh_of_file(spec.file)
    if isinstance(spec.dolfinx, GatheredMesh):
        return spec.dolfinx.mesh
    if spec.dolfinx is not None:
        return GatheredMesh(spec.dolfinx, spec.names).mesh
    assert spec.cells is not None
    return with_spacings_of_files(box_mesh(spec.cells, spec.size, spec.origin, spec.cell))
