"""Telling a mesh file's format, and reading it."""

from os import PathLike
from pathlib import Path

from stomsfem_fx.case.text import read_bytes, read_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.io.meshes.assemble import assemble
from stomsfem_fx.io.meshes.elements import RawMesh
from stomsfem_fx.io.meshes.gmsh import is_binary, read_gmsh
from stomsfem_fx.io.meshes.vtu import read_vtu
from stomsfem_fx.io.meshes.xdmf import read_xdmf

_HEAD_BYTES = 1 << 16
"""The format is told from the file's start. This leaves room for long comments before its mark."""
_INSTEAD = {
    ".geo": "this is a Gmsh script; mesh it first, with gmsh -2 or gmsh -3",
    ".h5": "give the .xdmf file that goes with this HDF5 file",
    ".pvd": "give one of the .vtu or .pvtu files that this collection lists",
}


def read_mesh(path: str | PathLike[str]) -> Mesh:
    """Read a Gmsh (2.2, 4.1), XDMF or VTU file, told apart by content. Every rank reads for itself."""
    try:
        return assemble(_read(Path(path)))
    except InputError as error:
        raise InputError(error.cause, "mesh.file", error.file or path) from None


def _read(path: Path) -> RawMesh:
    head = read_bytes(path, None, first=_HEAD_BYTES)
    plain = head.replace(b"\0", b"")  # so that UTF-16 shows too
    if is_binary(head):
        return read_gmsh(read_bytes(path, None))
    if b"$MeshFormat" in plain:
        return read_gmsh(read_text(path, None).encode())
    if b"<Xdmf" in plain:
        return read_xdmf(path)
    if b"<VTKFile" in plain and path.suffix.lower() != ".pvd":
        return read_vtu(path)
    if not head.strip():
        raise InputError("the file is empty")
    general = "this is not a Gmsh (2.2 or 4.1), XDMF or VTU mesh, or its start is damaged"
    raise InputError(_INSTEAD.get(path.suffix.lower(), f"{general}; meshio converts most other formats"))
