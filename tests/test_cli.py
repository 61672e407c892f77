import json

import numpy as np
import pytest

from stomsfem_fx import Study
from stomsfem_fx.cli import main

BAD_INPUT = {
    "sampler.sampels=3": "samples",
    "upscaler.name=msfen": "did you mean 'msfem'",
    "loads.default.source=1 +* x": "loads.default.source",
    "medium.modes.west.uniform=[-2, 1]": "zero or negative",
    "outputs.centre.point=[2, 0.5]": "outside",
    "loads.default.dirichlet=[]": "Dirichlet",
}

FREE, LAW = "loads.default.dirichlet=[]", "variables.q={normal=[1, 0.1]}"
WELL = "loads.default.wells=[{name='w', at=[0.4, 0.4], radius=0.001, rate=1}]"
FILM = "loads.default.robin=[{on='right', coefficient='y - 0.5', value=0}]"
CELL = "equation.periodic=['x', 'y']", "loads.default={gradient=[1, 0]}"
BAD_TERMS = {
    "must balance, but they add up to 1;": [FREE],
    "those times 'q' add up to -1": [FREE, LAW, "loads.default.source=[{shape=1}, {shape=-1, times='q'}]"],
    "robin[0].coefficient: must not be negative": [FREE, FILM],
    "equation.reaction: must not be negative": ["equation.reaction=x - 0.5"],
    "wells[0].at: the well at (2, 2) is outside": [WELL, "loads.default.wells.0.at=[2, 2]"],
    "wells[0].at: the well touches a boundary": [WELL, "loads.default.wells.0.at=[0, 0.5]"],
    "wells[0].radius: is lost in round-off": [WELL, "loads.default.wells.0.radius=1e-300"],
    "wells[0].z: a well in a 2D mesh": [WELL, "loads.default.wells.0.z=[0, 1]"],
    "give only one of rate, value": [WELL, "loads.default.wells.0.value=1"],
    "wells[0].times: unknown variable 'p'": [WELL, LAW, "loads.default.wells.0.times=p"],
    "wells[1].at: overlaps wells[0]": [WELL[:-1] + ", {at=[0.4, 0.401], radius=0.001, rate=2}]"],
    "unknown well 'W'": [WELL, "outputs.total={well='W'}"],
    "left and right sides do not match": [*CELL, "mesh.active=x < 0.5 or y < 0.5"],
    "the mesh must be in one piece": [
        *CELL,
        "mesh.active=abs(abs(x - 0.5) - 0.25) > 0.1",
        "loads.default.source=y - 0.5",
        "outputs={}",
    ],
    "lies on periodic sides": CELL[:1],
    'equation.periodic must list "x"': CELL[1:],
    "gradient: has 3 entries": [*CELL, "loads.default.gradient=[1, 0, 0]"],
    "the opposite periodic side": ["equation.periodic=y", "loads.default.gradient=[0, 1]"],
    "add out_of": ["outputs.total={flux='near(x, 0.5)'}"],
    "on just one of its sides": ["outputs.total={flux='near(x, 0.5)', out_of='x < 0.25'}"],
    "the weights add up to zero": ["outputs.total={mean='x - 0.5'}"],
}


def settings(overrides):
    return [word for override in overrides for word in ("--set", override)]


def samples(folder):
    return np.loadtxt(folder / "samples.csv", delimiter=",", skiprows=1, ndmin=2)


def test_run_writes_every_file_and_a_table(case_file, tmp_path, capsys):
    out = tmp_path / "out"
    assert main(["run", str(case_file), "--out", str(out), "--set", "results.report=true"]) == 0
    names = {path.name for path in out.iterdir()} - {".lock"}
    assert names == {
        "summary.json",
        "samples.csv",
        "check.json",
        "fields.xdmf",
        "fields.h5",
        "model.h5",
        "report.html",
    }
    summary, table = json.loads((out / "summary.json").read_text()), samples(out)
    centre = summary["loads"]["default"]["centre"]
    assert (summary["format"], summary["samples"], summary["coarse_dofs"]) == (1, 40, 9)
    assert centre["mean"] == pytest.approx(table[:, 0].mean())
    assert centre["standard_error"] == pytest.approx(table[:, 0].std(ddof=1) / np.sqrt(40))
    assert list(centre["quantiles"]) == ["0.05", "0.5", "0.95"]
    assert f"{centre['mean']:.7g}" in capsys.readouterr().out


def test_check_info_and_plugins(case_file, tmp_path, capsys):
    assert main(["check", str(case_file), "--out", str(tmp_path / "out")]) == 0
    check = json.loads((tmp_path / "out" / "check.json").read_text())
    assert set(check["errors"]) == {"surrogate", "parametrization", "upscaling", "total"}
    assert set(check["seconds_per_sample"]) == {"surrogate", "direct", "fine"}
    assert main(["info", str(case_file)]) == main(["plugins"]) == 0
    printed = capsys.readouterr().out
    assert "576 quadrilateral cells" in printed
    assert "oversampling" in printed.partition("upscaler msfem  [stomsfem-fx]")[2]


@pytest.mark.parametrize("override", BAD_INPUT)
def test_bad_input_gives_one_message_and_no_files(case_file, tmp_path, capsys, override):
    assert main(["run", str(case_file), "--out", str(tmp_path / "out"), "--set", override]) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert "case.toml" in message
    assert BAD_INPUT[override] in message
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("override", ["sampler.sampels=3", "outputs.centre.point=[2, 0.5]"])
def test_bad_input_gives_one_message_on_three_ranks(case_file, tmp_path, launch, override):
    done = launch("stomsfem", "run", case_file, "--out", tmp_path / "out", "--set", override, ranks=3)
    (message,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert BAD_INPUT[override] in message


@pytest.mark.parametrize(
    ("ranks", "overrides"),
    [(2, ["upscaler={}"]), (3, []), (3, ["coarse.blocks=[2, 1]", "sampler.samples=2", "upscaler={}"])],
)
def test_samples_do_not_depend_on_the_ranks(case_file, tmp_path, launch, ranks, overrides):
    out = tmp_path / "out"
    done = launch("stomsfem", "run", case_file, "--out", out, *settings(overrides), ranks=ranks)
    assert done.returncode == 0, done.stderr
    serial = Study(case_file, overrides).run()
    np.testing.assert_allclose(samples(out), serial.estimate.table, rtol=1e-10)
    check = json.loads((out / "check.json").read_text())
    assert check["errors"]["total"] == pytest.approx(serial.summary["check"]["errors"]["total"], rel=1e-5)
    assert Study(case_file, overrides).run(out).summary["model_reused"]


@pytest.mark.parametrize(
    "words", [["--fine"], ["--set", "sampler={name='multilevel', samples=64, costs=[1, 9]}"]]
)
def test_teams_of_ranks_share_each_fine_solve(case_file, tmp_path, launch, words):
    done = launch(
        "stomsfem", "run", case_file, "--out", tmp_path / "teams", "--set", "fine.ranks=2", *words, ranks=3
    )
    assert done.returncode == 0, done.stderr
    assert main(["run", str(case_file), "--out", str(tmp_path / "serial"), *words]) == 0
    teams, serial = (
        json.loads((tmp_path / name / "summary.json").read_text()) for name in ("teams", "serial")
    )
    assert teams["loads"]["default"]["total"]["mean"] == pytest.approx(
        serial["loads"]["default"]["total"]["mean"], rel=1e-8
    )


@pytest.mark.parametrize("cause", BAD_TERMS)
def test_a_bad_term_gives_one_message(case_file, tmp_path, capsys, cause):
    assert main(["run", str(case_file), "--out", str(tmp_path / "out"), *settings(BAD_TERMS[cause])]) == 2
    (message,) = [line for line in capsys.readouterr().err.splitlines() if "cells are active" not in line]
    assert cause in message


def test_a_bad_term_gives_one_message_on_two_ranks(case_file, tmp_path, launch):
    cause = "those times 'q' add up to -1"
    done = launch("stomsfem", "run", case_file, "--out", tmp_path, *settings(BAD_TERMS[cause]), ranks=2)
    (message,) = done.stderr.splitlines()
    assert done.returncode == 2
    assert cause in message


def test_two_ranks_share_a_fine_solve_with_all_terms(case_file, tmp_path, launch):
    overrides = [
        FREE,
        LAW,
        WELL,
        FILM,
        "loads.default.wells.0.times=q",
        "loads.default.robin.0.coefficient=1e9",
    ]
    overrides += ["equation={reaction='x', periodic='y'}", "sampler.samples=3", "upscaler={}", "fine.ranks=2"]
    overrides += ["outputs.w={well='w'}", "outputs.q={flux='right'}", "outputs.top={flux='top'}"]
    done = launch("stomsfem", "run", case_file, "--fine", "--out", tmp_path, *settings(overrides), ranks=2)
    assert done.returncode == 0, done.stderr
    serial = Study(case_file, overrides[:-4] + overrides[-3:]).run(fine=True)
    np.testing.assert_allclose(samples(tmp_path), serial.estimate.table, rtol=1e-7)


def test_an_example_is_copied_but_never_over_a_users_file(tmp_path, capsys):
    assert main(["example", "cookies", str(tmp_path)]) == 0
    assert Study(tmp_path / "cookies.toml").columns == ["default.psi"]
    (tmp_path / "cookies.toml").write_text("# mine")
    assert main(["example", "cookies", str(tmp_path)]) == 2
    assert (tmp_path / "cookies.toml").read_text() == "# mine"
    assert main(["example", "cokies", str(tmp_path)]) == 2
    assert "did you mean 'cookies'" in capsys.readouterr().err


def test_results_give_dolfinx_functions(case_file):
    result = Study(case_file, ["surrogate.name=direct"]).run()
    for function, name in ((result.mean_function(), "mean"), (result.std_function("default"), "std")):
        at_centre = np.isclose(function.function_space.tabulate_dof_coordinates()[:, :2], 0.5).all(axis=1)
        assert function.x.array[at_centre] == pytest.approx(
            result.summary["loads"]["default"]["centre"][name]
        )
