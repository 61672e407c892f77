"""A warning or a refusal names a true cause."""

import meshio
import numpy as np
import pytest

from stomsfem_fx import Study
from stomsfem_fx.errors import InputError
from stomsfem_fx.geometry.box import box_mesh


def two_parts(folder, dim=2, gap=0.0):
    cell, name = ("triangle", "triangle") if dim == 2 else ("tetrahedron", "tetra")
    size, rest = [0.5] + [1] * (dim - 1), [0] * (dim - 1)
    one, other = box_mesh([4] * dim, size, None, cell), box_mesh([7] * dim, size, [0.5 + gap, *rest], cell)
    points = np.pad(np.vstack([one.points, other.points]), ((0, 0), (0, 3 - dim)))
    meshio.write_points_cells(
        folder / "parts.vtu", points, [(name, np.vstack([one.cells, other.cells + len(one.points)]))]
    )
    return {"file": str(folder / "parts.vtu")}


@pytest.mark.parametrize("dim", [2, 3])
def test_parts_that_touch_and_are_not_fused_are_refused(flow, tmp_path, dim):
    with pytest.raises(
        InputError, match=r"no path .* 'left' and 'right'.* touch from \(0.5, 0.* to \(0.5, 1"
    ):
        Study(flow(mesh=two_parts(tmp_path, dim), medium={"base": 1}))
    held = {"default": {"source": 1, "dirichlet": [{"on": "left", "value": 1}]}}
    with pytest.raises(InputError, match=r"cut off .* touch from \(0.5, 0"):
        Study(flow(mesh=two_parts(tmp_path, dim), medium={"base": 1}, loads=held, outputs={}))


def test_unfused_parts_that_each_carry_a_flow_are_accepted(flow, tmp_path):
    held = {"default": {"dirichlet": [{"on": "top", "value": 1}, {"on": "bottom", "value": 0}]}}
    case = flow(mesh=two_parts(tmp_path), medium={"base": 1}, loads=held, outputs={"q": {"flux": "bottom"}})
    assert Study(case).run().estimate.mean == pytest.approx([1])


def test_parts_that_lie_close_do_not_touch(flow, tmp_path, caplog):
    Study(flow(mesh=two_parts(tmp_path, 3, gap=0.03), medium={"base": 1}))
    assert "touch" not in caplog.text


def test_parts_that_lie_apart_carry_no_flow_and_round_off_is_not_blamed(flow, tmp_path):
    medium = {"base": 1, "modes": {"lens": {"shape": "y < 0.4", "uniform": [0, 3]}}}
    case = flow(
        mesh=two_parts(tmp_path, gap=0.1), medium=medium, upscaler={"name": "gmsfem"}, coarse={"parts": 4}
    )
    summary = Study(case).run().summary
    low, high = summary["loads"]["default"]["q"]["interval"]
    assert -1e-9 < low <= 0 <= high < 1e-9 and summary["warnings"] == []


def test_a_surrogate_whose_miss_does_not_matter_gives_no_warning(flow):
    """Its blocks miss their tolerance where kappa is so low that no flow passes."""
    medium = {
        "base": "1e-6 + (y > 0.25)",
        "modes": {"bed": {"shape": "y < 0.2", "per": "floor(24*x)", "loguniform": [1e-7, 1e-5]}},
    }
    study = Study(
        flow(
            medium=medium,
            coarse={"blocks": [4, 4]},
            surrogate={"name": "interpolation"},
            upscaler={"tolerance": 1e-2},
        )
    )
    summary = study.run().summary
    assert summary["surrogate"]["largest_error"] > summary["plan"]["surrogate"]["tolerance"]
    assert summary["check"]["errors"]["total"]["l2"] < 1e-2
    assert not [warning for warning in summary["warnings"] if "missed" in warning]
