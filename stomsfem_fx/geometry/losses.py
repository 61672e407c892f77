"""What a mesh loses of a field by taking it at midpoints or nodes alone."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.expressions import near_tolerance
from stomsfem_fx.geometry.mesh import Mesh
from stomsfem_fx.geometry.overlay import grid_index
from stomsfem_fx.geometry.subsampling import Pieces, Subsample
from stomsfem_fx.geometry.zones import Zone, picks_points, zone_bounds, zone_values

NEGLIGIBLE = 1e-6
"""Of a peak's height or of a total: what is left below this is all but zero."""
_WITNESSES = 20
"""Random points that must carry a sum before it is trusted. A factor of 2 is then three standard errors."""
_MINOR = 0.1
"""Of a sampled field's whole size: smaller parts are not judged."""
_MOST_FEATURES = 16
"""Of a grid, those with the largest errors. Finding where each lies takes a pass over the grid."""

type Sampled = Callable[[Floats, Ints], Floats]
"""A field's values at points, given the position among the elements of the one that holds each."""


class Loss(NamedTuple):
    """How the mesh takes a field, or a zone of it."""

    counted: float
    """Its size, as the mesh has it."""
    true: float
    """An estimate of its real size."""
    height: float
    """What the integral of the field gains with each unit of that size."""
    point: Floats
    """A point at which the mesh is wrong about it."""
    filled: float = 1.0
    """The share of what the mesh counts that really lies in the zone."""


def zone_loss(zone: Zone, field: Sampled, elements: Pieces, at_nodes: bool) -> Loss | bool:
    """True if the zone is plainly resolved, and False if it lies nowhere in the elements."""
    tolerance = near_tolerance(elements.mesh.bounds)
    inside = partial(zone_values, zone, tolerance=tolerance)
    bounds = partial(zone_bounds, zone, tolerance=tolerance)
    glance = elements.glance
    if at_nodes:
        if inside(elements.mesh.points[elements.nodes.ravel()]).max() > NEGLIGIBLE:
            return True
    elif _agree(inside(glance.points), inside(elements.midpoints[glance.owners])):
        return True
    reached = elements.reached(bounds)
    if not len(reached):
        return False
    if not at_nodes:
        closer = elements.scattered(1024, reached)
        if _agree(inside(closer.points), inside(elements.midpoints[closer.owners])):
            return True
    taken = np.zeros(len(elements.cells))
    taken[reached] = 0.0 if at_nodes else inside(elements.midpoints[reached])
    counted = float(taken[reached] @ elements.sizes[reached])
    if counted and picks_points(zone):
        return True
    rule = elements.adapted(reached, inside, bounds)
    seen, taken_there = inside(rule.points), taken[rule.owners]
    if max(seen.max(), taken.max()) <= NEGLIGIBLE:
        return False
    wrong = np.flatnonzero(np.abs(seen - taken_there) > NEGLIGIBLE)
    if not len(wrong):
        return True
    points, weights, owners = rule.points[wrong], rule.weights[wrong], rule.owners[wrong]
    gap = np.abs(seen - taken_there)[wrong]
    sites = elements.mesh.points[elements.nodes[owners, 0]] if at_nodes else elements.midpoints[owners]
    change = np.abs(field(points, owners) - field(sites, owners))
    height = float((weights * gap) @ change / (weights @ gap**2))
    true = float(rule.weights @ seen)
    filled = float(rule.weights @ np.minimum(seen, taken_there)) / counted if counted else 1.0
    point = elements.midpoints[taken.argmax()] if counted > true else points[(weights * gap).argmax()]
    return Loss(counted, true, height, point, filled)


def sampled_losses(field: Sampled, values: Floats, elements: Pieces, rule: Subsample) -> Iterator[Loss]:
    """For a field that can only be evaluated: the integrals of its parts above and below its usual value."""
    seen, taken = field(rule.points, rule.owners), values[rule.owners]
    if elements.are_facets:
        # A field that vanishes on a curved side is not quite zero on the chords, but it grows inwards.
        inwards = field(elements.mesh.midpoints[elements.cells], np.arange(len(elements.cells)))
        if max(np.abs(seen).max(), np.abs(values).max()) < 0.5 * np.abs(inwards).max():
            return
    if np.abs(seen - taken).max() <= NEGLIGIBLE * np.abs(taken).max():
        return
    usual = background(seen) or 0.0
    net_error = abs(rule.weights @ (seen - taken))
    for sign in (1, -1):
        fine, coarse = (np.maximum(sign * (part - usual), 0) for part in (seen, taken))
        terms, counted_terms = rule.weights * fine, rule.weights * coarse
        counted, true = float(counted_terms.sum()), float(terms.sum())
        if values.any() and net_error < 0.5 * abs(true - counted):
            continue  # a smooth field that changes sign within a cell, where the two parts cancel
        if counted > true:
            sure = _effective_count(counted_terms) >= _WITNESSES
            point = elements.midpoints[rule.owners[coarse.argmax()]]
        else:
            sure = _effective_count(terms) >= _WITNESSES or (
                true > 0 and not (sign * (values - usual) > 0).any()
            )
            point = rule.points[terms.argmax()]
        if sure and max(true, counted) > _MINOR * (rule.weights @ np.abs(seen - usual)):
            yield Loss(counted, true, 1.0, point)


def grid_losses(grid: Floats, usual: float, values: Floats, mesh: Mesh) -> Iterator[Loss]:
    """For a [z, y, x] grid over a full box: each connected set of values other than the usual one."""
    from scipy import ndimage

    if mesh.dim == 2:
        grid = np.squeeze(grid, axis=grid.shape.index(1)) if grid.ndim == 3 else grid
    grid = grid.reshape((1,) * (mesh.dim - grid.ndim) + grid.shape)
    excess = np.abs(np.nan_to_num(grid - usual, posinf=0, neginf=0))
    labels, count = ndimage.label(excess, np.ones((3,) * mesh.dim))
    taken = labels.ravel()[grid_index(grid.shape, mesh.midpoints, mesh.bounds)]
    counted = np.bincount(taken, np.abs(values - usual) * mesh.volumes, count + 1)
    true = np.bincount(labels.ravel(), excess.ravel()) * mesh.volumes.sum() / grid.size
    for label in np.argsort(-np.abs(counted - true))[: min(count, _MOST_FEATURES)]:
        index = np.unravel_index((labels == label).argmax(), grid.shape)
        centre = ((np.array(index) + 0.5) / grid.shape)[::-1]
        yield Loss(counted[label], true[label], 1.0, mesh.bounds[0] + centre * np.ptp(mesh.bounds, axis=0))


def background(values: Floats, share: float = 0.5) -> float | None:
    """The value that more than this share of the elements have, if there is one."""
    some = (
        values if len(values) <= 1000 else values[np.random.default_rng(0).integers(len(values), size=1000)]
    )
    middle = float(np.sort(some)[len(some) // 2])
    return middle if np.mean(some == middle) > share else None


def _agree(seen: Floats, taken: Floats) -> bool:
    """Whether many points lie in the zone, and most of them in elements that the mesh counts to it."""
    shared = np.minimum(seen, taken)
    return bool(shared.sum() >= _WITNESSES and shared.sum() > 0.8 * max(seen.sum(), taken.sum()))


def _effective_count(terms: Floats) -> float:
    return float(terms.sum() / terms.max()) if terms.any() else 0.0
