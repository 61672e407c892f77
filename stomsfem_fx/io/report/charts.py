"""Histograms, convergence curves and bar charts."""

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stomsfem_fx.arrays import Floats, Ints
from stomsfem_fx.io.report import canvas
from stomsfem_fx.io.report.canvas import BLUE, GREY, ORANGE, PALE_BLUE, WIDTH

_HEIGHT = 2.7
"""In inches. Charts share it, so that they line up in a row."""
_DECADES_OF_BARS = 9
"""A bar further below the longest is left off the axis, or a round-off error would squeeze the rest."""


def _chart(x_label: str, y_label: str, left: float = 0.85, height: float = _HEIGHT) -> tuple[Figure, Axes]:
    figure = Figure((WIDTH, height))
    axes = canvas.axes_in_inches(figure, left, 0.5, WIDTH - left - 0.25, height - 0.8)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params(nbins=5)
    return figure, axes


def _legend(axes: Axes) -> None:
    axes.legend(loc="lower right", bbox_to_anchor=(1.03, 0.98), ncols=2, handlelength=1.4, columnspacing=1)


def histogram(values: Floats, mean: float) -> bytes:
    """Of finite values. Positive ones that span decades get a logarithmic axis."""
    figure, axes = _chart("value of the output", "samples")
    low, high = float(values.min()), float(values.max())
    bins = int(np.clip(2 * len(values) ** (1 / 3), 5, 60))
    if around := canvas.around_constant(low, high):
        edges = np.linspace(*around, 22)
    elif low > 0 and high > 100 * low and high > 20 * np.median(values):
        edges = np.geomspace(low, high, bins + 1)
        axes.set_xscale("log")
        canvas.label_logarithmic(axes.xaxis, low, high)
    else:
        edges = np.linspace(low, high, bins + 1)
    axes.stairs(
        np.histogram(values, edges)[0], edges, fill=True, facecolor=PALE_BLUE, edgecolor=BLUE, linewidth=0.8
    )
    axes.axvline(mean, color=ORANGE, linewidth=1.3, label="mean")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    _legend(axes)
    return canvas.png(figure)


def block_counts(dimensions: Ints) -> bytes:
    """A bar chart of how many blocks have each number of variables."""
    figure, axes = _chart("variables of the block", "blocks", height=3.1)
    values, blocks = np.unique(dimensions, return_counts=True)
    axes.bar(values, blocks, width=0.8, color=PALE_BLUE, edgecolor=BLUE, linewidth=0.8)
    axes.set_xlim(max(values[0] - 1.4, -0.9), values[-1] + 1.4)
    axes.locator_params(integer=True)
    return canvas.png(figure)


def convergence(counts: Floats, means: Floats, errors: Floats) -> bytes:
    """``errors`` are standard errors, NaN where the sampler gave none."""
    figure, axes = _chart("samples", "estimate of the mean")
    axes.plot(counts, means, color=BLUE, linewidth=1.3, marker="o", markersize=2.5, label="mean")
    if np.isfinite(errors).any():
        band = means - 2 * errors, means + 2 * errors
        axes.fill_between(
            counts, *band, color=PALE_BLUE, linewidth=0, label="\N{PLUS-MINUS SIGN}2 standard errors"
        )
        axes.vlines(counts[-1], band[0][-1], band[1][-1], color=BLUE, linewidth=1)
    axes.axhline(means[-1], color=GREY, linewidth=0.6, linestyle="--")
    if around := canvas.around_constant(*axes.dataLim.intervaly):
        axes.set_ylim(around)
    if counts.max() > 20 * counts.min() > 0:
        axes.set_xscale("log")
        canvas.label_logarithmic(axes.xaxis, *axes.get_xlim())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    _legend(axes)
    return canvas.png(figure)


def bars(values: Mapping[str, float], label: str, highlight: str, spell: Callable[[float], str]) -> bytes:
    """On a logarithmic axis, with each value written beside its bar."""
    figure, axes = _chart(label, "", left=1.15, height=2.2)
    lengths = np.array(list(values.values()))
    largest = lengths.max() if lengths.max() > 0 else 1.0
    visible = lengths[lengths > largest * 10.0**-_DECADES_OF_BARS]
    low = 10.0 ** np.floor(np.log10(visible.min(initial=largest)) - 0.6)
    high = largest * (largest / low) ** 0.35
    ends = np.maximum(lengths, low)
    colours = [ORANGE if name == highlight else BLUE for name in values]
    drawn = axes.barh(list(values), ends - low, left=low, height=0.6, color=colours)
    axes.bar_label(drawn, [spell(value) for value in values.values()], padding=4, fontsize=8)
    axes.set(xscale="log", xlim=(low, high))
    axes.invert_yaxis()
    axes.tick_params(axis="y", length=0)
    canvas.label_logarithmic(axes.xaxis, low, high)
    return canvas.png(figure)
