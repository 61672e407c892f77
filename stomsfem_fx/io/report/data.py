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
    """The page's heading."""
    mesh: Mesh | None = None
    """The fine mesh, which the maps need."""
    labels: Ints | None = None
    """The block of each cell."""
    local_dimensions: Ints | Sequence[int] | None = None
    """The number of variables of each block."""
    kappa_draw: Floats | None = None
    """(cells,), like the mean and the standard deviation."""
    kappa_mean: Floats | None = None
    """The mean of kappa in each cell."""
    kappa_std: Floats | None = None
    """The standard deviation of kappa in each cell."""
    medium_note: str = ""
    """A sentence on how those three were found."""
    load_names: Sequence[str] = ()
    """In the order of the estimate's fields."""
    columns: Sequence[str] = ()
    """The outputs' names, in the order of the estimate's arrays."""
    estimate: Estimate | None = None
    """The statistics of the run."""
    summary: Mapping[str, Any] | None = None
    """The contents of summary.json."""
    check: Mapping[str, Any] | None = None
    """The contents of check.json."""
    wells: Sequence[Sequence[Sequence[float]]] = ()
    """For each load, the x and y of its wells."""
