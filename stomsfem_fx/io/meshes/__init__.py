"""Meshes from files, from DOLFINx and from a case's ``mesh`` table."""

from stomsfem_fx.io.meshes.build import build_mesh
from stomsfem_fx.io.meshes.in_memory import from_dolfinx
from stomsfem_fx.io.meshes.read import read_mesh

__all__ = ["build_mesh", "from_dolfinx", "read_mesh"]
