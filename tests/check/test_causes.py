import numpy as np
import pytest

from stomsfem_fx import Study
from stomsfem_fx.fem import FineModel
from stomsfem_fx.media import Draws
from stomsfem_fx.offline import streams

GAUSSIAN = (
    'medium={kind="gaussian", covariance="squared-exponential", lengths=[0.3], variance=1, transform="exp"}'
)


def test_total_error_equals_that_from_assembled_matrices(case_file):
    study = Study(case_file, ['upscaler={name="msfem"}', "surrogate.name=direct"])  # so that u is continuous
    draws = Draws.random(study.parametrization.laws, 0, 0, 2, streams.CHECK)
    cells, squares = np.arange(len(study.mesh.cells)), []
    for kappa, (u,) in zip(
        study.parametrization.kappa(draws), study.build().solutions(draws.values), strict=True
    ):
        (truth,) = FineModel(study.fem, study.loads).solve(kappa).u
        matrices = study.fem.assemble_mass(cells), study.fem.assemble(cells, kappa)
        squares.append([(u - truth) @ matrix @ (u - truth) / (truth @ matrix @ truth) for matrix in matrices])
    total = study.check(2)["errors"]["total"]
    assert [total["l2"], total["energy"]] == pytest.approx(np.sqrt(np.mean(squares, axis=0)), rel=1e-8)


@pytest.mark.parametrize(
    ("overrides", "cause", "setting"),
    [
        (['upscaler={name="msfem"}'], "upscaling", 'name = "gmsfem"'),
        (
            [GAUSSIAN, "parametrizer.energy=0.5", "upscaler={}"],
            "parametrization",
            "raise parametrizer.energy",
        ),
        (
            ["upscaler={tolerance=1e-6}", "surrogate.tolerance=0.3", "medium.modes.band.uniform=[0, 9]"],
            "surrogate",
            "lower surrogate.tolerance",
        ),
    ],
)
def test_the_largest_part_of_the_error_is_found_and_its_setting_named(case_file, overrides, cause, setting):
    summary = Study(case_file, [*overrides, "sampler.samples=20000"]).run().summary
    errors = {part: norms["l2"] for part, norms in summary["check"]["errors"].items()}
    assert errors[cause] == pytest.approx(errors["total"], rel=0.1)
    assert any(setting in warning for warning in summary["warnings"])


def test_an_accurate_model_gives_no_warning(case_file):
    assert Study(case_file, ["upscaler={}"]).run().summary["warnings"] == []


def test_an_output_that_is_not_random_has_no_sampling_error_to_exceed(case_file):
    assert Study(case_file, ["upscaler={}", "medium.modes={}"]).run().summary["warnings"] == []


def test_the_check_can_be_turned_off(case_file, tmp_path):
    Study(case_file).run(tmp_path / "out")
    summary = Study(case_file, ["check.samples=0"]).run(tmp_path / "out").summary
    assert summary["check"] is None
    assert not (tmp_path / "out" / "check.json").exists()
