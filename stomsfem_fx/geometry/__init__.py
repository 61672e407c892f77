"""Meshes with their groups, places and points in them, and their division into blocks."""

from stomsfem_fx.geometry.blocking import build_blocks
from stomsfem_fx.geometry.blocks import Blocks
from stomsfem_fx.geometry.box import box_mesh
from stomsfem_fx.geometry.build import build_mesh
from stomsfem_fx.geometry.coarse import CoarseMesh
from stomsfem_fx.geometry.hats import tensor_hats
from stomsfem_fx.geometry.locate import locate_point
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.places import Place, find_place
from stomsfem_fx.geometry.readers import read_mesh
from stomsfem_fx.geometry.readers.in_memory import from_dolfinx
from stomsfem_fx.geometry.refinement import refine
from stomsfem_fx.geometry.topology import connected_parts, outer_facets

__all__ = [
    "Blocks",
    "CoarseMesh",
    "Mesh",
    "Place",
    "box_mesh",
    "build_blocks",
    "build_mesh",
    "connected_parts",
    "find_place",
    "from_dolfinx",
    "locate_point",
    "outer_facets",
    "read_mesh",
    "refine",
    "tensor_hats",
]
