"""The numbers that programs write where they have no value."""

from collections.abc import Collection

import numpy as np

from stomsfem_fx.arrays import Floats

_MARKS = (
    *(1.0 - 10**digits for digits in range(2, 10)),
    *(-99.9, -99.99, -99.999, -99.9999, -999.25, -999.9, -999.99, -999.999, -999.9999, -9999.9, -9999.99),
    *(-9966699, -997799, -32767, -32768, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1),
)
"""-99, -999 and so on; those of well logs and SGeMS; and the ends of the integer types."""
_HUGE = 0.999e20
"""From here on any number may be a mark: 1e20, GSLIB's 1e21, MODFLOW's 1e30, Surfer's 1.7e38."""
_NEAR, _NEAR_IF_HUGE = 2.0, 1e5
"""A mark counts as a true value if other values come within this factor of it."""


def without_marks(values: Floats, true_values: Collection[float] = ()) -> tuple[Floats, str]:
    """The values with NaN for each customary mark that stands apart from the data, and those marks."""
    large = values[(values < -98) | (values > 2e9)]
    large = np.unique(large[np.isfinite(large)])
    is_mark = (np.abs(large) >= _HUGE) | np.isin(large, np.r_[_MARKS, np.array(_MARKS, np.float32)])
    suspects = large[is_mark & ~np.isin(large, list(true_values))]
    # A file has a few marks at most. Many huge numbers are data.
    if not 0 < len(suspects) <= len(_MARKS):
        return values, ""
    others = values[~np.isin(values, suspects)]
    marks = []
    for mark in suspects:
        ratios, near = others / mark, _NEAR_IF_HUGE if abs(mark) >= _HUGE else _NEAR
        if not ((ratios > 1 / near) & (ratios < near)).any():
            marks.append(mark)
    return np.where(np.isin(values, marks), np.nan, values), " and ".join(f"{mark:.10g}" for mark in marks)
