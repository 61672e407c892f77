"""Meshes with their groups, places and points in them, and their division into blocks."""

from stomsfem_fx.compat import moved_from
from stomsfem_fx.geometry.blocking import build_blocks
from stomsfem_fx.geometry.blocks import Blocks
from stomsfem_fx.geometry.box import box_mesh
from stomsfem_fx.geometry.coarse import CoarseMesh
from stomsfem_fx.geometry.facets import outer_facets
from stomsfem_fx.geometry.hats import tensor_hats
from stomsfem_fx.geometry.locate import locate_point
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.places import Place, find_place
from stomsfem_fx.geometry.refinement import refine
from stomsfem_fx.geometry.topology import connected_parts

__all__ = [
    "Blocks",
    "CoarseMesh",
    "Mesh",
    "Place",
    "box_mesh",
    "build_blocks",
    "connected_parts",
    "find_place",
    "locate_point",
    "outer_facets",
    "refine",
    "tensor_hats",
]
__all__ += ["build_mesh", "from_dolfinx", "read_mesh"]
__getattr__ = moved_from(__name__)
