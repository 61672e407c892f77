import base64
import io
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread

from stomsfem_fx.case import MeshSpec
from stomsfem_fx.geometry import Mesh, box_mesh
from stomsfem_fx.interfaces import Estimate
from stomsfem_fx.io.meshes import build_mesh
from stomsfem_fx.io.report import ReportData, write_report
from stomsfem_fx.io.report.raster import views

NAME = r'<b>=1+1 $\oops$ "&'


class Page(HTMLParser):
    def __init__(self, folder, data):
        super().__init__()
        self.tags, self.texts = [], []
        write_report(folder / "report.html", data)
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.sections = [attributes["id"] for tag, attributes in self.tags if tag == "section"]
        self.images = [attributes for tag, attributes in self.tags if tag == "img"]

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


def pixel_centres(raster, shape):
    axes = [
        low + (np.arange(n) + 0.5) / n * (high - low)
        for low, high, n in zip(raster.lower, raster.upper, shape[::-1], strict=True)
    ]
    return np.meshgrid(*axes)


@pytest.mark.parametrize("cells", [(5, 4), (700, 3), (4, 3, 5)])
@pytest.mark.parametrize("simplex", [False, True])
def test_a_linear_field_is_drawn_exactly_on_a_distorted_mesh(cells, simplex):
    dim = len(cells)
    box = box_mesh(cells, cell=("triangle", "tetrahedron")[dim - 2] if simplex else None)
    shift = np.random.default_rng(0).uniform(-0.15, 0.15, box.points.shape) / cells
    mesh = Mesh(box.points + shift * (box.points % 1 > 0), box.cells, box.cell_type)
    slope = np.array([1.0, 10, 100])[:dim]
    rasters = views(mesh)
    assert len(rasters) == (1 if dim == 2 else 3)
    for raster in rasters:
        image = raster.of_nodes(mesh.points @ slope)
        across, up = pixel_centres(raster, image.shape)
        offset = 0 if dim == 2 else raster.cut * slope[3 - sum(raster.axes)]
        np.testing.assert_allclose(
            image, slope[raster.axes[0]] * across + slope[raster.axes[1]] * up + offset
        )


def test_holes_stay_empty_and_cells_in_place():
    mesh = build_mesh(MeshSpec(cells=(4, 4), active="not (0.25 < x < 0.5 and 0.5 < y < 0.75)"))
    (raster,) = views(mesh)
    image = raster.of_cells(np.floor(4 * mesh.midpoints) @ [1, 4])
    x, y = pixel_centres(raster, image.shape)
    expected = np.floor(4 * x) + 4 * np.floor(4 * y)
    np.testing.assert_array_equal(image, np.where(expected == 9, np.nan, expected))


def test_a_full_page_is_self_contained_and_keeps_names_as_text(tmp_path, monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "text.usetex", True)
    mesh = box_mesh((4, 4))
    table = np.random.default_rng(0).lognormal(0, 3, (100, 1))
    kappa, u = 10 ** (4 * mesh.midpoints[:, 0]), mesh.points.T[:1]
    history = [(count, table[:count].mean(axis=0), np.ones(1)) for count in (2, 10, 100)]
    estimate = Estimate(
        100, np.array([0.123456]), table=table, field_mean=u, field_std=0 * u, history=history
    )
    check = {
        "errors": {"surrogate": {"l2": 0.0}, "total": {"l2": 1e-3, "energy": 2e-2}},
        "seconds_per_sample": {"surrogate": 5e-5, "direct": None, "fine": 0.5},
        "outputs": {NAME: {"rms": 7.7e-6}},
    }
    summary = {
        "warnings": [NAME],
        "case": {"outputs": {NAME: NAME}},
        "seconds": {"offline": 0.0, "online": 0.0},
    }
    labels = np.arange(16) // 8
    page = Page(
        tmp_path,
        ReportData(
            NAME, mesh, labels, [1, 3], kappa, kappa, kappa, "", [NAME], [NAME], estimate, summary, check
        ),
    )

    assert len(page.sections) == 10
    assert not {tag for tag, _ in page.tags} & {"b", "script", "link"}
    assert {NAME, f"Load: {NAME}", "0.123456", "7.7e-6", "10,000\N{MULTIPLICATION SIGN}"} <= set(page.texts)
    assert all(attributes["href"][1:] in page.sections for tag, attributes in page.tags if tag == "a")
    assert len(page.images) == 13
    for image in page.images:
        content = base64.b64decode(image["src"].removeprefix("data:image/png;base64,"), validate=True)
        assert imread(io.BytesIO(content)).std() > 0.02
    assert matplotlib.rcParams["text.usetex"]


def test_any_part_may_be_missing(tmp_path):
    assert Page(tmp_path, ReportData()).sections == []
    bare = Estimate(1, np.array([np.nan, 0]), table=np.array([[np.nan, 0]]), history=[(1, np.zeros(2), None)])
    page = Page(tmp_path, ReportData(columns=["a.b", "a.c"], estimate=bare))
    assert page.sections == ["outputs", "distributions", "convergence"]
