"""The load that an exact flow puts on the outer facets of a set of cells."""

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.fem.wells.outline import Outline
from stomsfem_fx.fem.wells.plan import IsotropicPlan, diameters
from stomsfem_fx.fem.wells.wedge import ExactWell
from stomsfem_fx.geometry.reference import REFERENCE

_HALVINGS = 7
"""Of a facet near the well. On a top or base that the well pierces, each halves the quadrature's error."""


def inflows(outline: Outline, plan: IsotropicPlan, well: ExactWell) -> Floats:
    """(facets, vertices): the integral of the inflow times each shape function."""
    count, vertices, dim = outline.corners.shape
    reference = REFERENCE["interval" if dim == 2 else "quadrilateral"]
    gauss = 0.5 + (reference.vertices - 0.5) / np.sqrt(3)
    halves = np.array([reference.values((reference.vertices + shift) / 2) for shift in reference.vertices])
    # A part's corners are held as values of its facet's shape functions. A triangle is a collapsed square.
    parts = np.tile(np.eye(vertices)[np.arange(len(gauss)).clip(max=vertices - 1)], (count, 1, 1))
    facets, loads = np.arange(count), np.zeros((count, vertices))
    for halving in range(_HALVINGS + 1):
        corners = parts @ outline.corners[facets]
        flat = plan(corners)
        done = (diameters(flat) < np.abs(flat.mean(axis=1))) | (halving == _HALVINGS)
        tangents = np.einsum("gvt,nvd->tngd", reference.gradients(gauss), corners[done])
        areas = tangents[0][..., ::-1] * [1, -1] if dim == 2 else np.cross(*tangents)
        areas *= np.sign((areas * outline.normals[facets[done], None]).sum(axis=2, keepdims=True))
        gradients = well.gradients((flat[done] @ reference.values(gauss).T).ravel()).reshape(-1, len(gauss))
        rates = (gradients.conj() * plan(areas @ plan.tensor)).real / len(gauss)
        np.add.at(loads, facets[done], np.einsum("ng,ngv->nv", rates, reference.values(gauss) @ parts[done]))
        if done.all():
            break
        parts = (halves @ parts[~done, None]).reshape(-1, len(gauss), vertices)
        facets = facets[~done].repeat(len(halves))
    return loads
