"""Direct MsFEM against independently computed errors, and against Hou and Wu (1997)."""

import numpy as np
import pytest

from stomsfem_fx import Study
from stomsfem_fx.fem import FineModel


@pytest.fixture(scope="module")
def high_contrast(root):
    """A study for each oversampling ratio, three draws, and their fine solutions."""

    def make(oversampling):
        overrides = ['surrogate={name="direct"}', f'upscaler={{name="msfem", oversampling={oversampling}}}']
        return Study(root / "examples/high_contrast.toml", overrides)

    study = make(1)
    draws = study.medium.laws.draw(1, 0, 3)
    fine = FineModel(study.fem, study.loads)
    return (
        make,
        draws,
        np.array([fine.solve(study.medium.base + row @ study.medium.modes).u[0] for row in draws]),
    )


@pytest.mark.parametrize(("oversampling", "expected"), [(1, 0.33), (2, 0.036), (3, 0.030)])
def test_high_contrast_errors(high_contrast, oversampling, expected):
    """The reference errors are those of one draw, and vary by about a tenth among draws."""
    make, draws, fine = high_contrast
    study = make(oversampling)
    errors = np.linalg.norm(study.build().solutions(draws)[:, 0] - fine, axis=1) / np.linalg.norm(
        fine, axis=1
    )
    assert np.median(errors) == pytest.approx(expected, rel=0.1)
    if oversampling == 3:
        counts = [len(study.parametrization.variables(block)) for block in range(400)]
        assert np.bincount(counts).tolist() == [0, 13, 238, 131, 18]


@pytest.fixture(scope="module")
def hou_wu_errors(study):
    """The discrete l2 errors at the coarse nodes for 16 and 32 blocks a side, with eps = 0.64 H."""
    fine = {}

    def error(blocks, options):
        sin, cos = (f"{name}(2*pi*{{}}/{0.64 / blocks})".format for name in ("sin", "cos"))
        base = f"(2 + 1.8*{sin('x')})/(2 + 1.8*{cos('y')}) + (2 + {sin('y')})/(2 + 1.8*{sin('x')})"
        made = study(options, base=base, mesh={"cells": [16 * blocks] * 2}, coarse={"blocks": [blocks] * 2})
        if blocks not in fine:
            fine[blocks] = FineModel(made.fem, made.loads).solve(made.medium.base).u[0]
        difference = made.build().solutions([])[0] - fine[blocks]
        return np.linalg.norm(difference[made.blocks.coarse.fine_nodes]) / blocks

    return lambda **options: np.array([error(blocks, options) for blocks in (16, 32)])


@pytest.mark.parametrize(
    ("boundary", "published"), [("linear", [3.5e-4, 3.9e-4]), ("oscillatory", [6.2e-5, 8.4e-5])]
)
def test_resonance_stalls_the_error_without_oversampling(hou_wu_errors, boundary, published):
    errors = hou_wu_errors(boundary=boundary)
    np.testing.assert_allclose(errors, published, rtol=0.3)
    assert errors[1] > errors[0]


def test_oversampling_removes_the_resonance(hou_wu_errors):
    errors = hou_wu_errors(oversampling=3)
    assert (errors < [5.5e-5, 3.0e-5]).all()
    assert errors[1] < errors[0] / 1.8
