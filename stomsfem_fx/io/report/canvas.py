"""The look of the figures, and their way into the page. Users' names never enter a figure."""

import io
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, YAxis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

BLUE, PALE_BLUE, ORANGE, INK, GREY = "#2563a8", "#bcd4ec", "#d9622b", "#1f2933", "#9aa5b1"
"""The charts' colours. Blue and orange stay distinct to colour-blind readers."""
WIDTH = 4.0
"""Inches; a figure fills a third of the page."""

_STYLE = {
    "font.size": 9,
    "text.color": INK,
    "text.parse_math": False,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.formatter.limits": (-4, 5),
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.fontsize": 8,
    "legend.frameon": False,
}


@contextmanager
def house_style() -> Iterator[None]:
    """Independent of the caller's Matplotlib settings, which are left as they were."""
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    with matplotlib.rc_context(defaults | _STYLE):  # type: ignore[arg-type]
        yield


def axes_in_inches(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Fixed margins cost a third of the time of automatic layout."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def short(value: float, digits: int = 3) -> str:
    """1e-5 and 2.5e6, without the padding of Python's exponents."""
    text = f"{value:.{digits}g}"
    if 0 < abs(float(text)) < 1e-3:
        text = f"{value:.{digits - 1}e}"
    mantissa, _, exponent = text.partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def around_constant(low: float, high: float) -> tuple[float, float] | None:
    """A range to draw values in if they differ only by round-off."""
    if not high - low <= 1e-10 * max(abs(low), abs(high)) < np.inf:
        return None
    margin = abs(low) / 10 or 1.0
    return low - margin, low + margin


def label_logarithmic(axis: Axis, low: float, high: float) -> None:
    """Give a logarithmic axis as many plain-number ticks as its range has room for."""
    decades = np.log10(high) - np.log10(low)
    upright = isinstance(axis, YAxis)
    steps = (1, 2, 5) if decades < (2 if upright else 1.1) else (1, 3) if decades < 2 else (1,)
    axis.set_major_locator(LogLocator(subs=steps, numticks=7 if upright or decades < 4 else 5))
    axis.set_major_formatter(FuncFormatter(lambda value, _: short(value, 5 if value >= 1 else 1)))
    axis.set_minor_locator(NullLocator())


def png(figure: Figure) -> bytes:
    """The figure as the bytes of a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(
        buffer, format="png", dpi=160, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
    )
    return buffer.getvalue()
