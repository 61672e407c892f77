"""The tutorial's files, pasted into an empty project, and the snippets of the plugin reference."""

import json
import os
import re
import runpy
import textwrap

import numpy as np
import pytest

import stomsfem_fx
from stomsfem_fx.fem import FormProblem
from stomsfem_fx.testing import upscaler


@pytest.fixture
def project(root, tmp_path):
    text = (root / "docs" / "tutorial.md").read_text()
    for name, content in re.findall(r"ave this as `(.+?)`.*?```\w+\n(.*?)```", text, re.DOTALL):
        (tmp_path / name).write_text(content)
    return tmp_path


def test_the_plugin_passes_its_suite_and_runs_on_two_ranks(project, launch):
    script = "import test_bubbles; test_bubbles.test_contract(); import run"
    done = launch("python", "-c", script, ranks=2, cwd=project)
    assert done.returncode == 0, done.stderr
    without, with_bubbles = (np.array(line.split()[3:], float) for line in done.stdout.splitlines())
    assert (with_bubbles < 0.8 * without).all() and 0.8 * without[-1] < 0.05
    assert (project / "errors.png").stat().st_size > 1000


def test_the_command_loads_the_file(project, root, launch):
    commands = re.findall(
        r"^mpirun -n 2 stomsfem (.*--plugin.*)", (root / "docs" / "tutorial.md").read_text(), re.MULTILINE
    )
    done = launch("stomsfem", *commands[0].split(), "--set", "results.report=false", ranks=2, cwd=project)
    assert done.returncode == 0, done.stderr
    summary = json.loads((project / "out" / "summary.json").read_text())
    assert summary["case"]["surrogate"]["name"] == "reduced-basis"
    assert summary["check"]["errors"]["total"]["l2"] < 0.02


def test_the_robin_variant_keeps_the_contract_only_by_saying_that_it_does_not_scale(
    project, root, monkeypatch
):
    change = re.findall(
        r"```python\n(hat, beta.*?)```", (root / "docs" / "tutorial.md").read_text(), re.DOTALL
    )[0]
    change = textwrap.indent("s, self.sources = self.symbols, []\n" + change, 8 * " ")
    source = re.sub(r" +problem = FormProblem.*\n", lambda _: change, (project / "bubbles.py").read_text())
    (project / "robin.py").write_text(source)
    robin = runpy.run_path(str(project / "robin.py"))["Bubbles"]
    monkeypatch.setattr(upscaler, "_PROBLEMS", {"quadrilaterals": {"mesh": {"cells": [12, 12]}}})
    upscaler.check_upscaler(robin)
    monkeypatch.setattr(FormProblem, "scales_with_kappa", True)
    with pytest.raises(AssertionError, match="unless scales_with_kappa is False"):
        upscaler.check_upscaler(robin)


def test_the_released_plugin_gives_what_the_one_in_forms_does(project, root):
    outputs = []
    for file in project / "bubbles.py", root / "tests" / "testing" / "released_bubbles.py":
        stomsfem_fx.register(runpy.run_path(str(file), run_name="tutorial_bubbles")["Bubbles"])
        model = stomsfem_fx.Study(project / "case.toml", ["surrogate.name=direct"]).build()
        outputs.append(model.solutions(model.draw(2)))
    np.testing.assert_allclose(*outputs, atol=1e-12)


def test_the_installed_plugin_is_found_by_the_command(project, launch):
    site = project / "site"
    build = "from setuptools.build_meta import build_wheel; import zipfile\n"
    build += "zipfile.ZipFile('dist/' + build_wheel('dist')).extractall('site')"
    assert launch("python", "-c", build, cwd=project).returncode == 0
    (project / "bubbles.py").unlink()
    options = {"cwd": project, "env": os.environ | {"PYTHONPATH": str(site)}}
    done = launch(
        "stomsfem", "run", "case.toml", "--out", "out", "--set", "results.report=false", ranks=2, **options
    )
    assert done.returncode == 0, done.stderr
    summary = json.loads((project / "out" / "summary.json").read_text())
    assert (summary["ranks"], summary["case"]["upscaler"]["name"]) == (2, "bubbles")
    assert summary["check"]["errors"]["total"]["l2"] < 0.02


def test_the_snippets_of_the_reference_run(root, launch):
    snippets = re.findall(r"```python\n(.*?)```", (root / "docs" / "plugins.md").read_text(), re.DOTALL)
    assert len(snippets) >= 3
    done = launch("python", "-c", "\n".join(snippets))
    assert done.returncode == 0, done.stderr


def test_the_snippets_on_local_problems_run(root):
    snippets = re.findall(
        r"```python\n(.*?)```", (root / "docs" / "local-problems.md").read_text(), re.DOTALL
    )
    assert len(snippets) >= 5
    exec("\n".join(snippets), {})  # noqa: S102
