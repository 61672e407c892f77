"""From the ``medium`` table of a case to a medium on a mesh."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case import AffineSpec, EnsembleSpec, GaussianSpec
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.fields import cell_values
from stomsfem_fx.geometry.lost_fields import (
    LostFieldError,
    OutsideMeshError,
    resolved_cell_values,
    warn_of_skipped_labels,
)
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.limits import MAX_VARIABLES
from stomsfem_fx.media.affine import AffineMedium
from stomsfem_fx.media.conditioned import conditioned_medium
from stomsfem_fx.media.ensemble import ensemble_medium
from stomsfem_fx.media.gaussian import gaussian_medium
from stomsfem_fx.media.laws import Laws
from stomsfem_fx.media.medium import Medium
from stomsfem_fx.media.normal_tails import kept_positive
from stomsfem_fx.media.scale import build_scale
from stomsfem_fx.media.transform import Transform
from stomsfem_fx.parallel.reporting import log

_SEEN_FOR_EACH_LOST = 3
"""A case of many features is often tried on a coarse mesh, which may lose a few and still be of use."""


def build_medium(spec: AffineSpec | GaussianSpec | EnsembleSpec, mesh: Mesh) -> Medium:
    """Evaluate the fields on the mesh, and refuse a kappa that can be zero or negative."""
    transform = Transform(spec.transform, spec.min or 0.0, 1.0 if spec.max is None else spec.max)
    base = resolved_cell_values(spec.base, mesh, "medium.base", role="coefficient")
    scale = build_scale(spec.scale, mesh)
    if spec.kind == "gaussian":
        prior = gaussian_medium(spec, mesh, base, scale, transform)
        return conditioned_medium(prior, spec.measurements) if spec.measurements else prior
    if spec.kind == "ensemble":
        if base.any():
            raise InputError("must be left out: the mean of beta comes from the realisations", "medium.base")
        return ensemble_medium(_with_arrays(spec, mesh), mesh, scale, transform)
    return _affine(spec, mesh, base, scale, transform)


def _with_arrays(spec: EnsembleSpec, mesh: Mesh) -> EnsembleSpec:
    """Realisations that are fields become one array, indexed [realisation, cell]."""
    if not isinstance(spec.files, list) or isinstance(spec.files[0], str):
        return spec
    rows = [cell_values(field, mesh, f"medium.files[{index}]") for index, field in enumerate(spec.files)]
    return spec.model_copy(update={"files": np.array(rows)})


def _affine(spec: AffineSpec, mesh: Mesh, base: Floats, scale: Floats, transform: Transform) -> AffineMedium:
    names: list[str] = []
    owners: list[int] = []
    rows: list[Ints] = [np.empty(0, np.int32)]
    columns: list[Ints] = [np.empty(0, np.int32)]
    entries: list[Floats] = [np.empty(0)]
    for index, ((name, mode), shape) in enumerate(zip(spec.modes.items(), _shapes(spec, mesh), strict=True)):
        key = f"medium.modes.{name}"
        cells = np.flatnonzero(shape).astype(np.int32)
        values: Floats = np.zeros(1)
        labels: Ints = np.zeros(len(shape), np.int32)
        if mode.per is not None:
            values, labels = _distinct(cell_values(mode.per, mesh, f"{key}.per"))
            warn_of_skipped_labels(mode.per, values, shape, mesh, f"{key}.per")
        if len(names) + len(values) > MAX_VARIABLES:
            raise InputError(f"{len(names) + len(values):,} variables; the limit is {MAX_VARIABLES:,}", key)
        idle = values[np.bincount(labels[cells], minlength=len(values)) == 0]
        if len(cells) and len(idle):
            log.warning(
                "%s.shape is zero in every cell of %d of the %d values of per, such as %.12g, so their "
                "variables have no effect",
                *(key, len(idle), len(values), idle[0]),
            )
        rows.append(len(names) + labels[cells])
        columns.append(cells)
        entries.append(shape[cells])
        names += [name] if mode.per is None else [f"{name}[{value:.12g}]" for value in values.tolist()]
        owners += [index] * len(values)
    positions = np.concatenate(rows), np.concatenate(columns)
    modes = csr_array((np.concatenate(entries), positions), shape=(len(names), len(base)))
    triples = [mode.law for mode in spec.modes.values()]
    chosen = np.array(owners, dtype=int)
    medium = AffineMedium(mesh, base, scale, transform, Laws.of(triples)[chosen], names, modes)
    lower, upper = np.array([_range(*triple) for triple in triples]).reshape(-1, 2)[chosen].T
    return kept_positive(medium, lower, upper)


def _shapes(spec: AffineSpec, mesh: Mesh) -> Iterator[Floats]:
    """A lost mode is refused, unless the mesh is a window on the medium or a rough draft of it."""
    lost: list[LostFieldError] = []
    edges = 0
    for name, mode in spec.modes.items():
        try:
            shape = resolved_cell_values(mode.shape, mesh, f"medium.modes.{name}.shape", role="shape")
        except LostFieldError as error:
            lost.append(error)
            shape = np.zeros(len(mesh.cells))
        edges += bool(shape.any() and not shape.all())
        yield shape
    too_thin = [error for error in lost if not isinstance(error, OutsideMeshError)]
    if lost and (not edges or edges < _SEEN_FOR_EACH_LOST * len(too_thin)):
        raise (too_thin or lost)[0]
    for refusal in lost:
        log.warning("%s. The mode has no effect", refusal)


def _distinct(field: Floats) -> tuple[Floats, Ints]:
    """A field's values in rising order, and each cell's index into them. Round-off makes no new value."""
    values, labels = np.unique(field, return_inverse=True)
    first = np.r_[True, np.diff(values) > 1e-14 * np.abs(values).max()]
    whole = values == np.round(values)
    first[1:] |= whole[1:] & whole[:-1]
    return values[first] + 0.0, (np.cumsum(first, dtype=np.int32) - 1)[labels]


def _range(law: str, first: float, second: float) -> tuple[float, float]:
    if law == "normal":
        return (-np.inf, np.inf) if second else (first, first)
    if law == "lognormal":
        return (0.0, np.inf) if second else (np.exp(first), np.exp(first))
    return first, second
