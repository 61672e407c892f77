"""Stored models, checkpoints, the check, the report and ranks, on a case with wells and uncertain loads."""

import copy
import json
import shutil

import numpy as np
import pytest

from stomsfem_fx import Study
from stomsfem_fx.online.coarse_model import CoarseModel

VALUES = [
    "loads.wet.wells=[{name='A', at=[0.55, 0.6], radius=1e-3, rate=-3, times='pumping'}]",
    "loads.wet.robin=[{on='left', coefficient=2, value=299}]",
    "variables.recharge={lognormal=[1, 0.1]}",
    "outputs.highest={max='y < 0.3'}",
]
OPERATORS = [
    "loads.wet.robin=[{on='left', coefficient=3, value=300}]",
    "loads.wet.wells=[{name='A', at=[0.55, 0.6], radius=2e-3, rate=-0.2, times='pumping'}]",
    "equation.reaction=1e-3",
]


def test_a_stored_model_serves_other_values_and_no_other_operator(aquifer, tmp_path):
    aquifer["surrogate"] = {"name": "interpolation"}
    Study(aquifer).build(tmp_path / "first")
    for number, changes in enumerate([VALUES, *([own] for own in OPERATORS)]):
        study = Study(aquifer, changes)
        result = study.run(shutil.copytree(tmp_path / "first", tmp_path / str(number)))
        assert result.summary["model_reused"] == (changes is VALUES)
        assert result.estimate.table == pytest.approx(study.run(fine=True).estimate.table, abs=1e-3)


def test_a_run_resumes_unless_a_law_has_changed(aquifer, tmp_path, monkeypatch):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setenv("STOMSFEM_CHECKPOINT_SECONDS", "0")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("stomsfem_fx.study.check", interrupted)
        Study(aquifer).run(tmp_path / "same")
    other = Study(aquifer, ["variables.pumping={normal=[1, 2]}"])
    found = other.run(shutil.copytree(tmp_path / "same", tmp_path / "other")).estimate.table
    assert found == pytest.approx(other.run(fine=True).estimate.table, abs=1e-3)

    expected = Study(aquifer).run().estimate.table
    monkeypatch.setattr(CoarseModel, "evaluate_for_moments", None)
    assert Study(aquifer).run(tmp_path / "same").estimate.table == pytest.approx(expected, rel=1e-12)


def test_the_check_measures_the_error_of_a_max(aquifer):
    aquifer["loads"]["wet"] |= {"wells": [], "source": [{"shape": "x > 0.7", "times": "recharge"}]}
    aquifer |= {"upscaler": {"name": "msfem"}, "outputs": {"highest": {"max": 1}}, "check": {"samples": 16}}
    study = Study(aquifer | {"sampler": {"samples": 16}})
    result, fine = study.run(), study.run(fine=True).estimate
    found, gaps = result.summary["loads"]["wet"]["highest"], result.estimate.table - fine.table
    assert found["model_error"] == pytest.approx(np.sqrt(np.mean(gaps**2)), rel=0.3)
    assert found["interval"][0] < fine.mean[0] < found["interval"][1]


def test_info_and_the_report_show_them(aquifer, tmp_path):
    study = Study(aquifer | {"results": {}})
    assert "robin, wells" in study.info() and "recharge, pumping" in study.info()
    study.run(tmp_path)
    assert "Dots mark the wells" in (tmp_path / "report.html").read_text()


def test_two_ranks_give_the_same_numbers(aquifer, launch):
    other = aquifer["loads"]["drained"] = copy.deepcopy(aquifer["loads"]["wet"])
    other["robin"][0]["on"] = "boundary"
    aquifer["outputs"]["inner"] = {"flux": "near(x, 0.25)", "out_of": "x < 0.25"}
    aquifer["variables"]["recharge"] = {"lognormal": [0, 1.5]}
    aquifer |= {"surrogate": {"name": "interpolation"}, "sampler": {"samples": 40}, "check": {"samples": 4}}
    script = f"""
import json, stomsfem_fx
from mpi4py import MPI
found = stomsfem_fx.Study({aquifer!r}).run().summary["loads"]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""
    done = launch("python", "-c", script, ranks=2)
    assert done.returncode == 0, done.stderr
    shared = json.loads(done.stdout.splitlines()[-1])
    for load, outputs in Study(aquifer).run().summary["loads"].items():
        for name, own in outputs.items():
            for key in ("mean", "std", "interval"):
                assert shared[load][name][key] == pytest.approx(own[key], rel=1e-8)
