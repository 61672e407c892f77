"""What a report shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.interfaces import Estimate


@dataclass(frozen=True, eq=False)
class ReportData:
    """Any part may be missing; the page then leaves out what needs it."""

    title: str = "Results"
    mesh: Mesh | None = None
    labels: Ints | None = None
    """The block of each cell."""
    local_dimensions: Ints | Sequence[int] | None = None
    """The number of variables of each block."""
    kappa_draw: Floats | None = None
    """(cells,), like the mean and the standard deviation."""
    kappa_mean: Floats | None = None
    kappa_std: Floats | None = None
    medium_note: str = ""
    """A sentence on how those three were found."""
    load_names: Sequence[str] = ()
    columns: Sequence[str] = ()
    estimate: Estimate | None = None
    summary: Mapping[str, Any] | None = None
    """The contents of summary.json."""
    check: Mapping[str, Any] | None = None
    """The contents of check.json."""
