"""Intervals against truths from quadrature with scikit-fem; the benchmark takes all media and more seeds."""

import json

import numpy as np
import pytest

from benchmarks.calibration import calibrate
from benchmarks.calibration_media import MEDIA
from stomsfem_fx import Study

MEAN, STD = 1.0056618, 0.03918


def test_the_independent_truth_is_the_known_one():
    assert MEDIA["rare fracture"].truth == pytest.approx(MEAN, abs=1e-7)


@pytest.mark.parametrize(
    ("medium", "sampler"),
    [
        ("lenses, msfem", "quasi-monte-carlo"),
        ("lognormal factor, sigma 1", "monte-carlo"),
        ("rough layers", "auto"),
        ("mean of zero", "collocation"),
        ("rare fracture", "quasi-monte-carlo"),
        ("rare fracture", "points"),
        ("rarer fracture, hidden by noise", "auto"),
        ("seal that rarely closes", "multilevel"),
    ],
)
def test_intervals_hold_the_truth_and_are_no_wider_than_need_be(medium, sampler):
    found = calibrate(MEDIA[medium], sampler, seeds=20)
    assert found["covered" if MEDIA[medium].is_ordinary else "covered_or_warned"] >= 0.9
    assert found["width"] <= 3


@pytest.mark.parametrize(("name", "tolerance"), [("multilevel", 1e-3), ("multilevel", 2e-4), ("auto", 1e-3)])
def test_corrections_find_the_rare_draws(fracture, tmp_path, name, tolerance):
    case = fracture(name=name, tolerance=tolerance) | {"results": {"report": False, "fields": False}}
    runs = [Study(case, [f"sampler.seed={seed}"]).run(tmp_path).estimate for seed in range(20)]
    mean, error, std = np.array([[run.mean[0], run.standard_error[0], run.std[0]] for run in runs]).T
    assert np.mean(abs(mean - MEAN) <= 1.96 * error) >= 0.9
    assert error.max() <= tolerance * MEAN * 1.01
    assert np.median(std) == pytest.approx(STD, rel=0.03)
    assert np.mean(abs(std / STD - 1) < 0.2) >= 0.9


def test_a_bias_from_rare_draws_is_measured_and_the_spread_is_not_trusted(fracture):
    summary = Study(fracture(name="quasi-monte-carlo", samples=16384)).run().summary
    own, check = summary["loads"]["default"]["q"], summary["check"]["statistics"]["outputs"]["default.q"]
    assert own["model_error"] > own["mean"] - MEAN > 1e-3
    assert check["bias"] == pytest.approx(own["mean"] - MEAN, rel=0.3)
    assert check["std"] == pytest.approx(STD, rel=0.2)
    assert own["interval"][0] < MEAN < own["interval"][1]
    assert any("Do not trust the std of default.q" in warning for warning in summary["warnings"])


def test_the_check_alone_finds_the_rare_draws_too(fracture):
    assert Study(fracture()).check()["outputs"]["default.q"]["rms"] > 1e-3


@pytest.mark.parametrize(
    ("sampler", "cure"),
    [
        ({"samples": 60}, "sampler.samples"),
        ({"name": "multilevel", "samples": 4000, "max_fine": 8}, "max_fine"),
    ],
)
def test_a_run_says_when_it_cannot_say(fracture, sampler, cure):
    runs = [Study(fracture(seed=seed, **sampler)).run().summary for seed in range(5)]
    said = [any("cannot say" in warning and cure in warning for warning in run["warnings"]) for run in runs]
    assert sum(said) >= 3
    assert all(run["sampler"].get("fine_solves", 8) == 8 for run in runs)


def test_without_a_check_there_is_no_interval(fracture):
    assert Study(fracture(), ["check.samples=0"]).run().summary["loads"]["default"]["q"]["interval"] is None


def test_without_randomness_the_interval_runs_from_the_model_to_the_fine_value(flow):
    """Layers across the flow: the fine model gives their harmonic mean, and one block their geometric one."""
    case = flow(
        medium={"base": "1 + 3*(x < 0.5)"},
        upscaler={"name": "averaging", "factor": 1},
        coarse={"blocks": [1, 1]},
    )
    own = Study(case).run().summary["loads"]["default"]["q"]
    assert own["mean"] > 1.7 and own["interval"] == pytest.approx([1.6, own["mean"]], rel=1e-7)


@pytest.mark.parametrize("sampler", ["quasi-monte-carlo", "multilevel"])
@pytest.mark.parametrize("team", [1, 2])
def test_two_ranks_give_the_same_interval(fracture, launch, tmp_path, sampler, team):
    case = fracture(name=sampler, samples=2048) | {"fine": {"ranks": team}, "check": {"mesh": True}}
    script = f"""
import json, stomsfem_fx
from mpi4py import MPI
summary = stomsfem_fx.Study({case!r}).run().summary
if MPI.COMM_WORLD.rank == 0: print(json.dumps(summary["loads"]["default"]["q"]))
"""
    done = launch("python", "-c", script, ranks=2)
    assert done.returncode == 0, done.stderr
    found, alone = json.loads(done.stdout), Study(case).run().summary["loads"]["default"]["q"]
    for key in "interval", "std", "mesh_error":
        assert found[key] == pytest.approx(alone[key], rel=1e-6)
