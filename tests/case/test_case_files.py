import json
import resource
import tomllib

import numpy as np
import pytest
from pydantic import ValidationError

from stomsfem_fx.case import case_from_dict, load_case, validation_error
from stomsfem_fx.errors import InputError
from stomsfem_fx.interfaces.method import Method

TEXT = """\
[mesh]
cells = [8, 8]

[medium]
kind = "affine"
base = "1 + x"
scale = { file = "data/k.csv", column = 2 }
modes."côté" = { shape = "x < 0.5", uniform = [0.1, 2] }
modes.a = { shape = 1, lognormal = [0, 1] }

[upscaler]
name = "msfem"
oversampling = 2

[loads.default]
dirichlet = [{ on = "left", value = 1 }, { on = 7, value = "y" }]

[outputs]
centre = { point = [0.5, 0.5] }
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "case.toml").write_text(TEXT, encoding="utf-8")
    return tmp_path / "case.toml"


def test_a_case_keeps_its_order_and_anchors_its_paths(path):
    case = load_case(path)
    laws = [(name, mode.law) for name, mode in case.medium.modes.items()]
    assert laws == [("côté", ("uniform", 0.1, 2)), ("a", ("lognormal", 0, 1))]
    assert case.medium.scale.file == path.parent / "data" / "k.csv"
    assert case.loads["default"].dirichlet == [("left", 1), ("7", "y")]


def test_the_resolved_case_is_json_and_a_case_again(path):
    resolved = json.loads(json.dumps(load_case(path).resolved(), allow_nan=False))
    assert case_from_dict(resolved, "/elsewhere").resolved() == resolved


def test_python_objects_are_fields():
    tables = {"mesh": {"cells": np.array([2, 2])}, "medium": {"base": np.ones(4), "scale": np.sin}}
    medium = case_from_dict(tables).resolved()["medium"]
    assert (medium["base"], medium["scale"]) == ("<array of shape (4,)>", "<sin>")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends(path, encoding, line_end):
    expected = load_case(path)
    path.write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert load_case(path) == expected


def test_overrides():
    tables = tomllib.loads(TEXT)
    overrides = [
        'upscaler={name="gmsfem"}',
        "sampler.name=multilevel",
        "sampler.samples = 1_000",
        "medium.base=x == 1 or y >= 2",
        'medium.modes."côté".uniform=[1, 3]',
        "medium.modes.côté.shape=2",
        "loads.default.dirichlet.1.value=5",
    ]
    case = case_from_dict(tables, overrides=overrides)
    assert (case.upscaler, case.sampler) == ({"name": "gmsfem"}, {"name": "multilevel", "samples": 1000})
    assert case.medium.base == "x == 1 or y >= 2"
    assert (case.medium.modes["côté"].law, case.medium.modes["côté"].shape) == (("uniform", 1, 3), 2)
    assert case.loads["default"].dirichlet[1] == ("7", 5)
    assert tables == tomllib.loads(TEXT)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("mesh.cels=[2, 2]", "mesh.cels: unknown key 'cels'; did you mean 'cells'?"),
        ("output.a=1", "did you mean 'outputs'?"),
        ("medium.modes.a={shap=1, uniform=[0, 1]}", "medium.modes.a.shap: unknown key"),
        ("medium.scale.colum=1", "medium.scale.colum: unknown key 'colum'; did you mean 'column'?"),
        ("medium.base={regions={a='x +'}}", "medium.base.regions.a: cannot read"),
        ("medium.lengths=[1, 1]", 'belongs to kind = "gaussian"'),
        ("medium={kind='gaussian', covariance='matern', lengths=1}", "medium.smoothness: is required"),
        ("medium={kind='gaussian', covariance='exponential', lengths=[1, 1, 1]}", "the mesh is 2D"),
        ("medium.transform=tanh", "medium.max: is required"),
        ("medium.min=1", "medium.min: has no effect"),
        ("medium.base=nan", "medium.base: should be a finite number"),
        ("medium.scale=[[1, 0], [1]]", "square matrix"),
        ("medium.modes.a.uniform=[0, 1]", "give only one of"),
        ("medium.modes.a={shape=1, uniform=[2, 1]}", "above the upper end"),
        ("medium.modes.a={shape=1, loguniform=[-2, 2]}", "must be positive"),
        ("mesh.cells=[100000, 100000]", "mesh.cells: 10,000,000,000 cells are too many"),
        ("mesh.refine=11", "mesh.refine: 268,435,456 cells are too many"),
        ("mesh={file='a.msh', refine=999999999999}", "mesh.refine: over"),
        ("mesh.cells=[8, true]", "should be a number"),
        ("mesh.cells=[8, 0]", "mesh.cells.1: should be greater"),
        ("mesh.cell=tetrahedron", "a 2D box takes"),
        ("mesh.file=a.msh", "give only one of cells, edges, file"),
        ("coarse={blocks=[2, 2], parts=4}", "give only one of"),
        ("outputs.a={}", "give one of point, integral, flux"),
        ("mesh.refine", "--set takes KEY=VALUE"),
        ("medium.base.a=1", "not a table"),
        ("loads.default.dirichlet.2.value=1", "this list has 2 entries"),
        ("directory=/", "unknown key"),
    ],
)
def test_refusals_name_the_file_the_key_and_the_cause(path, override, message):
    with pytest.raises(InputError) as caught:
        load_case(path, [override])
    assert message in str(caught.value)
    assert caught.value.file == path


def test_two_results_cannot_share_a_column(path):
    load = "{dirichlet={on='left', value=0}}"
    with pytest.raises(InputError, match=r"both be called 'default\.a\.centre'"):
        load_case(path, [f'loads."default.a"={load}', 'outputs."a.centre"={integral=1}'])


def test_a_syntax_error_shows_its_line(path):
    path.write_text("[mesh]\ncell = \N{LEFT DOUBLE QUOTATION MARK}triangle\n", encoding="utf-8")
    with pytest.raises(InputError, match=r"line 2.*triangle.*U\+201C"):
        load_case(path)


def test_ensemble_files_come_in_natural_order(tmp_path):
    folder = tmp_path / "run [1]"
    folder.mkdir()
    for number in (10, 2, 1):
        (folder / f"k{number}.txt").touch()
    case = case_from_dict(
        {"mesh": {"cells": [2, 2]}, "medium": {"kind": "ensemble", "files": "k*.txt"}}, folder
    )
    assert [path.name for path in case.medium.paths()] == ["k1.txt", "k2.txt", "k10.txt"]


def test_plugin_options_get_suggestions_too():
    class Options(Method):
        tolerance: float
        order: int | list[int] = 1

    for table, message in (
        ({"tolerence": 1}, "upscaler.tolerence: unknown key 'tolerence'; did you mean 'tolerance'?"),
        ({"tolerance": 1, "order": "a"}, "upscaler.order: should be a whole number; got 'a'"),
    ):
        with pytest.raises(ValidationError) as caught:
            Options(**table)
        assert str(validation_error(caught.value, Options, "upscaler")).startswith(message)


def test_oversized_cases_are_refused_in_little_memory(tmp_path, launch):
    texts = [
        "a = " + "[" * 10_000 + "]" * 10_000,
        "a = " + "{a = " * 10_000 + "1" + "}" * 10_000,
        "a" + ".a" * 200_000 + " = 1",
        "[a" + '."a b"' * 200_000 + "]",
        "a = " + "9" * 100_000,
        "#" * 9_000_000,
        TEXT.replace("[8, 8]", "[100000, 100000]"),
        TEXT.replace("1 + x", "9**9**9**9"),
    ]
    for number, text in enumerate(texts):
        (tmp_path / f"{number}.toml").write_text(text, encoding="utf-8")
    script = """
import pathlib, sys
from stomsfem_fx.case import load_case
from stomsfem_fx.errors import InputError
for path in [*sorted(pathlib.Path(sys.argv[1]).iterdir()), "/dev/zero"]:
    try:
        load_case(path)
    except InputError as error:
        print(error.cause)
"""
    done = launch(
        "python",
        "-c",
        script,
        tmp_path,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (2**31,) * 2),
    )
    causes = ["too deeply"] * 4 + ["digits", "bytes; the limit", "too many", "overflows", "not a file"]
    assert all(cause in line for cause, line in zip(causes, done.stdout.splitlines(), strict=True)), done
