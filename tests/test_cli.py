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
    out, settings = tmp_path / "out", [word for override in overrides for word in ("--set", override)]
    done = launch("stomsfem", "run", case_file, "--out", out, *settings, ranks=ranks)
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
