"""A small version of each bundled case and script runs from its copy, and gives the right figures."""

import ast
import re
import runpy
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from stomsfem_fx import Study
from stomsfem_fx.io.examples import copy_example, list_examples

ROOT = Path(__file__).parent.parent
SCRIPTS = sorted(ROOT.glob("examples/*.py"))
SQUARE = ["mesh.cells=[100, 100]", "coarse.blocks=[5, 5]"]
SMALL = {
    "aquifer": ["mesh.cells=[32, 16]"],
    "bracket": ["mesh.refine=0"],
    "composite": ["mesh.cells=[40, 40]", "mesh.size=[20, 20]"],
    "cookies": SQUARE,
    "cube": ["mesh.cells=[12, 12, 12]", "coarse.blocks=[3, 3, 3]"],
    "effective_tensor": ["mesh.cells=[32, 32]"],
    "facies": ["mesh.cells=[32, 32]"],
    "heat_sink": ["mesh.cells=[60, 160]"],
    "high_contrast": ["mesh.cells=[100, 100]", "coarse.blocks=[10, 10]", "surrogate.tolerance=1e-3"],
    "inclusions": ["mesh.cells=[160, 160]"],
    "l_shape_fault": ["mesh.refine=0"],
    "lognormal": ["mesh.cells=[64, 64]"],
    "perforated_plate": ["mesh.refine=0"],
    "rough": ["mesh.cells=[32, 32]"],
    "segmented_scan": ["mesh={cells=[32, 32]}"],
    "short_correlation": ["mesh.cells=[128, 128]", "coarse.blocks=[16, 16]", "medium.lengths=[1, 0.0625]"],
    "square_waves": ["mesh.cells=[100, 100]", "coarse.blocks=[10, 10]"],
    "well_field": ["mesh.cells=[64, 32]"],
}


def test_every_case_is_listed_and_tested(root):
    names = {path.stem for path in Path(root, "examples").glob("*.toml")}
    assert names == set(SMALL)
    listed = [line.split()[0] for line in list_examples().splitlines()]
    assert sorted(listed) == sorted([*names, *(script.stem for script in SCRIPTS)])


@pytest.mark.parametrize("name", SMALL)
def test_a_small_version_runs(name, tmp_path):
    copy_example(name, tmp_path)
    summary = Study(tmp_path / f"{name}.toml", [*SMALL[name], "sampler.samples=16"]).run().summary
    errors, case = summary["check"]["errors"], summary["case"]
    if summary["plan"]["model"] == "fine":
        assert errors["total"]["l2"] < 1e-10
        return
    assert errors["surrogate"]["l2"] <= case["surrogate"]["tolerance"]
    # MsFEM has no tolerance; it is some percent off on these media.
    assert errors["upscaling"]["l2"] <= case["upscaler"].get("tolerance", 0.2)


def public_names(module):
    """A built-in method's class is public, beside the names in ``__all__`` of the reference's packages."""
    if module.startswith("stomsfem_plugins."):
        hook = getattr(import_module(module), f"stomsfem_{module.rpartition('.')[2]}")
        return {method.__name__ for method in hook()}
    has_a_page = f'"{module}",' in (ROOT / "docs/tools/pages.py").read_text()
    return set(import_module(module).__all__) if has_a_page else set()


@pytest.mark.parametrize("script", [*SCRIPTS, ROOT / "docs/pictures/draw.py"], ids=lambda path: path.name)
def test_scripts_use_public_names_only(script):
    for node in ast.walk(ast.parse(script.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("stomsfem"):
            assert {alias.name for alias in node.names} <= public_names(node.module), ast.unparse(node)
        elif isinstance(node, ast.Import):
            assert not any(alias.name.startswith("stomsfem") for alias in node.names), ast.unparse(node)
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_") or node.attr == "__name__", ast.unparse(node)


@pytest.fixture
def run_small(tmp_path, monkeypatch, capsys):
    """Run a copy of a script at its small size. Gives the numbers in each printed row, by the row's label."""

    def run(name):
        copy_example(name, tmp_path)
        figure = tmp_path / "figure.png"
        monkeypatch.setattr("sys.argv", [name, "--small", "--out", str(figure)])
        runpy.run_path(str(tmp_path / f"{name}.py"), run_name="__main__")
        assert figure.read_bytes().startswith(b"\x89PNG")
        rows = [line.partition("  ") for line in capsys.readouterr().out.replace(",", "").splitlines()]
        return {
            label: np.array(re.findall(r"(?<!\S)-?\d[\d.]*(?:e[-+]\d+)?", rest), dtype=float)
            for label, _, rest in rows
        }

    return run


def test_the_aquifer_balances_its_pumping_and_the_tests_narrow_the_drawdown(run_small):
    rows = run_small("aquifer_study")
    assert rows["pumping.from_river"][0] + rows["pumping.from_lake"][0] == pytest.approx(1000, rel=1e-6)
    (_, low, high, *_), (_, tested_low, tested_high, *_) = rows["without tests"], rows["with the tests"]
    assert low < tested_low < tested_high < high


def test_the_composite_nears_rayleighs_formula_as_its_cells_shrink(run_small):
    """The cells make steps of the circles, which is an error of first order. They shrink eightfold here."""
    coarse, formula = run_small("composite_study")["2"]
    one_fibre = ["mesh.size=[10, 10]", "mesh.cells=[160, 160]", "medium.modes.resin.uniform=[0.2, 0.2]"]
    settings = [*one_fibre, "medium.modes.fibres.loguniform=[2, 2]", "sampler.samples=2", "check.samples=0"]
    fine = Study(ROOT / "examples/composite.toml", settings).run(fine=True).estimate.mean[0]
    assert abs(fine - formula) < min(0.01 * formula, abs(coarse - formula) / 4)


def test_the_heat_sinks_fin_tips_are_as_warm_as_the_fin_equation_says():
    settings = [*SMALL["heat_sink"], "sampler.samples=2", "check.samples=0"]
    paste, metal, power, air, film = 3, 200, 60, 30, 60
    settings += [
        f"medium.modes.paste.loguniform=[{paste}, {paste}]",
        f"medium.modes.aluminium.normal=[{metal}, 0]",
        f"variables={{power.uniform=[{power}, {power}], air.normal=[{air}, 0]}}",
    ]
    hottest, tips = Study(ROOT / "examples/heat_sink.toml", settings).run(fine=True).estimate.mean
    decay = np.sqrt(2 * film / (metal * 0.002)) * 0.026  # a fin is lengthened by half its tip
    fins, base = 10 * 2 * 0.026 * np.tanh(decay) / decay, 0.04 + 0.036 + 2 * 0.0048
    root = power / 0.06 / (film * (fins + base))
    assert tips - air == pytest.approx(root / np.cosh(decay), rel=0.01)
    across_paste = power / (0.06 * 0.024) * 0.0002 / paste
    assert across_paste < hottest - air - root < 3 * across_paste  # the rest is spreading in the metal


def test_the_flakes_tensor_follows_their_slant_and_kellers_duality():
    """Inverting the contrast inverts the tensor and turns it by a right angle. Elements err upwards."""

    def relative_tensor(contrast):
        flakes = f"medium.modes.flakes.loguniform={[0.2 * contrast] * 2}"
        settings = ["mesh.cells=[128, 128]", flakes, "sampler.samples=2", "check.samples=0"]
        result = Study(ROOT / "examples/effective_tensor.toml", settings).run(fine=True)
        return result.estimate.mean.reshape(2, 2) / 0.2

    tensor, dual, turn = relative_tensor(4), relative_tensor(1 / 4), np.array([[0, -1], [1, 0]])
    (across, along), axes = np.linalg.eigh(tensor)
    share = 16 * np.pi * 0.18 * 0.06 / 2
    assert 1 / (1 - share + share / 4) < across < 0.9 * along < 0.9 * (1 - share + 4 * share)
    assert axes[0, 1] == pytest.approx(axes[1, 1])
    products = np.linalg.eigvals(tensor @ turn @ dual @ turn.T)
    assert ((products > 1) & (products < 1.02)).all()


def test_both_surrogates_match_direct_msfem_and_the_channels_carry_one_wave(run_small):
    rows = run_small("high_contrast_study")
    assert 0 < rows["interpolation"][-1] < 1e-5
    assert 0 < rows["reduced-basis"][-1] < 1e-5
    assert rows["in y"][0] > 3 * abs(rows["in x"][0])


def test_truncation_outweighs_interpolation_and_falls_with_the_terms(run_small):
    rows = run_small("short_correlation_study")
    local, _, truncation, interpolation, _ = np.transpose([rows[key] for key in ("95.0%", "99.0%", "99.9%")])
    assert local.tolist() == [3, 4, 5]
    assert (np.diff(truncation) < 0).all()
    assert (truncation > interpolation).all()


def test_the_kl_terms_of_the_short_correlation_case_are_an_independent_codes():
    script = runpy.run_path(str(ROOT / "examples/short_correlation_study.py"))
    found = script["spectra"](Study(script["CASE"], ["mesh.cells=[256, 256]"]))
    terms = {name: [own.terms(energy) for energy in script["ENERGIES"]] for name, own in found.items()}
    assert terms == {"local": [3, 4, 5], "global": [106, 172, 265]}


def test_ismd_finds_the_channels_that_the_global_expansion_mixes(run_small):
    rows = run_small("ismd_study")
    np.testing.assert_allclose(rows["ismd"], rows["the channels"], atol=1e-10)
    assert rows["global-kl"][1] > 4 * rows["ismd"][1]
