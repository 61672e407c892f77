import os
from types import ModuleType

import pytest

from stomsfem_fx import InputError, register
from stomsfem_fx.interfaces import Surrogate, Upscaler, hookimpl
from stomsfem_fx.interfaces.registry import Registry, registry

RIVAL = """
from stomsfem_fx.interfaces import hookimpl
from stomsfem_plugins.surrogates.direct import Direct

class Rival(Direct):
    name = "direct"

@hookimpl
def stomsfem_surrogates():
    return [Rival]
"""


def install(folder, name, source):
    (folder / f"{name}.py").write_text(source)
    metadata = folder / f"{name}-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text(f"[stomsfem]\n{name} = {name}\n")


def test_a_broken_plugin_is_named_and_stops_no_other(tmp_path, launch, case_file):
    install(tmp_path, "shaky", "import a_module_that_is_missing")
    done = launch("stomsfem", "info", case_file, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert done.returncode == 0
    assert "'shaky'" in done.stderr
    assert "a_module_that_is_missing" in done.stderr


def test_a_duplicate_names_both_and_cannot_be_chosen(tmp_path, monkeypatch):
    install(tmp_path, "rival", RIVAL)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(
        InputError, match=r"duplicate surrogate 'direct', from rival.Rival .* \(stomsfem-fx\)"
    ):
        Registry().create("surrogate", {"name": "direct"}, "", tmp_path)


def test_a_misspelt_hook_is_named():
    module = ModuleType("mine")
    module.stomsfem_upscaler = hookimpl(lambda: [Upscaler])
    with pytest.raises(InputError, match=r"'mine' is broken: .*stomsfem_upscaler"):
        register(module)


def test_an_incomplete_class_is_told_what_it_lacks():
    class Unfinished(Upscaler):
        name = "unfinished"

    with pytest.raises(InputError, match="Unfinished lacks upscale"):
        register(Unfinished)


def test_a_class_can_be_defined_again_but_not_take_anothers_name(monkeypatch):
    monkeypatch.setattr(registry(), "offers", list(registry().offers))

    def define(label):
        class Mine(Surrogate):
            name = label

            def fit(self, problem, medium):
                raise NotImplementedError

        return Mine

    register(define("mine"))
    latest = register(define("mine"))
    assert [offer.method for offer in registry().find("surrogate", "mine")] == [latest]
    with pytest.raises(InputError, match="duplicate surrogate 'direct'"):
        register(define("direct"))
