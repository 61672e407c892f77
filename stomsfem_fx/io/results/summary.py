"""summary.json."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from platform import python_version
from typing import Any

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.fem import Load
from stomsfem_fx.interfaces import Estimate

FORMAT = 1
"""The version of the layout of summary.json."""
_PACKAGES = "stomsfem-fx", "dolfinx-solver-real", "fenics-dolfinx", "fenics-ufl", "mpi4py", "numpy", "scipy"


def statistics(
    loads: Sequence[Load],
    estimate: Estimate,
    check: Mapping[str, Any] | None,
    intervals: Floats | None,
    mesh: Mapping[str, Any] | None,
) -> dict[str, Any]:
    """By load, then by output. ``intervals`` is (2, columns)."""
    table: dict[str, Any] = {load.name: {} for load in loads}
    names = [(load.name, output.name) for load in loads for output in load.outputs]

    def at(values: Floats | None, index: int) -> float | None:
        return None if values is None else float(values[index])

    for index, (load, output) in enumerate(names):
        quantiles = {f"{level:g}": at(own, index) for level, own in (estimate.quantiles or {}).items()}
        table[load][output] = {
            "mean": at(estimate.mean, index),
            "std": at(estimate.std, index),
            "standard_error": at(estimate.standard_error, index),
            "quantiles": quantiles or None,
            "model_error": check["outputs"][f"{load}.{output}"]["rms"]
            if check and not estimate.unbiased
            else None,
            "interval": None if intervals is None else intervals[:, index].tolist(),
            "mesh_error": mesh["outputs"][f"{load}.{output}"]["error"] if mesh else None,
        }
    return table


def versions() -> dict[str, str]:
    """The versions of Python and of the installed packages that a run depends on."""
    found = {"python": python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found


def plain(value: Any) -> Any:
    """Strict JSON values: NaN and infinity become None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write strict JSON, after `plain` has converted the arrays and the numbers that are not finite."""
    path.write_text(json.dumps(plain(content), indent=2, allow_nan=False) + "\n", encoding="utf-8")
