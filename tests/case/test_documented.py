import re
import tomllib

from stomsfem_fx import limits
from stomsfem_fx.case import case_from_dict
from stomsfem_fx.case.load_spec import EquationSpec, LoadSpec, OutputSpec, RobinSpec, SourceSpec, WellSpec
from stomsfem_fx.case.operations import FUNCTIONS


def test_the_limits_page_gives_every_limit(root):
    rows = re.findall(r"\| ([\d,]+) \| `(MAX_\w+)` \|", (root / "docs" / "limits.md").read_text())
    stated = {name: int(value.replace(",", "")) for value, name in rows}
    assert stated == {name: value for name, value in vars(limits).items() if name.startswith("MAX_")}


def test_the_page_on_the_equation_names_every_key(root):
    named = set(
        re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", (root / "docs/equation.md").read_text())))
    )
    for spec in (EquationSpec, LoadSpec, OutputSpec, RobinSpec, SourceSpec, WellSpec):
        assert set(spec.model_fields) <= named


def test_the_pages_show_valid_cases_and_every_function(root):
    pages = "case-file.md", "data-files.md", "equation.md"
    text = "".join((root / "docs" / name).read_text() for name in pages)
    cases = [
        case_from_dict(tomllib.loads(block)) for block in re.findall(r"```toml\n(.*?)```", text, re.DOTALL)
    ]
    assert [case.mesh.cells for case in cases] == [(64, 64), (80, 40)]
    not_inverses = {name for name in FUNCTIONS if re.sub(r"^(arc|a)(?=sin|cos|tan)", "", name) == name}
    assert not_inverses <= set(re.findall(r"`(\w+)", text))
