"""Telling a mesh file's format, and reading it."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from pathlib import Path

from stomsfem_fx.case.messages import naming
from stomsfem_fx.case.text import read_bytes, read_text
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.io.grids.reader import HEAD_BYTES
from stomsfem_fx.io.meshes.abaqus import read_abaqus
from stomsfem_fx.io.meshes.assemble import assemble
from stomsfem_fx.io.meshes.elements import RawMesh
from stomsfem_fx.io.meshes.exodus import read_exodus
from stomsfem_fx.io.meshes.gmsh import is_binary, read_gmsh
from stomsfem_fx.io.meshes.other_formats import FORMATS, read_other
from stomsfem_fx.io.meshes.tag_files import tag_elements, usual_tag_file
from stomsfem_fx.io.meshes.vtu import read_vtu
from stomsfem_fx.io.meshes.xdmf import read_xdmf
from stomsfem_fx.parallel.reporting import log

_EXODUS = (".e", ".exo", ".ex2", ".exii", ".g", ".gen")
_MARKS = {
    "vtk": rb"\A\W*# vtk DataFile",
    "ansys": rb'\A\s*\([012] ["\d][^$]*\(10 \(',
    "tecplot": rb"(?im)^[ \t]*ZONE\b[^*]{0,400}?\b(?:FEPOINT|FEBLOCK|ZONETYPE\s*=\s*FE)",
}
"""For formats whose suffix varies, or is shared with tables."""
_INSTEAD = {
    ".geo": "this is a Gmsh script; mesh it first, with gmsh -2 or gmsh -3",
    ".h5": "give the .xdmf file that goes with this HDF5 file",
    ".pvd": "give one of the .vtu or .pvtu files that this collection lists",
}


def read_mesh(path: str | PathLike[str], tags: Sequence[Path] | Path | None = None) -> Mesh:
    """Read a mesh file of any format. Every rank reads for itself.

    ``tags`` are further files with groups. By default, an XDMF file's are found by their name.
    """
    with naming("mesh.file", Path(path)):
        return tagged_mesh(read_raw(Path(path)), Path(path), tags)


def tagged_mesh(raw: RawMesh, path: Path, tags: Sequence[Path] | Path | None) -> Mesh:
    """`read_mesh` for a file that is parsed already."""
    return assemble(_with_tags(raw, path, tags))


def is_meant_as_mesh(path: Path) -> bool:
    """Whether `read_mesh` reads the file or knows why not. Any other may hold a grid."""
    with naming("mesh.file", path):
        head = read_bytes(path, None, first=HEAD_BYTES)
    is_usual = path.suffix.lower() in (*_INSTEAD, ".msh", ".xdmf", ".xmf", ".vtu", ".pvtu")
    return is_usual or not head.strip() or reader_for(path, head) is not None


def reader_for(path: Path, head: bytes) -> Callable[[Path], RawMesh] | None:
    """Formats are told by the file's first bytes where those show it, and otherwise by its suffix."""
    plain, suffix = head.replace(b"\0", b""), path.suffix.lower()  # so that UTF-16 shows too
    if is_binary(head):
        return lambda path: read_gmsh(read_bytes(path, None))
    if b"$MeshFormat" in plain:
        return lambda path: read_gmsh(read_text(path, None).encode())
    if b"<Xdmf" in plain:
        return read_xdmf
    if b"<VTKFile" in plain and suffix != ".pvd":
        return read_vtu
    if suffix in _EXODUS or (head.startswith(b"CDF") and b"num_el_blk" in head):
        return read_exodus
    if suffix == ".inp" and re.search(rb"(?im)^[^\w\n]{0,80}\*(heading|node|part|include|\*)", plain):
        return read_abaqus
    kind = next((kind for kind, mark in _MARKS.items() if re.search(mark, plain)), FORMATS.get(suffix))
    return None if kind is None else partial(read_other, kind=kind)


def read_raw(path: Path) -> RawMesh:
    """The elements and data of a mesh file, unchecked."""
    head = read_bytes(path, None, first=HEAD_BYTES)
    if not head.strip():
        raise InputError("the file is empty")
    if reader := reader_for(path, head):
        return reader(path)
    general = "this is not a Gmsh (2.2 or 4.1), XDMF, VTU or other known mesh, or its start is damaged"
    raise InputError(_INSTEAD.get(path.suffix.lower(), general))


def _with_tags(raw: RawMesh, path: Path, tags: Sequence[Path] | Path | None) -> RawMesh:
    dims = {block.dim for block in raw.elements if len(block.nodes)}
    if max(dims, default=0) < 2:
        return raw
    files = [tags] if isinstance(tags, Path) else tags
    if (
        files is None
        and len(dims) == 1
        and path.suffix.lower() == ".xdmf"
        and (usual := usual_tag_file(path))
    ):
        try:
            more = tag_elements(raw, read_raw(usual), usual.stem)
        except InputError as error:
            log.warning("%s is not read as tags of the mesh: %s", usual, error.cause)
        else:
            log.info("facet groups are read from %s", usual)
            return raw._replace(elements=raw.elements + [block for block in more if block.dim not in dims])
    for file in files or ():
        with naming("mesh.tags", file):
            raw = raw._replace(elements=raw.elements + tag_elements(raw, read_raw(file), file.stem))
    return raw
