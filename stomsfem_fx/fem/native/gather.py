"""Replacing the DOLFINx objects of a case by copies that every rank holds whole."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pydantic import BaseModel

from stomsfem_fx.arrays import digest
from stomsfem_fx.case import Case, Condition
from stomsfem_fx.case.messages import dotted
from stomsfem_fx.case.spec import is_ufl
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.native.fields import UflField, gather_field
from stomsfem_fx.fem.native.output_forms import GatheredForm
from stomsfem_fx.fem.native.source_mesh import SourceMesh
from stomsfem_fx.io.meshes.in_memory import GatheredMesh
from stomsfem_fx.parallel import Comm, together
from stomsfem_fx.parallel.reporting import log

_CURE = "pass the dolfinx.fem.Function itself, not its x.array"


def gather_case(comm: Comm, case: Case) -> Case:
    """The case with its mesh, fields and forms from DOLFINx gathered, so that reading it is not collective.

    It is collective on ``comm`` and on the communicator of each DOLFINx mesh in the case, and raises
    any `InputError` on all ranks.
    """
    given = sorted(case.model_fields_set - case.tables().keys())  # a method's options are its own affair
    tables = {name: getattr(case, name) for name in given}
    return case.model_copy(update=_Gatherer(comm, case).visit(tables, ""))


class _Gatherer:
    def __init__(self, comm: Comm, case: Case) -> None:
        self._comm, self._spec = comm, case.mesh
        self._sources: dict[Any, SourceMesh] = {}
        self._own = self._spec.dolfinx
        if self._own is not None and not isinstance(self._own, GatheredMesh):
            self._own = self._agreed(lambda: GatheredMesh(self._own, self._spec.names), "mesh.dolfinx")

    def visit(self, value: Any, key: str) -> Any:
        """A table, list or field of the case, with all that it holds gathered. Ranks go in the same order."""
        if key == "mesh.dolfinx":
            return self._own
        if is_ufl(value):
            return self._agreed(lambda: self._field(value, key), key)
        if isinstance(value, np.ndarray) and self._own is not None:
            self._check_array(value, key)
        if isinstance(value, Condition):
            return Condition(**self.visit(value._asdict(), key))
        if isinstance(value, list):
            return [self.visit(item, f"{key}[{index}]") for index, item in enumerate(value)]
        if isinstance(value, dict):
            return {name: self.visit(item, dotted(key, name)) for name, item in value.items()}
        if isinstance(value, BaseModel):
            parts = self.visit({name: getattr(value, name) for name in sorted(value.model_fields_set)}, key)
            if callable(make := parts.get("form")) and self._own is not None:
                parts["form"] = self._form(make, f"{key}.form")
            return value.model_copy(update=parts)
        return value

    def _field(self, expression: Any, key: str) -> Any:
        return gather_field(expression, lambda domain: self._source(domain, key), key, key == "medium.scale")

    def _form(self, make: Callable[[Any], Any], key: str) -> GatheredForm:
        domain = self._own.dolfinx.ufl_domain()
        return self._agreed(lambda: GatheredForm(make, self._source(domain, key), key), key)

    def _source(self, domain: Any, key: str) -> SourceMesh:
        import dolfinx

        if domain.ufl_cargo() is None:
            raise InputError("is defined on a ufl.Mesh that belongs to no DOLFINx mesh", key)
        if domain not in self._sources:
            is_own = self._own is not None and domain == self._own.dolfinx.ufl_domain()
            mesh = self._own.dolfinx if is_own else dolfinx.mesh.Mesh(domain.ufl_cargo(), domain)
            self._sources[domain] = SourceMesh(mesh, key)
        return self._sources[domain]

    def _agreed(self, gather: Callable[[], Any], key: str) -> Any:
        """Gather one object, and make sure that all ranks have got the same.

        ``gather`` communicates only on the object's own mesh, and fails on all ranks of that mesh or none.
        """
        with together(self._comm):
            gathered = gather()
        has_arrays = isinstance(gathered, GatheredMesh | UflField | GatheredForm)
        if self._comm.size > 1 and self._differs(gathered.fingerprint() if has_arrays else digest(gathered)):
            cause = "differs from rank to rank; distribute one mesh over all, or give each the same copy"
            raise InputError(cause, key)
        return gathered

    def _differs(self, fingerprint: str) -> bool:
        return len(set(self._comm.allgather(fingerprint))) > 1

    def _check_array(self, array: Any, key: str) -> None:
        """An array beside a DOLFINx mesh is likely a Function's, whose order is not the one that we read."""
        count, dim = self._own.mesh.cells.shape[0], self._own.mesh.dim
        if self._differs(digest(array) if array.dtype != object else ""):
            raise InputError(f"the array differs from rank to rank; {_CURE}", key)
        if array.ndim == 0 or (key == "medium.scale" and array.shape in ((dim,), (dim, dim))):
            return
        lengths = (
            array.shape[1:] if key == "medium.files" else array.shape[: 1 if key == "medium.scale" else 3]
        )
        if lengths == (count,):
            log.warning(
                "%s: the array is read in the order of mesh.topology.original_cell_index, which is not "
                "DOLFINx's local order of cells. If it comes from a Function, %s.",
                *(key, _CURE),
            )
        elif array.ndim == 1 and self._spec.active is None and (len(array) < count or not self._spec.refine):
            raise InputError(f"the array has {len(array):,} values for {count:,} cells; {_CURE}", key)
