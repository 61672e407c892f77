"""What a run returns in Python."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from stomsfem_fx.arrays import Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem import as_function
from stomsfem_fx.geometry import Mesh
from stomsfem_fx.interfaces import Estimate
from stomsfem_fx.io.meshes.in_memory import GatheredMesh
from stomsfem_fx.io.results.tables import outputs_table
from stomsfem_fx.parallel import Comm


def with_shared_fields(comm: Comm, estimate: Estimate) -> Estimate:
    """Collective. The estimate with the mean and standard deviation of u, from rank 0, on every rank."""
    if comm.size == 1:
        return estimate
    mean, std = comm.bcast((estimate.field_mean, estimate.field_std))
    return replace(estimate, field_mean=mean, field_std=std)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The statistics of a run. Printing it gives the table of outputs. None of its methods is collective."""

    summary: dict[str, Any]
    """The contents of summary.json."""
    estimate: Estimate
    """The statistics as arrays. Its table of samples is on rank 0 only."""
    columns: Sequence[str]
    """The outputs' names, as ``LOAD.OUTPUT``, in the order of those arrays."""
    mesh: Mesh
    """The fine mesh, at whose nodes the estimate's fields are given."""
    _own_mesh: GatheredMesh | None = None

    def mean_function(self, load: str | None = None, *, on_fine_mesh: bool = False) -> Any:
        """The mean of u as a new, linear `dolfinx.fem.Function`. ``load`` may be left out if there is one.

        If the case gave a DOLFINx mesh, the Function is on that mesh, with this rank's values and ghosts:
        it has the fine solution's value at each vertex, or NaN where ``mesh.active`` dropped the vertex.
        Otherwise, or with ``on_fine_mesh``, it is on a copy of the whole fine mesh on this rank.
        """
        return self._function(self.estimate.field_mean, load, "mean", on_fine_mesh)

    def std_function(self, load: str | None = None, *, on_fine_mesh: bool = False) -> Any:
        """The standard deviation of u, in the same form as `mean_function`."""
        return self._function(self.estimate.field_std, load, "std", on_fine_mesh)

    def _function(self, fields: Floats | None, load: str | None, name: str, on_fine_mesh: bool) -> Any:
        loads = list(self.summary["loads"])
        if fields is None:
            raise InputError(
                "this field was not computed: it needs results.fields, and a sampler that gives it"
            )
        if load not in loads and not (load is None and len(loads) == 1):
            raise InputError(f"name one of the loads: {', '.join(loads)}")
        make = as_function if on_fine_mesh or self._own_mesh is None else self._own_mesh.function
        function = make(self.mesh, fields[loads.index(load or loads[0])])
        function.name = f"{load or loads[0]}.{name}"
        return function

    def __repr__(self) -> str:
        return outputs_table(self.summary)
