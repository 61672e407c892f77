"""What a run returns in Python."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem import as_function
from stomsfem_fx.geometry import Mesh
from stomsfem_fx.interfaces import Estimate
from stomsfem_fx.io.results.tables import outputs_table


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Printing it gives the table of outputs. Samples and fields are on rank 0."""

    summary: dict[str, Any]
    """The contents of summary.json."""
    estimate: Estimate
    columns: Sequence[str]
    mesh: Mesh

    def mean_function(self, load: str | None = None) -> Any:
        """The mean of u as a DOLFINx Function on this rank. ``load`` may be left out if there is one."""
        return self._function(self.estimate.field_mean, load)

    def std_function(self, load: str | None = None) -> Any:
        """The standard deviation of u, likewise."""
        return self._function(self.estimate.field_std, load)

    def _function(self, fields: Floats | None, load: str | None) -> Any:
        loads = list(self.summary["loads"])
        if fields is None:
            raise InputError("this field was not computed: it needs results.fields, and is kept on rank 0")
        if load not in loads and not (load is None and len(loads) == 1):
            raise InputError(f"name one of the loads: {', '.join(loads)}")
        return as_function(self.mesh, fields[0 if load is None else loads.index(load)])

    def __repr__(self) -> str:
        return outputs_table(self.summary)
