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
from stomsfem_fx.io.meshes.in_memory import from_dolfinx
from stomsfem_fx.io.meshes.read import read_mesh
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
    return keep_cells(replace(mesh, bounding_box=mesh.bounds), active != 0)


def _unrefined(spec: MeshSpec) -> Mesh:
    if spec.file is not None:
        return read_mesh(spec.file)
    if spec.dolfinx is not None:
        parts = spec.dolfinx if isinstance(spec.dolfinx, tuple | list) else (spec.dolfinx,)
        if not parts:
            raise InputError("needs a DOLFINx mesh, or (mesh, cell tags, facet tags)", "mesh.dolfinx")
        mesh, cell_tags, facet_tags = (*parts, None, None)[:3]
        return from_dolfinx(mesh, cell_tags, facet_tags, spec.names)
    assert spec.cells is not None
    return box_mesh(spec.cells, spec.size, spec.origin, spec.cell)
