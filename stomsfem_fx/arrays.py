"""Array type names, and content hashes of arrays."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.floating[Any]]
"""A NumPy array of real numbers."""
type Ints = NDArray[np.integer[Any]]
"""A NumPy array of integers, such as indices of cells or nodes."""
type Bools = NDArray[np.bool_]
"""A NumPy array of truth values."""
type Arrays = dict[str, NDArray[Any]]
"""Numeric arrays by name: the form in which models and checkpoints are stored."""

_DROPPED_MANTISSA_BITS = 18
"""Of 52. The 34 that stay are ten decimal digits. Stored fingerprints depend on this number."""


def digest(*parts: object) -> str:
    """A hash of the parts as 32 hexadecimal digits, for use as a fingerprint.

    Arrays are hashed by their type, shape and exact content, and anything else by its ``repr``. Pass computed
    arrays through `rounded` first.
    """
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype.str}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            state.update(repr(part).encode())
        state.update(b"|")
    return state.hexdigest()[:32]


def rounded(values: Floats, floor: float = 0.0) -> Ints:
    """Integers that stand for the values to ten significant digits, so that a `digest` ignores round-off.

    With ``floor``, values are first snapped to multiples of about ``floor`` times the largest, which suits
    arrays whose small entries are noise.
    """
    values = np.array(values, dtype=np.float64)
    if floor and values.any():
        # The offset is arbitrary, but stored fingerprints depend on it.
        step = 2.0 ** np.round(np.log2(floor * np.abs(values).max()) + 0.123)
        values = np.round(values / step) * step
    bits = (values + 0.0).view(np.int64)
    return (bits + (1 << (_DROPPED_MANTISSA_BITS - 1))) >> _DROPPED_MANTISSA_BITS
