"""What a mesh loses of a field by taking it at midpoints or nodes alone."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.case.expressions import _NEAR, _shortest_side
from stomsfem_fx.geometry.subsampling import Elements, Subsample
from stomsfem_fx.geometry.zones import Zone, picks_points, zone_bounds, zone_values

NEGLIGIBLE = 1e-6
"""Of a peak's height or of a total: what is left below this is all but zero."""
_WITNESSES = 20
"""Random points that must carry a sum before it is trusted. A factor of 2 is then three standard errors."""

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


def zone_loss(zone: Zone, field: Sampled, elements: Elements, at_nodes: bool) -> Loss | bool:
    """True if the zone is plainly resolved, and False if it lies nowhere in the elements."""
    tolerance = _NEAR * _shortest_side(elements.mesh.bounds)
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
    points, weights, owners = (column[wrong] for column in rule)
    gap = np.abs(seen - taken_there)[wrong]
    change = np.abs(field(points, owners) - field(elements.midpoints[owners], owners))
    height = float((weights * gap) @ change / (weights @ gap**2))
    true = float(rule.weights @ seen)
    filled = float(rule.weights @ np.minimum(seen, taken_there)) / counted if counted else 1.0
    point = elements.midpoints[taken.argmax()] if counted > true else points[(weights * gap).argmax()]
    return Loss(counted, true, height, point, filled)


def sampled_losses(field: Sampled, values: Floats, elements: Elements, rule: Subsample) -> Iterator[Loss]:
    """For a field that can only be evaluated: the integrals of its parts above and below its usual value."""
    seen = field(rule.points, rule.owners)
    usual = background(values) or 0.0
    for sign in (1, -1):
        fine, coarse = np.maximum(sign * (seen - usual), 0), np.maximum(sign * (values - usual), 0)
        terms = rule.weights * fine
        counted, true = float(coarse @ elements.sizes), float(terms.sum())
        if counted > true:  # enough points must lie where the mesh counts it
            sure = _effective_count(rule.weights * coarse[rule.owners]) >= _WITNESSES
        else:
            sure = counted < NEGLIGIBLE * true or _effective_count(terms) >= _WITNESSES
        if sure:
            point = elements.midpoints[coarse.argmax()] if counted > true else rule.points[terms.argmax()]
            yield Loss(counted, true, 1.0, point)


def background(values: Floats) -> float | None:
    """The value that most elements have, if there is one."""
    some = values[:: len(values) // 1000 + 1]
    middle = float(np.sort(some)[len(some) // 2])
    return middle if np.mean(some == middle) > 0.5 else None


def _agree(seen: Floats, taken: Floats) -> bool:
    """Whether many points lie in the zone, and most of them in elements that the mesh counts to it."""
    shared = np.minimum(seen, taken)
    return bool(shared.sum() >= _WITNESSES and shared.sum() > 0.8 * max(seen.sum(), taken.sum()))


def _effective_count(terms: Floats) -> float:
    return float(terms.sum() / terms.max()) if terms.any() else 0.0
