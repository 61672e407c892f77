"""The outputs that are the same for all loads that have the same loose parts."""

import numpy as np

from stomsfem_fx.arrays import Bools, Floats
from stomsfem_fx.case import OutputSpec
from stomsfem_fx.errors import InputError
from stomsfem_fx.fem.facets import facet_integrals, on_facets
from stomsfem_fx.fem.functional import Functional
from stomsfem_fx.fem.loading.loose import LooseParts
from stomsfem_fx.fem.loading.setting import LoadSetting
from stomsfem_fx.fem.loads import Extreme, Output
from stomsfem_fx.fem.native.output_forms import form_functional
from stomsfem_fx.geometry import Mesh, locate_point
from stomsfem_fx.geometry.lost_fields import resolved_cell_values

_CANCELLED = 1e-9
"""Weights whose integral is below this share of their size's add up to zero, but for round-off."""


def shared_output(setting: LoadSetting, name: str, spec: OutputSpec, loose: LooseParts) -> Output | None:
    """None for a flux or a well, which depend on the load's conditions."""
    mesh, key = setting.mesh, f"outputs.{name}"
    if spec.point is not None:
        cells, weights = locate_point(mesh, spec.point, f"{key}.point")
        weights = loose.left_out_of(weights, cells, f"{key}.point")
        order = np.argsort(cells)
        return Output(name, Functional(None, cells[order], weights[order] / weights.any(axis=1).sum()))
    if spec.integral is not None:
        density = resolved_cell_values(spec.integral, mesh, f"{key}.integral")
        return Output(name, Functional(loose.left_out_of(density, slice(None), f"{key}.integral")))
    if spec.mean is not None:
        density = resolved_cell_values(spec.mean, mesh, f"{key}.mean", role="shape")
        density = loose.left_out_of(density, slice(None), f"{key}.mean")
        return Output(name, weighted_mean(mesh, density, f"{key}.mean"))
    if spec.mean_on is not None:
        place = setting.place(spec.mean_on, f"{key}.mean_on")
        if not len(place.facets):
            raise InputError("holds nodes but no whole facet to take the mean over", f"{key}.mean_on")
        weights = facet_integrals(mesh.points, place.facets)
        weights = loose.left_out_of(weights, place.facet_cells, f"{key}.mean_on")
        parts = on_facets(mesh, place.facets, place.facet_cells, weights / weights.sum())
        return Output(name, Functional(None, *parts))
    if spec.form is not None:
        functional = form_functional(spec.form, mesh, f"{key}.form")
        loose.require_no_effect_on(functional, f"{key}.form")
        return Output(name, functional)
    for kind, sign in (("max", 1), ("min", -1)):
        if (field := getattr(spec, kind)) is not None:
            region = region_of(field, mesh, f"{key}.{kind}").astype(float)
            nodes = np.unique(mesh.cells[loose.left_out_of(region, slice(None), f"{key}.{kind}") > 0])
            return Output(name, extreme=Extreme(sign, nodes))
    return None


def weighted_mean(mesh: Mesh, density: Floats, key: str | None = None) -> Functional:
    if abs(total := density @ mesh.volumes) <= _CANCELLED * abs(density) @ mesh.volumes:
        raise InputError("the weights add up to zero, so they give no mean; use integral", key)
    return Functional(density / total)


def region_of(field: object, mesh: Mesh, key: str) -> Bools:
    """The cells where a field is not 0."""
    if not (region := resolved_cell_values(field, mesh, key, role="shape") != 0).any():
        raise InputError("is 0 in every cell; it must be other than 0 in the cells that are meant", key)
    return region
