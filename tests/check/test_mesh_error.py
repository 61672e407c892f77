"""``check.mesh`` against exact solutions and published values."""

import re

import numpy as np
import pytest

from stomsfem_fx import Study

BUMP = {"source": "2*pi**2*sin(pi*x)*sin(pi*y)", "dirichlet": [{"on": "boundary", "value": 0}]}


def checked(case, *overrides, fine=False):
    summary = Study(case, ["check.mesh=true", *overrides]).run(fine=fine).summary
    return summary["loads"]["default"]["q"], [text for text in summary["warnings"] if "mesh.refine" in text]


@pytest.mark.parametrize("fine", [False, True])
@pytest.mark.parametrize("mesh", [{"cells": [8, 8]}, {"cells": [4, 4], "refine": 1, "cell": "triangle"}])
def test_it_is_the_distance_from_an_exact_solution(flow, mesh, fine):
    case = flow(mesh=mesh, medium={"base": 1}, loads={"default": BUMP}, outputs={"q": {"integral": 1}})
    own, advice = checked(case, fine=fine)
    assert own["mesh_error"] == pytest.approx(abs(own["mean"] - 4 / np.pi**2), rel=0.05)
    assert f"mesh.refine = {mesh.get('refine', 0) + 1}" in advice[0]


def test_a_checkerboard_converges_slowly_to_its_geometric_mean(flow):
    own, _ = checked(flow(mesh={"cells": [16, 16]}, medium={"base": "1 + 8*((x < 0.5) == (y < 0.5))"}))
    assert own["mesh_error"] == pytest.approx(own["mean"] - 3, rel=0.15)


@pytest.mark.parametrize("refine", [0, 1])
@pytest.mark.parametrize("cells", [4, 8])
def test_an_exact_mesh_has_none(flow, refine, cells):
    """An array may have a value for each cell before refinement, or after."""
    layers = np.repeat(1.0 + np.arange(cells), cells)
    own, advice = checked(
        flow(mesh={"cells": [cells // 2**refine] * 2, "refine": refine}, medium={"base": layers})
    )
    assert own["mesh_error"] == 0 and not advice


def test_a_larger_sampling_error_needs_no_finer_mesh(flow):
    medium = {"kind": "gaussian", "covariance": "squared-exponential", "lengths": 0.3, "transform": "exp"}
    own, advice = checked(flow(medium=medium, sampler={"samples": 20}))
    assert 0 < own["mesh_error"] < own["standard_error"] and not advice


def test_a_layer_of_spe10(flow, public_data):
    """Refined twice, the outflow falls by 6%, and it has not stopped. The values are from a separate code."""
    held = [{"on": "bottom", "value": 1}, {"on": "top", "value": 0}]
    case = flow(
        mesh={"cells": [60, 220], "size": [1200, 2200]},
        medium={"base": 1, "scale": {"file": str(public_data / "grids/spe10_layer85.csv"), "column": 1}},
        loads={"default": {"dirichlet": held}},
        outputs={"q": {"flux": "top"}},
        check={"mesh": True},
    )
    summary, published = Study(case).run().summary, [64.9628006, 62.0703679, 60.9794695]
    assert summary["mesh_check"]["outputs"]["default.q"]["means"] == pytest.approx(published, rel=1e-7)
    assert 1 < summary["loads"]["default"]["q"]["mesh_error"] / (published[0] - published[2]) < 1.3
    assert any("mesh.refine = 1" in warning for warning in summary["warnings"])


def test_the_report_shows_it_beside_the_interval(fracture, tmp_path):
    result = Study(fracture(), ["check.mesh=true", "results.report=true"]).run(tmp_path)
    page, own = (tmp_path / "report.html").read_text(), result.summary["loads"]["default"]["q"]
    header, row = (
        re.findall(r">([^<]+)</t[hd]>", line) for line in re.findall(r"<tr.*?</tr>", page, re.S)[:2]
    )
    shown = dict(zip(header, row, strict=True))
    assert list(map(float, shown["95% interval"].split(" to "))) == pytest.approx(own["interval"], rel=1e-3)
    assert float(shown["Mesh error"].replace("\N{MINUS SIGN}", "-")) == pytest.approx(
        own["mesh_error"], rel=0.05
    )
