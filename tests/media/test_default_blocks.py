import pytest

from stomsfem_fx import Study

TILES = 'medium={kind="affine", modes={tiles={shape=1, per="floor(13*x) + 13*floor(13*y)", uniform=[1, 2]}}}'
FIELD = 'medium={{kind="gaussian", covariance="{}", lengths=[0.15], variance=1, transform="exp"}}'


@pytest.mark.parametrize(
    ("medium", "smaller"),
    [
        ("medium.base=1", False),
        (TILES, True),
        (FIELD.format("squared-exponential"), True),
        (FIELD.format("exponential"), False),
    ],
)
def test_automatic_blocks_shrink_only_where_that_leaves_few_variables(case_file, medium, smaller):
    study = Study(case_file, ["mesh.cells=[120, 120]", "coarse={}", medium])
    assert (len(study.blocks) > 36) == smaller
    assert len(study.blocks) >= 36


def test_info_warns_of_too_many_variables_before_any_fit(case_file, caplog):
    Study(
        case_file,
        [
            "mesh.cells=[60, 60]",
            "upscaler={}",
            "parametrizer.energy=0.99",
            "surrogate.name=interpolation",
            FIELD.format("exponential"),
        ],
    ).info()
    assert "reduced-basis" in caplog.text
