"""Groups that lie in files of their own, as FEniCS's facet tags and OpenGeoSys's boundary meshes do."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from stomsfem_fx.case.messages import position
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.meshes.elements import Elements, RawMesh

_SAME_POINT = 1e-6
"""Of the mesh's extent, since one of the files may be in single precision."""
_ENDINGS = (
    "facets",
    "facet",
    "facet_tags",
    "facet_region",
    "facet_markers",
    "boundaries",
    "boundary",
    "mf",
    "mt",
)
_BESIDE_A_PLAIN_MESH = ("facet_mesh", "facets", "facet_tags", "boundaries", "mf", "mt")


def usual_tag_file(path: Path) -> Path | None:
    """The XDMF file beside this one that has a name which FEniCS users give to its facet tags."""
    stem = re.sub(r"[_-]?(mesh|domains?|cells|volume)$", "", path.stem)
    names = [
        f"{start}{joint}{end}" for start in (path.stem, stem) if start for joint in "_-" for end in _ENDINGS
    ]
    names += [f"facet_{path.stem}", *(() if stem else _BESIDE_A_PLAIN_MESH)]
    return next((file for name in names if (file := path.with_stem(name)).is_file()), None)


def tag_elements(mesh: RawMesh, tags: RawMesh, name: str) -> list[Elements]:
    """The elements of ``tags`` on the nodes of ``mesh``. A file of facets is also a group ``name``."""
    from scipy.spatial import KDTree

    own, other = (np.pad(raw.points, [(0, 0), (0, 3 - raw.points.shape[1])]) for raw in (mesh, tags))
    dim = max(block.dim for block in mesh.elements)
    blocks = [block for block in tags.elements if block.dim == dim - 1 or (block.dim == dim and block.groups)]
    if not blocks:
        raise InputError("the file has no facets, and no tagged cells")
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))
    if not (np.isfinite(own).all() and np.isfinite(other).all()) or used[0] < 0 or used[-1] >= len(other):
        raise InputError("its elements use nodes that it does not hold, or that are not finite")
    number = np.arange(len(other))
    if not np.array_equal(own, other):
        corners = np.unique(
            np.concatenate([block.nodes.ravel() for block in mesh.elements if block.dim == dim])
        )
        distances, nearest = KDTree(own[corners]).query(other[used])
        if distances.max() > _SAME_POINT * np.ptp(own, axis=0).max():
            raise InputError(
                f"its node at {position(other[used[distances.argmax()]])} is not one of the mesh"
            )
        number[used] = corners[nearest]
    has_cells = any(block.dim == dim for block in tags.elements)
    whole_file = [{} if has_cells else {name: np.arange(len(block.nodes))} for block in blocks]
    return [
        replace(block, nodes=number[block.nodes], groups=block.groups | more)
        for block, more in zip(blocks, whole_file, strict=True)
    ]
