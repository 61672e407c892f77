"""Forecasts, and the refusal of what cannot fit. Their accuracy is a matter for the benchmarks."""

import logging
import re
import resource

import pytest
from mpi4py import MPI

from stomsfem_fx import Study
from stomsfem_fx.errors import InputError
from stomsfem_fx.online.fine_level import FineSolves
from stomsfem_fx.parallel import memory
from stomsfem_fx.parallel.reporting import progress


def test_info_refuses_a_mesh_past_the_process_s_limit(root, launch):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (6 << 30, 6 << 30))

    done = launch(
        "stomsfem",
        "info",
        root / "examples/rough.toml",
        "--set",
        "mesh.cells=[11000, 11000]",
        preexec_fn=limit,
    )
    assert done.returncode == 2
    assert re.fullmatch(
        r"error: .*rough.toml: mesh.cells: a mesh of 121,000,000 cells would take .* left\n", done.stderr
    )


@pytest.mark.parametrize(
    ("free", "overrides", "message"),
    [
        (2e7, [], "mesh: a fine solve would take"),
        (1.2e8, ["check.mesh=true"], "check.mesh: a solve on the refined"),
    ],
)
def test_solves_that_cannot_fit_are_refused_before_any_work(
    flow, monkeypatch, tmp_path, free, overrides, message
):
    case = flow(mesh={"cells": [256, 256]}, medium={"base": 1}, upscaler={"name": "msfem"})
    study = Study(case, overrides)
    monkeypatch.setattr(memory, "free_bytes", lambda: free)
    with pytest.raises(InputError, match=message):
        study.run(tmp_path)
    assert not (tmp_path / "model.h5").exists()


@pytest.mark.parametrize("covariance", ["exponential", "squared-exponential"])
def test_info_makes_no_trial_that_cannot_fit(root, monkeypatch, covariance):
    study = Study(root / "examples/rough.toml", [f"medium.covariance={covariance}", "sampler.samples=100000"])
    monkeypatch.setattr(memory, "free_bytes", lambda: 2e7)
    monkeypatch.setattr(FineSolves, "solve", lambda *_: pytest.fail("a trial was made"))
    with pytest.raises(InputError, match="would take about"):
        study.info()


def test_ranks_on_one_node_share_its_memory(monkeypatch):
    monkeypatch.setenv("MPI_LOCALNRANKS", "4")
    assert memory.machine_bytes() / 8 < memory.free_bytes() < memory.machine_bytes() / 4


def test_the_forecast_of_the_whole_run_grows_with_its_samples(fracture):
    def seconds(samples):
        return float(
            re.search(r"the whole run +about ([\d.]+) s", Study(fracture(samples=samples)).info())[1]
        )

    first, second, third = map(seconds, (10**6, 2 * 10**6, 3 * 10**6))
    assert third - second == pytest.approx(second - first, rel=0.1) and second > 1.3 * first


def test_a_log_file_gets_the_time_left(monkeypatch, caplog):
    clock = [0.0]
    monkeypatch.setattr(MPI, "Wtime", lambda: clock[0])
    with caplog.at_level(logging.INFO, "stomsfem"), progress("Sampling", 1000) as advance:
        clock[0] = 30
        advance(10)
    assert caplog.messages == ["Sampling [          ] 1%, about 50 min left"]
