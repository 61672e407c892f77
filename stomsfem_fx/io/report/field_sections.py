"""The parts of the page that show fields on the mesh."""

from collections.abc import Sequence

import numpy as np

from stomsfem_fx.arrays import Floats
from stomsfem_fx.io.report import charts, maps
from stomsfem_fx.io.report.data import ReportData
from stomsfem_fx.io.report.markup import Markup, gallery, note, picture, tag
from stomsfem_fx.io.report.raster import Raster

_KAPPA = "\N{GREEK SMALL LETTER KAPPA}"
_MOST_SOLUTION_MAPS = 24
"""Each map is embedded in the page, so a case with many loads shows only the first."""


def _coordinate(raster: Raster) -> str:
    """The cut's position, to about a thousandth of the view's size."""
    cut, size = raster.cut or 0.0, float((raster.upper - raster.lower).min())
    return f"{round(cut, 2 - int(np.floor(np.log10(size)))) + 0.0:.12g}"


def _pictures(
    rasters: Sequence[Raster],
    images: Sequence[Floats],
    colours: maps.Colours,
    caption: str,
    label: str,
    labels: Sequence[Floats] | None = None,
    wells: Sequence[Sequence[float]] = (),
) -> list[Markup]:
    pictures = []
    for view, raster in enumerate(rasters):
        place = "" if raster.cut is None else f", at {'xyz'[3 - sum(raster.axes)]} = {_coordinate(raster)}"
        drawn = maps.field_map(raster, images[view], colours, label, labels[view] if labels else None, wells)
        pictures.append(picture(drawn, caption + place))
    return pictures


def medium(data: ReportData, rasters: Sequence[Raster]) -> list[Markup]:
    """The section with maps of one draw of kappa, and of its mean and spread."""
    draw, mean, spread = (
        [raster.of_cells(values) for raster in rasters] if values is not None else []
        for values in (data.kappa_draw, data.kappa_mean, data.kappa_std)
    )
    pictures = []
    # On scales of their own, the sampling noise in the mean and spread would look like structure.
    for images, caption, label in ((draw, "One draw", _KAPPA), (mean, "Mean", f"mean of {_KAPPA}")):
        if images:
            colours = maps.colours_for(draw + mean, "viridis", may_be_logarithmic=True)
            pictures += _pictures(rasters, images, colours, caption, label)
    if spread:
        colours = maps.colours_for(spread, "plasma", may_be_logarithmic=True, from_zero=True)
        pictures += _pictures(rasters, spread, colours, "Spread", f"standard deviation of {_KAPPA}")
    return [note(data.medium_note), gallery(pictures)] if pictures else []


def blocks(data: ReportData, rasters: Sequence[Raster]) -> list[Markup]:
    """The section that shows the blocks and how many variables each has."""
    if data.labels is None or data.local_dimensions is None or not rasters:
        return []
    dimensions = np.asarray(data.local_dimensions)
    low, high = int(dimensions.min()), int(dimensions.max())
    on_cells = dimensions[data.labels]
    images = [raster.of_cells(on_cells) for raster in rasters]
    outlines = [raster.of_cells(data.labels) for raster in rasters]
    colours = maps.colours_for_counts(low, high)
    pictures = _pictures(rasters, images, colours, "Local dimension", "variables of the block", outlines)
    pictures.append(picture(charts.block_counts(dimensions), "Blocks by local dimension"))
    span = f"{low} to {high}, {dimensions.mean():.1f} on average" if low < high else f"{low} in every block"
    text = f"The number of random variables that a block's local system depends on: {span}."
    return [note(text), gallery(pictures)]


def solution(data: ReportData, rasters: Sequence[Raster]) -> list[Markup]:
    """The section with maps of the mean and standard deviation of u for each load."""
    estimate = data.estimate
    if estimate is None or estimate.field_mean is None or not rasters:
        return []
    most = _MOST_SOLUTION_MAPS // (2 * len(rasters))
    parts = []
    for index, name in enumerate(data.load_names[:most]):
        pictures, wells = [], data.wells[index] if data.wells else ()
        for values, caption, palette in (
            (estimate.field_mean, "Mean", "viridis"),
            (estimate.field_std, "Standard deviation", "plasma"),
        ):
            if values is not None:
                images = [raster.of_nodes(values[index]) for raster in rasters]
                colours = maps.colours_for(images, palette)
                pictures += _pictures(
                    rasters, images, colours, f"{caption} of u", f"{caption.lower()} of u", wells=wells
                )
        parts += [tag("h3", f"Load: {name}"), gallery(pictures)]
    if any(data.wells):
        parts.append(note("Dots mark the wells."))
    if len(data.load_names) > most:
        parts.append(note(f"The first {most} of {len(data.load_names):,} loads; fields.xdmf has all."))
    return parts
