"""Which cells the simulator keeps, and which it joins across those that it drops."""

import numpy as np

from stomsfem_fx.arrays import Bools, Floats
from stomsfem_fx.errors import InputError
from stomsfem_fx.io.grids.decks.corners import Corners
from stomsfem_fx.io.grids.decks.reservoir import LENGTH_UNITS, Reservoir, refuse_cells

_METRES = {"METRES": 1.0, "FEET": 0.3048, "CM": 0.01}
_CUBIC_METRES = {"METRIC": 1.0, "PVT-M": 1.0, "FIELD": 0.158987294928, "LAB": 1e-6}
"""The unit of pore volume, which in FIELD is the barrel."""


def active_cells(reservoir: Reservoir, shape: tuple[int, ...], corners: Corners | None) -> Bools:
    """[K, J, I]: the cells that ACTNUM allows and that have a pore volume, of at least MINPV."""
    active = _allowed(reservoir, shape) & ~_too_small(reservoir, shape, corners)
    stated = _array(reservoir, "PORV", shape, np.nan)
    for name in ("PORO", "NTG", "MULTPV"):
        active &= np.where(np.isnan(stated), _array(reservoir, name, shape), stated) != 0
    return active if corners is None else active & (corners.thickness > 0)


def pinched_cells(reservoir: Reservoir, active: Bools, corners: Corners | None) -> Bools:
    """[K, J, I]: inactive cells of no thickness through which the simulator lets the flow pass.

    In a mesh the cells above and below them share a face. Where the simulator does otherwise, refuse.
    """
    pinched, pairs = np.zeros_like(active), np.empty((0, 2), np.intp)
    if corners is not None and not active.all():
        layers = np.arange(len(active))[:, None, None]
        above = np.maximum.accumulate(np.where(active, layers, -1), axis=0)
        below = np.minimum.accumulate(np.where(active, layers, len(active))[::-1], axis=0)[::-1]
        between = ~active & (above >= 0) & (below < len(active))
        # Both ends are the depths of active cells, since inactive ones may have any.
        faces = corners.depths.mean(axis=(3, 5))
        gap = np.abs(
            np.take_along_axis(faces[:, 0], below % len(active), 0)
            - np.take_along_axis(faces[:, 1], above, 0)
        )
        pinched = between & (gap <= corners.tolerance)
        if reservoir.pinch is not None:
            removed = _allowed(reservoir, active.shape) & _too_small(reservoir, active.shape, corners)
            cause = "PINCH joins the cells above and below the inactive cell {}, which a mesh keeps apart"
            refuse_cells(between & ~pinched & ((gap <= reservoir.pinch) | removed), cause)
        elif reservoir.connected_pairs is None:
            cause = "cell {} is pinched out, and without PINCH the simulator lets nothing flow across it"
            refuse_cells(pinched, f"{cause}; add PINCH if the cells above and below it are joined")
        column = np.flatnonzero(pinched) % active[0].size
        pairs = np.column_stack([ends[pinched] * active[0].size + column for ends in (above, below)])
    if reservoir.connected_pairs is not None:
        stated, meshed = (set(map(tuple, own.tolist())) for own in (reservoir.connected_pairs, pairs))
        if stated - meshed:
            raise InputError("NNC1 and NNC2 join cells that share no face, as across a fault with throw")
        if meshed - stated:
            refuse_cells(pinched, "cells such as {} are pinched out, and no NNC lets the flow across them")
    return pinched


def _array(reservoir: Reservoir, name: str, shape: tuple[int, ...], default: float = 1.0) -> Floats:
    return reservoir.arrays[name].reshape(shape) if name in reservoir.arrays else np.full(shape, default)


def _allowed(reservoir: Reservoir, shape: tuple[int, ...]) -> Bools:
    return _array(reservoir, "ACTNUM", shape) > 0


def _too_small(reservoir: Reservoir, shape: tuple[int, ...], corners: Corners | None) -> Bools:
    least = _array(reservoir, "MINPVV", shape, reservoir.least_pore_volume)
    if not (least > 0).any():
        return np.zeros(shape, bool)
    volumes = _array(reservoir, "PORV", shape, np.nan)
    if np.isnan(volumes).any():
        units = reservoir.units or "METRIC"
        length = _METRES.get(reservoir.grid_unit or LENGTH_UNITS[units])
        if corners is None or corners.lacking or "PORO" not in reservoir.arrays or length is None:
            raise InputError("MINPV drops cells by their pore volume, which needs PORO and the geometry")
        pores = np.abs(np.linalg.det(corners.spans)) * length**3 / _CUBIC_METRES[units]
        for name in ("PORO", "NTG", "MULTPV"):
            pores *= _array(reservoir, name, shape)
        volumes = np.where(np.isnan(volumes), pores, volumes)
    return volumes < least
