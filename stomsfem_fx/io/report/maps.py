"""Pictures of fields on the mesh."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from stomsfem_fx.arrays import Floats
from stomsfem_fx.io.report.canvas import WIDTH, around_constant, axes_in_inches, label_logarithmic, png
from stomsfem_fx.io.report.raster import Raster

_SIDE = 2.4
"""The longer side of a map in inches, chosen so that several fit across the page."""
_RATIO_FOR_LOG_SCALE = 30
"""Beyond about a decade and a half, a linear scale gives all the low values one colour."""


class Colours(NamedTuple):
    """One colour scale, shared by all cuts of a field."""

    palette: Colormap
    """The colours from low to high."""
    norm: Normalize
    """The map from values to positions in the palette."""
    ticks: MaxNLocator | list[float] | None = None
    """The ticks of the colour bar, or None for the usual ones."""


def colours_for(
    images: Sequence[Floats], palette: str, may_be_logarithmic: bool = False, from_zero: bool = False
) -> Colours:
    """One scale for the values of all these images, logarithmic if that is allowed and they range widely."""
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    if around := around_constant(low, high):
        return Colours(colormaps[palette], Normalize(*around), [low])
    if may_be_logarithmic and low > 0 and high > _RATIO_FOR_LOG_SCALE * low:
        return Colours(colormaps[palette], LogNorm(max(low, high * 1e-16), high))
    return Colours(
        colormaps[palette], Normalize(0 if from_zero else low, high), MaxNLocator(6, steps=[1, 2, 2.5, 5, 10])
    )


def colours_for_counts(low: int, high: int) -> Colours:
    """A scale with a colour for each whole number from ``low`` to ``high``."""
    palette = ListedColormap(colormaps["viridis"](np.linspace(0.35, 0.95, min(high - low + 1, 256))))
    return Colours(palette, Normalize(low - 0.5, high + 0.5), MaxNLocator(6, integer=True, min_n_ticks=1))


def field_map(
    raster: Raster, image: Floats, colours: Colours, label: str, labels: Floats | None = None
) -> bytes:
    """``labels``, an image of block numbers, adds the blocks' outlines."""
    width, height = _SIDE * min(1, 1 / raster.aspect), _SIDE * min(1, raster.aspect)
    bar_height = max(height, 1.5)
    figure = Figure((WIDTH, bar_height + 0.72))
    left = 0.66 + (_SIDE - width) / 2
    axes = axes_in_inches(figure, left, 0.5 + (bar_height - height) / 2, width, height)
    (x0, y0), (x1, y1) = raster.lower, raster.upper
    pixels = colours.palette(colours.norm(np.ma.masked_invalid(image)), bytes=True)
    if labels is not None:
        _outline(pixels, labels)
    axes.imshow(pixels, extent=(x0, x1, y0, y1), origin="lower", aspect="auto", interpolation="bilinear")
    axes.set(xlabel=raster.names[0], ylabel=raster.names[1])
    for axis, inches in ((axes.xaxis, width), (axes.yaxis, 1.3 * height)):
        axis.set_major_locator(MaxNLocator(max(2, round(1.9 * inches)), steps=[1, 2, 2.5, 5, 10]))
    bar_axes = axes_in_inches(figure, left + width + 0.12, 0.5, 0.11, bar_height)
    bar = figure.colorbar(
        ScalarMappable(colours.norm, colours.palette), bar_axes, label=label, ticks=colours.ticks
    )
    bar_axes.yaxis.set_offset_position("left")
    if isinstance(colours.norm, LogNorm):
        label_logarithmic(bar.ax.yaxis, *bar.ax.get_ylim())
    return png(figure)


def _outline(pixels: np.ndarray, labels: Floats) -> None:
    edge = np.zeros(labels.shape, bool)
    edge[1:] |= np.abs(np.diff(labels, axis=0)) > 0
    edge[:, 1:] |= np.abs(np.diff(labels, axis=1)) > 0
    # Outlines of very small blocks would hide their colours.
    if edge.sum() < 0.3 * np.isfinite(labels).sum():
        pixels[edge, :3] = pixels[edge, :3] // 4
