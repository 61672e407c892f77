"""Result folders stay whole, stored models follow their code, and failing streams lose nothing."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from stomsfem_fx import Study

CASE = """
mesh.cells = [16, 16]
coarse.blocks = [2, 2]
upscaler.name = "msfem"
medium = { base = 1, modes.lens = { shape = "x < 0.3 and y < 0.6", uniform = [0, 4] } }
results.report = false
sampler.samples = 16
loads.default = { source = 1, dirichlet = [{ on = "boundary", value = 0 }] }
outputs.q.integral = 1
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def files(folder):
    return {
        path.name: path.is_file() and path.read_bytes()
        for path in folder.iterdir()
        if path.name != "check.json"
    }


@pytest.mark.parametrize("rebuild", [False, True])
@pytest.mark.parametrize("change", ["upscaler.name=gmsfem", "loads.default.source=x", "check.samples=2"])
def test_a_check_leaves_a_finished_run_as_it_is(case, tmp_path, change, rebuild):
    Study(case).run(out := tmp_path / "out")
    before = files(out)
    (study := Study(case, [change])).check(out=out, rebuild=rebuild)
    assert files(out) == before
    checked = json.loads((out / "check.json").read_text())["case"]
    assert checked["upscaler"]["name"] == ("gmsfem" if "gmsfem" in change else "msfem")
    study.run(out)
    assert Study(case, [change]).run(out).summary["model_reused"]


def test_a_check_in_a_new_folder_keeps_its_model_and_no_checkpoints(case, tmp_path):
    Study(case).check(out=tmp_path / "out")
    assert files(tmp_path / "out").keys() - {".lock"} == {"model.h5"}


def test_a_new_model_beside_old_results_is_announced(case, tmp_path, caplog):
    Study(case).run(tmp_path / "out")
    Study(case).build(tmp_path / "out")
    assert "not from this new model" not in caplog.text
    Study(case, ["upscaler.name=gmsfem"]).build(tmp_path / "out")
    assert "not from this new model" in caplog.text


PLUGIN = """
from stomsfem_plugins.surrogates.interpolation import Interpolation

class Mine(Interpolation):
    name = "mine"

    def fit(self, problem, medium):
        {line}
        return super().fit(problem, medium)
"""
RUN = """
import sys, stomsfem_fx
from {module} import Mine
stomsfem_fx.register(Mine)
print(stomsfem_fx.Study("case.toml", ["surrogate.name=mine"]).run("out").summary["model_reused"])
"""


@pytest.mark.parametrize(
    ("module", "line", "helper"),
    [
        ("mine", "import helper", "helper.py"),
        ("pack.methods.mine", "from ..tools import helper", "pack/tools/helper.py"),
    ],
)
def test_an_edit_to_a_plugin_s_helper_builds_the_model_again(case, tmp_path, launch, module, line, helper):
    sources = {
        f"{module.replace('.', '/')}.py": PLUGIN.format(line=line),
        helper: "import deeper",
        "deeper.py": "",
    }
    sources |= {f"pack/{folder}/__init__.py": "" for folder in (".", "methods", "tools")} | {"unused.py": ""}
    for name, text in sources.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    def is_reused_after_editing(name):
        with (tmp_path / name).open("a") as file:
            file.write("\nFACTOR = 2\n")
        done = launch("python", "-c", RUN.format(module=module), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip() == "True"

    edits = "unused.py", "unused.py", helper, "deeper.py"
    assert list(map(is_reused_after_editing, edits)) == [False, True, False, False]


def shell(line, folder):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    return subprocess.run(
        line, shell=True, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )


@pytest.mark.parametrize("redirection", ["> /dev/full", ">&-"])
@pytest.mark.parametrize("words", ["run case.toml --quiet --out out", "--help"])
def test_a_full_or_closed_standard_output_gives_one_message(case, tmp_path, words, redirection):
    done = shell(f"stomsfem {words} {redirection}", tmp_path)
    (message,) = (line for line in done.stderr.splitlines() if not line.startswith("warning"))
    assert done.returncode == 1 and message.startswith("error: cannot write to standard output")
    assert (tmp_path / "out/summary.json").exists() == words.startswith("run")


@pytest.mark.parametrize("redirection", ["2> /dev/full", "2>&-"])
def test_a_full_or_closed_standard_error_stops_nothing(case, tmp_path, redirection):
    done = shell(f"stomsfem run case.toml --out out {redirection}", tmp_path)
    assert done.returncode == 0 and done.stdout.startswith("output")


@pytest.mark.parametrize("loads", [1, 3])
def test_multigrid_takes_over_when_mumps_fails(flow, loads):
    """u is linear, so load n has an outflow of n."""
    from petsc4py import PETSc

    sides = {
        f"l{n}": {"dirichlet": [{"on": "left", "value": n}, {"on": "right", "value": 0}]}
        for n in range(1, loads + 1)
    }
    case = flow(mesh={"cells": [200, 200]}, medium={"base": 1}, loads=sides, sampler={"samples": 2})
    PETSc.Options()[too_little_memory := "stomsfem_fine_mat_mumps_icntl_23"] = 1
    try:
        np.testing.assert_allclose(Study(case).run(fine=True).estimate.mean, 1 + np.arange(loads), rtol=1e-8)
    finally:
        del PETSc.Options()[too_little_memory]
