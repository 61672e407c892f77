"""Groups from the arrays of cell data in XDMF and VTU files."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stomsfem_fx.io.meshes.elements import Groups, rows_by_tag
from stomsfem_fx.io.meshes.numbers import is_whole

# Parts of the names that meshers give to their region numbers, the likeliest first.
_USUAL = (
    "physical",
    "cellentityids",
    "name_to_read",
    "tag",
    "marker",
    "material",
    "region",
    "domain",
    ":ref",
)
_BOOKKEEPING = ("vtk", "gmsh:geometrical", "gmsh:dim_tags", "bulk_", "number_bulk")
# An array with more values than this numbers the cells, not regions.
_MOST_VALUES = 10_000


def tag_arrays(arrays: Mapping[str, NDArray[Any]]) -> list[str]:
    """The names of the arrays that hold group numbers, the likeliest first."""
    ranks = {}
    for name, values in arrays.items():
        usual = [word in name.lower() for word in _USUAL]
        if values.size != len(values) or name.startswith(_BOOKKEEPING) or not is_whole(values):
            continue
        if any(usual):
            ranks[name] = usual.index(True)
        elif len(np.unique(values)) <= _MOST_VALUES:
            ranks[name] = len(_USUAL) + (values.dtype.kind == "f")
    return sorted(ranks, key=ranks.__getitem__)


def groups_from(arrays: Mapping[str, NDArray[Any]], names: list[str], rows: NDArray[Any]) -> Groups:
    """The groups among these rows, by number from the first of ``names``.

    Where there are several arrays, each also gives its groups as ``NAME:NUMBER``.
    """
    groups: Groups = {}
    for name in (name for name in names if name in arrays):
        for tag, members in rows_by_tag(arrays[name][rows].ravel().astype(np.int64)).items():
            if name == names[0]:
                groups[tag] = members
            if len(names) > 1:
                groups[f"{name}:{tag}"] = members
    return groups
