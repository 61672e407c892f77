"""The page as a whole."""

from importlib.resources import files
from pathlib import Path

from stomsfem_fx.io.report.data import ReportData
from stomsfem_fx.io.report.markup import Markup, tag
from stomsfem_fx.io.report.raster import views

FORMAT = 1
"""The version of the page's layout, which its ``generator`` tag records."""
_NOTHING_FROM_OUTSIDE = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_report(path: Path, data: ReportData) -> None:
    """Write the report as one HTML file that needs no other."""
    # These load Matplotlib, which only the rank that writes a report should pay for.
    from stomsfem_fx.io.report import canvas, field_sections, number_sections

    rasters = [] if data.mesh is None else views(data.mesh)
    with canvas.house_style():
        sections = {
            "Warnings": number_sections.warnings(data),
            "Outputs": number_sections.outputs(data),
            "Distributions": number_sections.distributions(data),
            "Convergence": number_sections.convergence(data),
            "Solution": field_sections.solution(data, rasters),
            "Medium": field_sections.medium(data, rasters),
            "Files": number_sections.files(data),
            "Blocks": field_sections.blocks(data, rasters),
            "Model error": number_sections.errors(data),
            "Timings": number_sections.timings(data),
            "Plan": number_sections.plan(data),
            "Settings": number_sections.settings(data),
        }
    anchors = {title: title.lower().replace(" ", "-") for title, parts in sections.items() if parts}
    methods = {
        kind: number_sections.at(data.summary, "case", kind, "name")
        for kind in ("parametrizer", "upscaler", "surrogate", "sampler")
    }
    if number_sections.is_fine(data):
        methods = {"model": "fine", "sampler": methods["sampler"]}
    header = tag(
        "header",
        tag("h1", data.title),
        tag("p", " \N{MIDDLE DOT} ".join(f"{kind}: {name}" for kind, name in methods.items() if name)),
        number_sections.headlines(data),
        tag("nav", *(tag("a", title, href=f"#{anchor}") for title, anchor in anchors.items())),
    )
    main = tag(
        "main", *(tag("section", tag("h2", title), *sections[title], id=anchors[title]) for title in anchors)
    )
    page = tag("html", _head(data.title), tag("body", header, main), lang="en")
    Path(path).write_text(f"<!DOCTYPE html>\n{page}\n", encoding="utf-8", errors="replace")


def _head(title: str) -> Markup:
    return tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy"}, content=_NOTHING_FROM_OUTSIDE),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", name="generator", content=f"stomsfem report, format {FORMAT}"),
        tag("title", title),
        tag("style", Markup(files(__package__).joinpath("style.css").read_text(encoding="utf-8"))),
    )
