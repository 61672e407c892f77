import json
import sys

import pytest
from mpi4py import MPI

from stomsfem_fx import register
from stomsfem_fx.cli import main
from stomsfem_fx.interfaces.registry import registry

HEAD = """from __future__ import annotations
import dataclasses, json, numpy, pydantic, stomsfem_fx
from stomsfem_fx.interfaces import hookimpl
from stomsfem_plugins.surrogates.direct import Direct
"""
WITH_HELPER = f"""{HEAD}
import helpers

@dataclasses.dataclass
class Note:
    part: helpers.Part

class Options(pydantic.BaseModel):
    note: Note

class Mine(Direct):
    name = helpers.NAME

    def note(self):
        from helpers import Part
        return Options(note=Note(Part(numpy.sqrt(json.loads("4")))))

if __name__ == "__main__":
    raise SystemExit("ran as a script")
"""
HELPER = "import dataclasses\nNAME = {!r}\n@dataclasses.dataclass\nclass Part:\n    size: float\n"
MINE = 'class Mine(Direct):\n    name = "mine"\n'


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry(), "offers", list(registry().offers))


def write(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    return str(path)


def method(name):
    (offer,) = registry().find("surrogate", name)
    return offer.method()


@pytest.mark.parametrize(
    "body",
    [MINE, f"@stomsfem_fx.register\n{MINE}", f"{MINE}@hookimpl\ndef stomsfem_surrogates(): return [Mine]"],
)
def test_each_way_of_offering_is_listed_once(tmp_path, capsys, body):
    file = write(tmp_path / "my-method.v2.py", HEAD + body)
    assert main(["plugins", "--plugin", file, "--plugin", file]) == 0
    assert capsys.readouterr().out.count(f"surrogate mine  [{file}]") == 1


@pytest.mark.parametrize("stem", ["numpy", "json"])
def test_files_and_helpers_of_the_same_name_stay_apart(tmp_path, stem):
    library, path = sys.modules[stem], list(sys.path)
    for name in ("one", "two"):
        write(tmp_path / name / "helpers.py", HELPER.format(name))
        register(write(tmp_path / name / f"{stem}.py", WITH_HELPER))
    notes = [method(name).note() for name in ("one", "two")]
    assert MPI.pickle.loads(MPI.pickle.dumps(notes)) == notes
    assert type(notes[0].note.part) is not type(notes[1].note.part)
    assert (sys.modules[stem], sys.path) == (library, path)


@pytest.mark.parametrize(
    "statement", ["import tools.sizes", "from tools import sizes", "from .tools.sizes import A"]
)
def test_an_edit_of_the_file_or_a_helper_is_run_and_changes_the_identity(tmp_path, statement):
    identities = []
    for size, comment in ((1, ""), (1, ""), (2, ""), (2, "# edited")):
        write(tmp_path / "tools" / "sizes.py", f"A = {size}")
        source = f"{HEAD}{statement}\n{MINE}    def size(self):\n        return A\n{comment}"
        source = source.replace("return A", "return " + {"i": "tools.sizes.A"}.get(statement[0], "A"))
        register(write(tmp_path / "mine.py", source + "\nA = sizes.A" * statement.endswith("import sizes")))
        assert method("mine").size() == size
        identities.append(registry().identity(method("mine")))
    assert identities[0] == identities[1]
    assert len(set(identities)) == 3


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "no such file"),
        ("x = 1\ndef f(:\n", "line 2: SyntaxError"),
        ("import json\n\njson.loads('')\n", "line 3: JSONDecodeError"),
        ("import sys\nsys.exit(0)\n", "line 2: SystemExit"),
        ("import helpers\n", "helpers.py: ZeroDivisionError"),
        ("import not_there\n", "line 1: ModuleNotFoundError: No module named 'not_there'"),
        (HEAD, "offers no method"),
        ("from stomsfem_fx.interfaces import Upscaler\nclass U(Upscaler):\n    name = 'u'", "U lacks"),
        (HEAD + MINE.replace('"mine"', '"direct"'), "duplicate surrogate 'direct'"),
    ],
)
def test_a_bad_file_gives_one_message(tmp_path, capsys, source, message):
    write(tmp_path / "helpers.py", "1 / 0")
    if source is not None:
        write(tmp_path / "bad.py", source)
    assert main(["plugins", "--plugin", str(tmp_path / "bad.py")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "bad.py" in line
    assert message in line


def test_a_stored_model_is_reused_until_the_file_is_edited(case_file, tmp_path, capsys):
    words = ["run", str(case_file), "--out", str(tmp_path / "out"), "--set", "upscaler={name='mine'}"]
    assert main(words) == 2
    assert "--plugin FILE.py" in capsys.readouterr().err
    source = "from stomsfem_plugins.upscalers.msfem import MsFEM\nclass Mine(MsFEM):\n    name = 'mine'\n"
    for edit, reused in (("", False), ("", True), ("# edited", False)):
        assert main([*words, "--plugin", write(tmp_path / "mine.py", source + edit)]) == 0
        assert json.loads((tmp_path / "out" / "summary.json").read_text())["model_reused"] == reused


def test_a_fault_on_one_rank_stops_all_with_one_message(tmp_path, launch):
    source = f"{HEAD}{MINE}from mpi4py import MPI\nassert MPI.COMM_WORLD.rank == 0, 'not here'"
    done = launch("stomsfem", "plugins", "--plugin", write(tmp_path / "mine.py", source), ranks=2)
    assert done.returncode == 2
    assert done.stderr.splitlines() == [f"error: {tmp_path / 'mine.py'}: line 8: AssertionError: not here"]
