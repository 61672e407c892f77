"""Lane layout: C-contiguous, 64-byte aligned (tiles, n, LANES), with draw d at [d // LANES, :, d % LANES]."""

import math
import threading
from functools import cache

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.linalg.kernels import SOURCES, Kernel, load_kernel

LANES = 8
"""Draws in one tile: the doubles in the widest SIMD register, that of AVX-512."""

_ALIGNMENT = 8 * LANES  # bytes in that register
_DECLARATIONS = """
int register_width(void);
void to_lanes(int64_t draws, int64_t n, const double *rows, double *tiles);
void from_lanes(int64_t draws, int64_t n, const double *tiles, double *rows);
"""
_thread = threading.local()


def lane_array(tiles: int, n: int) -> Floats:
    """An aligned array of zeros in lane layout, of shape (tiles, n, LANES)."""
    return _aligned_part(np.zeros((tiles * n + 1) * LANES), (tiles, n, LANES))


def to_lanes(rows: Floats) -> Floats:
    """Rearrange (draws, ...) as (tiles, ..., LANES). The last tile is filled up with the last draw."""
    rows = np.ascontiguousarray(rows, dtype=np.float64)
    tiles = aligned_empty(-(-len(rows) // LANES), *rows.shape[1:], LANES)
    _kernel().to_lanes(len(rows), math.prod(rows.shape[1:]), rows, tiles)
    return tiles


def from_lanes(tiles: Floats, draws: int) -> Floats:
    """The first ``draws`` of (tiles, ..., LANES), as (draws, ...). It undoes `to_lanes`."""
    if tiles.shape[-1] != LANES or draws > len(tiles) * LANES:
        raise ValueError(f"an array of shape {tiles.shape} does not hold {draws} draws in lane layout")
    rows = np.empty((draws, *tiles.shape[1:-1]))
    _kernel().from_lanes(draws, math.prod(rows.shape[1:]), aligned(tiles), rows)
    return rows


def aligned_empty(*shape: int) -> Floats:
    """Like `numpy.empty`, but aligned so that kernels can read it as vectors."""
    return _aligned_part(np.empty(math.prod(shape) + LANES), shape)


def aligned(array: Floats) -> Floats:
    """The array itself if kernels can read it as vectors, else a copy that they can."""
    if array.dtype == np.float64 and array.flags.c_contiguous and array.ctypes.data % _ALIGNMENT == 0:
        return array
    copy = aligned_empty(*array.shape)
    copy[...] = array
    return copy


def scratch(size: int) -> Floats:
    """This thread's work space, kept between calls because fresh pages cost more than a small solve."""
    if len(getattr(_thread, "scratch", ())) <= size:
        _thread.scratch = ()
        # With room to spare, so that a series of slightly larger requests does not allocate each time.
        _thread.scratch = aligned_empty(max(size + size // 8, 1 << 20))
    return _thread.scratch


@cache
def register_width() -> int:
    """The lanes in one of this processor's registers."""
    return _kernel().register_width()


def _aligned_part(buffer: Floats, shape: tuple[int, ...]) -> Floats:
    start = -buffer.ctypes.data % _ALIGNMENT // buffer.itemsize
    return buffer[start : start + math.prod(shape)].reshape(shape)


@cache
def _kernel() -> Kernel:
    return load_kernel(SOURCES / "layout.c", _DECLARATIONS)
