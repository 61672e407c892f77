"""What the planner chooses, and that a plan meets its accuracy against the fine model on the same draws."""

import json
import time

import numpy as np
import pytest

from stomsfem_fx import InputError, Study

SMOOTH = {"kind": "gaussian", "covariance": "squared-exponential", "lengths": 0.4, "transform": "exp"}
FACIES = SMOOTH | {"transform": "facies", "values": [1, 20], "proportions": [0.7, 0.3]}
MATERN = ["mesh.cells=[96, 96]", "medium.covariance=matern", "medium.smoothness=1", "medium.lengths=0.3"]


def tiles(count, law=(0.01, 100)):
    per = f"floor({count}*x) + {count}*floor({count}*y)"
    return {"modes": {"tiles": {"shape": 1, "per": per, "loguniform": list(law)}}}


def plan_of(study):
    """Of a run, without making it."""
    with study._working():
        return study._planner.plan("run")


def errors(study, count=40):
    """The root mean square relative error of each output, of the built model against PETSc."""
    model = study.build()
    fine = Study(study.case.path or study._tables, [*study._overrides, f"sampler={{samples={count}}}"])
    exact = fine.run(fine=True).estimate.table
    return np.sqrt(np.mean((model(model.draw(count)) - exact) ** 2, axis=0) / np.mean(exact**2, axis=0))


def make(case, *overrides):
    study = Study(case, overrides)
    study._tables, study._overrides = case, overrides
    return study


def test_a_short_run_uses_the_fine_model_in_lanes_and_says_why(flow, caplog):
    caplog.set_level("INFO", "stomsfem")
    case = flow(sampler={"samples": 10})
    result = Study(case).run()
    plan = result.summary["plan"]
    assert (plan["model"], plan["fine"], plan["upscaler"]) == ("fine", {"solver": "lanes"}, None)
    assert "no upscaling pays for 10 samples" in plan["reasons"]["model"] in caplog.text
    assert result.summary["unbiased"] and not result.summary["warnings"]
    np.testing.assert_allclose(result.estimate.table, Study(case).run(fine=True).estimate.table, rtol=1e-10)


def test_a_longer_run_begins_with_the_samples_of_a_shorter_one(flow):
    short, long = (Study(flow(), [*MATERN, f"sampler.samples={count}"]).run() for count in (8, 30_000))
    assert (short.summary["plan"]["model"], long.summary["plan"]["model"]) == ("fine", "upscaled")
    change = abs(long.estimate.table[:8] / short.estimate.table - 1)
    assert 0 < np.sqrt(np.mean(change**2)) < long.summary["plan"]["accuracy"] <= 5e-3
    assert not long.summary["warnings"]


@pytest.mark.parametrize("cells", [90, 100])
def test_blocks_follow_tiles_so_that_each_sees_one_variable(flow, cells):
    study = make(flow(mesh={"cells": [cells] * 2}, medium=tiles(3), sampler={"samples": 20_000}))
    summary = study.run().summary
    assert summary["local_dimensions"]["max"] == 1 and not summary["warnings"]
    assert errors(study).max() < 1e-3


def test_blocks_that_cannot_be_fitted_are_solved_for_each_sample(flow):
    case = flow(mesh={"cells": [48, 48]}, coarse={"blocks": [4, 4]}, medium=tiles(3, (1e-3, 1e3)))
    study = make(case, "surrogate={fallback=true, max_points=300}", "sampler.samples=50")
    summary = study.run().summary
    assert not [warning for warning in summary["warnings"] if "missed" in warning]
    assert summary["check"]["errors"]["surrogate"]["l2"] < 2e-4
    unaided = Study(case, ["surrogate={max_points=300}", "sampler.samples=50"]).run().summary
    assert [warning for warning in unaided["warnings"] if "missed" in warning]


def test_truncation_follows_the_wanted_accuracy(flow):
    def terms_for(tolerance):
        study = make(flow(medium=SMOOTH, coarse={"blocks": [8, 8]}, upscaler={"tolerance": tolerance}))
        study = make(study._tables, "surrogate.name=interpolation")
        assert errors(study).max() < tolerance
        return plan_of(study).tables["parametrizer"]["terms"]

    assert terms_for(2e-2) < terms_for(5e-4)


def test_truncation_judges_by_u_and_keeps_far_fewer_terms_than_the_variance_asks(flow):
    case = flow(coarse={"blocks": [8, 8]}, upscaler={"tolerance": 2e-2}, surrogate={"name": "direct"})
    by_variance = Study(case, ["parametrizer.energy=0.99"]).parametrization
    study = make(case)
    assert 5 * len(study.parametrization.variables(0)) < len(by_variance.variables(0))
    assert errors(study).max() < 2e-2


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"upscaler": {"name": "msfem"}}, {"upscaler": {"name": "msfem"}}),
        ({"upscaler": {"tolerance": 0.02}}, {"upscaler": {"name": "gmsfem", "tolerance": 0.02}}),
        ({"surrogate": {"name": "reduced-basis"}}, {"surrogate": {"name": "reduced-basis"}}),
        ({"parametrizer": {"terms": 2}}, {"parametrizer": {"name": "local-kl", "terms": 2}}),
        (
            {"parametrizer": {"energy": 0.9, "draw": "field"}},
            {"parametrizer": {"terms": None, "draw": "field"}},
        ),
        ({"coarse": {"blocks": [3, 2]}}, {"coarse": {"blocks": [3, 2]}}),
        ({"fine": {"solver": "multigrid"}}, {"fine": {"solver": "multigrid"}}),
        ({"fine": {"solver": "auto"}}, {"fine": {"solver": "auto"}}),
    ],
    ids=str,
)
def test_a_key_that_is_given_is_obeyed(flow, given, expected):
    case = flow(mesh={"cells": [24, 24]}, medium=SMOOTH, sampler={"samples": 8}, **given)
    plan = Study(case).run().summary["plan"]
    for name, keys in expected.items():
        assert keys.items() <= plan[name].items()
    left_open = {"coarse", "parametrizer", "upscaler", "surrogate"} - given.keys()
    assert left_open <= plan["reasons"].keys()


def test_a_plan_ignores_the_clock_the_datum_and_the_units(flow, monkeypatch):
    overrides = [*MATERN, "sampler.samples=100000"]
    usual = plan_of(Study(flow(), overrides))
    ticks = np.cumsum(np.random.default_rng(0).exponential(50, 100_000)).tolist()[::-1]
    monkeypatch.setattr(time, "perf_counter", ticks.pop)
    lifted = [
        "loads.default.dirichlet.0.value=1003",
        "loads.default.dirichlet.1.value=1000",
        "medium.scale=1e-9",
    ]
    assert plan_of(Study(flow(), [*overrides, *lifted])).tables == usual.tables
    assert not usual.uses_fine


def test_facies_are_never_fitted(flow):
    case = flow(mesh={"cells": [24, 24]}, medium=FACIES, sampler={"samples": 8})
    assert Study(case, ["upscaler.tolerance=0.01"]).run().summary["plan"]["surrogate"]["name"] == "direct"
    with pytest.raises(InputError, match=r"surrogate\.name: kappa jumps between facies"):
        Study(case, ["surrogate.name=reduced-basis"])


def test_a_stored_model_serves_a_shorter_run_without_new_trials(flow, tmp_path):
    case = flow(medium=tiles(2), sampler={"samples": 50_000})
    first = Study(case).run(tmp_path).summary
    again = Study(case, ["sampler.samples=10", "loads.default.dirichlet.0.value=2"]).run(tmp_path).summary
    assert again["model_reused"] and again["plan"]["surrogate"] == first["plan"]["surrogate"]
    assert again["samples"] == 10
    assert Study(case, ["sampler.samples=10"]).run(tmp_path, rebuild=True).summary["plan"]["model"] == "fine"


def test_a_model_that_is_built_for_its_own_sake_is_planned_for_a_long_run(flow):
    study = make(flow(medium=tiles(2), sampler={"samples": 10}))
    assert study.run().summary["plan"]["model"] == "fine"
    assert 0 < errors(study).max() < 1e-3
    assert len(study.blocks) == len(Study(study._tables).blocks)


@pytest.mark.parametrize("sampler", ["{samples=25000}", '{name="auto", tolerance=2e-3}'])
def test_two_ranks_give_the_same_plan_and_numbers(root, launch, tmp_path, sampler):
    summaries = []
    for ranks in (1, 2):
        settings = [
            word for key in (*MATERN, f"sampler={sampler}", "results.report=false") for word in ("--set", key)
        ]
        out = tmp_path / str(ranks)
        done = launch("stomsfem", "run", root / "examples/rough.toml", "--out", out, *settings, ranks=ranks)
        assert done.returncode == 0, done.stderr
        summaries.append(json.loads((out / "summary.json").read_text()))
    one, two = summaries
    assert one["plan"] == two["plan"] and one["plan"]["model"] == "upscaled"
    assert one["samples"] == two["samples"]
    for name, own in one["loads"]["default"].items():
        other = two["loads"]["default"][name]
        for key in ("mean", "std", "standard_error", "quantiles"):
            assert other[key] == pytest.approx(own[key], rel=1e-8)
