"""The fixed factor of kappa: a positive scalar, diagonal or symmetric matrix on each cell."""

from typing import Any

import numpy as np

from stomsfem_fx.arrays import Bools, Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.fields import GatheredField
from stomsfem_fx.geometry.lost_fields import resolved_cell_values
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.media.medium import near_cell

_KEY = "medium.scale"
_ROUND_OFF = 1e-12
"""A determinant below this, of a matrix with a unit diagonal, has too few correct digits to show a sign."""


def build_scale(fields: Any, mesh: Mesh) -> Floats:
    """(cells,), (cells, dim) or (cells, dim, dim), from one field, one per axis, or a matrix of them."""
    scale = _evaluate(fields, mesh)
    count, dim = len(mesh.cells), mesh.dim
    if scale.shape not in ((count,), (count, dim), (count, dim, dim)):
        raise InputError(f"give one field, {dim} (one per axis), or a {dim} x {dim} matrix of them", _KEY)
    _require(np.isfinite(scale).reshape(count, -1).all(axis=1), "is not finite", mesh)
    diagonal = np.einsum("cii->ci", scale) if scale.ndim == 3 else scale.reshape(count, -1)
    hint = "; kappa must be positive (mesh.active drops cells that carry no flow)"
    _require((diagonal > 0).all(axis=1), "is zero or negative", mesh, hint)
    if scale.ndim < 3:
        return scale
    # With a unit diagonal, neither test depends on the anisotropy or the units.
    unit = scale / np.sqrt(diagonal)[:, :, None] / np.sqrt(diagonal)[:, None, :]
    _require(np.abs(unit - unit.mT).max(axis=(1, 2)) <= 1e3 * _ROUND_OFF, "is not symmetric", mesh)
    definite = (np.abs(unit[:, 0, 1]) < 1) & (np.linalg.det(unit) > _ROUND_OFF)
    _require(definite, "is not positive definite", mesh)
    return (scale + scale.mT) / 2


def _evaluate(fields: Any, mesh: Mesh) -> Floats:
    if isinstance(fields, GatheredField) and fields.shape:
        return fields.at(mesh, mesh.midpoints, np.arange(len(mesh.cells)), _KEY)
    if isinstance(fields, np.ndarray) and fields.ndim > 1 and len(fields) == len(mesh.cells):
        return np.array(fields, dtype=float)
    if isinstance(fields, np.ndarray) and fields.shape in ((mesh.dim,), (mesh.dim, mesh.dim)):
        fields = fields if len(fields) == len(mesh.cells) else fields.tolist()
    if not isinstance(fields, list | tuple):
        return resolved_cell_values(fields, mesh, _KEY, role="coefficient")
    parts = [_evaluate(field, mesh) for field in fields]
    return np.stack(parts, axis=1) if len({part.shape for part in parts}) == 1 else np.empty(0)


def _require(holds: Bools, fault: str, mesh: Mesh, hint: str = "") -> None:
    if not holds.all():
        raise InputError(f"the scale {fault} {near_cell(mesh, int(holds.argmin()))}{hint}", _KEY)
