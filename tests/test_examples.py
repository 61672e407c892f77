"""A small version of each bundled case runs from its copy, and meets its tolerance."""

from pathlib import Path

import pytest

from stomsfem_fx import Study
from stomsfem_fx.io.examples import copy_example, list_examples

SQUARE = ["mesh.cells=[100, 100]", "coarse.blocks=[5, 5]"]
SMALL = {
    "bracket": ["mesh.refine=0"],
    "cookies": SQUARE,
    "cube": ["mesh.cells=[12, 12, 12]", "coarse.blocks=[3, 3, 3]"],
    "facies": ["mesh.cells=[32, 32]"],
    "high_contrast": ["mesh.cells=[100, 100]", "coarse.blocks=[10, 10]", "surrogate.tolerance=1e-3"],
    "inclusions": ["mesh.cells=[160, 160]"],
    "l_shape_fault": ["mesh.refine=0"],
    "lognormal": ["mesh.cells=[64, 64]"],
    "perforated_plate": ["mesh.refine=0"],
    "rough": ["mesh.cells=[32, 32]"],
    "short_correlation": ["mesh.cells=[128, 128]", "coarse.blocks=[16, 16]", "medium.lengths=[1, 0.0625]"],
    "square_waves": ["mesh.cells=[100, 100]", "coarse.blocks=[10, 10]"],
}


def test_every_case_is_listed_and_tested(root):
    names = {path.stem for path in Path(root, "examples").glob("*.toml")}
    assert names == set(SMALL)
    assert names <= {line.split()[0] for line in list_examples().splitlines()}


@pytest.mark.parametrize("name", SMALL)
def test_a_small_version_runs(name, tmp_path):
    copy_example(name, tmp_path)
    summary = Study(tmp_path / f"{name}.toml", [*SMALL[name], "sampler.samples=16"]).run().summary
    errors, case = summary["check"]["errors"], summary["case"]
    if summary["plan"]["model"] == "fine":
        assert errors["total"]["l2"] < 1e-10
        return
    assert errors["surrogate"]["l2"] <= case["surrogate"]["tolerance"]
    # MsFEM has no tolerance; it is some percent off on these media.
    assert errors["upscaling"]["l2"] <= case["upscaler"].get("tolerance", 0.2)
