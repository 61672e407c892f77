"""The manual: its snippets run, its links lead somewhere, its tables fit, and its reference is whole."""

import ast
import inspect
import os
import re
import runpy
import textwrap
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "plugins/stomsfem-lod/README.md"]
MOST_COLUMNS, MOST_CHARACTERS = 6, 200
SMALL = {"[400, 400]": "[60, 60]", "[20, 20]": "[4, 4]", "< 0.005": "< 0.012"}


def snippets(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", ["README.md", "docs/python-api.md"])
def test_python_snippets_run(page, tmp_path, launch):
    case = (ROOT / "examples/high_contrast.toml").read_text()
    for full, small in SMALL.items():
        case = case.replace(full, small)
    (tmp_path / "examples").mkdir()
    for folder in (tmp_path, tmp_path / "examples"):
        (folder / "high_contrast.toml").write_text(case)
    (tmp_path / "script.py").write_text("\n".join(snippets(ROOT / page, "python")))
    done = launch("python", "script.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "default.centre" in done.stdout


def test_the_tensors_snippet_runs(tmp_path, monkeypatch):
    case = (ROOT / "examples/effective_tensor.toml").read_text()
    (tmp_path / "effective_tensor.toml").write_text(
        case.replace("256, 256", "32, 32").replace("20_000", "16")
    )
    monkeypatch.chdir(tmp_path)
    (tmp_path / "script.py").write_text(*snippets(ROOT / "docs/equation.md", "python"))
    across, along = runpy.run_path("script.py")["principal"].T
    assert ((across > 0.2) & (along > across)).all()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), flags=re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []


def test_no_table_is_too_wide():
    too_wide = []
    for page in PAGES:
        for number, line in enumerate(page.read_text().splitlines(), 1):
            if line.startswith("|"):
                text = re.sub(r"\]\([^)]*\)|[`\[]|\\\|", "", line)
                cells = [cell.strip() for cell in text.strip()[1:-1].split("|")]
                if len(cells) > MOST_COLUMNS or sum(map(len, cells)) > MOST_CHARACTERS:
                    size = f"{len(cells)} columns, {sum(map(len, cells))} characters"
                    too_wide.append(f"{page.relative_to(ROOT)}:{number}: {size}")
    assert not too_wide, "\n".join(too_wide)


def test_the_map_of_the_paper_names_real_paths_and_every_study():
    paths = re.findall(r"`(\w+/[\w/.]*)`", (ROOT / "docs/paper.md").read_text())
    folders = ROOT, ROOT / "plugins/stomsfem_plugins"
    assert [path for path in paths if not any((folder / path).exists() for folder in folders)] == []
    for script in ROOT.glob("examples/*.py"):
        assert "Hou, Li and Zhang" not in script.read_text() or f"examples/{script.name}" in paths


@pytest.mark.parametrize("name", ["aquifer", "composite"])
def test_a_guided_example_quotes_its_own_files(name):
    page, case = ROOT / f"docs/{name}.md", (ROOT / f"examples/{name}.toml").read_text()
    assert "\n".join(snippets(page, "toml")) == case.partition("\n\n")[2]
    script = re.sub(r"\s+", " ", (ROOT / f"examples/{name}_study.py").read_text())
    lines = "".join(snippets(page, "python")).splitlines()
    assert lines
    assert [line for line in lines if re.sub(r"\s+", " ", line.strip()) not in script] == []


def test_the_page_on_tests_lists_those_that_need_outside_data():
    tests = ROOT / "tests"
    needing = [path for path in tests.rglob("test_*.py") if re.search(r"public_data[,)]", path.read_text())]
    listed = re.findall(r"`([\w/]+/test_\w+\.py)` \|", (ROOT / "docs/testing.md").read_text())
    assert sorted(listed) == sorted(path.relative_to(tests).as_posix() for path in needing)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("mkdocs", reason="needs the docs extra")
    if built := os.environ.get("STOMSFEM_TEST_SITE"):  # .ci/run has just built it.
        return Path(built)
    from mkdocs.commands.build import build
    from mkdocs.config import load_config

    folder = tmp_path_factory.mktemp("site")
    build(load_config(str(ROOT / "mkdocs.yml"), site_dir=str(folder)))
    return folder


@pytest.fixture(scope="module")
def pages(site):
    return runpy.run_path(str(ROOT / "docs/tools/pages.py"))


def members(cls):
    """The public methods and attributes that our own classes give it, those set on ``self`` included."""
    names = set()
    for base in (base for base in cls.__mro__ if base.__module__.startswith("stomsfem")):
        (tree,) = ast.parse(textwrap.dedent(inspect.getsource(base))).body
        for statement in tree.body:
            if isinstance(statement, ast.FunctionDef):
                names.add(statement.name)
                stored = [node for node in ast.walk(statement) if isinstance(node, ast.Attribute)]
                names |= {
                    node.attr
                    for node in stored
                    if statement.name == "__init__"
                    and isinstance(node.ctx, ast.Store)
                    and ast.unparse(node.value) == "self"
                }
            elif isinstance(statement, ast.AnnAssign | ast.Assign):
                targets = statement.targets if isinstance(statement, ast.Assign) else [statement.target]
                names |= {target.id for target in targets if isinstance(target, ast.Name)}
    return {name for name in names - {"model_config"} if not name.startswith("_") or name == "__call__"}


def documented(html):
    """The names in a page of the reference whose entry starts with a paragraph of its own."""
    entries = re.split(r'<h\d id="([\w.]+)" class="doc doc-heading">', html.partition("</article>")[0])[1:]
    prose = r"<p>(?!\s*Bases:)|<pre><code>|<ul>"
    return {name for name, body in zip(entries[::2], entries[1::2], strict=True) if re.search(prose, body)}


def test_every_public_name_and_member_is_in_the_reference_with_a_docstring(site, pages):
    missing = []
    for package in pages["PACKAGES"]:
        module, html = import_module(package), (site / f"reference/{package}.html").read_text()
        wanted = []
        for name in module.__all__:
            if name not in vars(module):  # It has moved, and is documented in its new home.
                assert f"<code>{name}</code>" in html
                assert any(
                    getattr(module, name) in vars(import_module(other)).values()
                    for other in pages["PACKAGES"]
                )
                continue
            value = getattr(module, name)
            own = members(value) if inspect.isclass(value) else ()
            wanted += [f"{package}.{name}", *(f"{package}.{name}.{member}" for member in sorted(own))]
        found = documented(html)
        missing += [name for name in wanted if name not in found]
    assert not missing, "\n".join(missing)


def test_the_reference_has_every_package_that_is_promised_to_stay(pages):
    promise = (ROOT / "docs/python-api.md").read_text().partition("## What stays stable")[2]
    named = {f"stomsfem_fx.{name}" for name in re.findall(r"`([a-z.]+)`", promise)}
    assert len(named) >= 8
    assert named <= set(pages["PACKAGES"])


def test_the_methods_page_has_every_built_in_method_and_option(site):
    from stomsfem_fx.interfaces.registry import registry

    html = (site / "methods.html").read_text()
    sections = dict(re.findall(r'<h3 id="([\w-]+)">(.*?)(?=<h3|</article>)', html, flags=re.DOTALL))
    methods = [offer.method for offer in registry().offers if offer.origin == "stomsfem-fx"]
    assert sorted(sections) == sorted(method.name for method in methods)
    for method in methods:
        assert re.findall(r"<tr>\s*<td><code>(\w+)", sections[method.name]) == list(method.model_fields)


def test_the_site_loads_nothing_from_other_hosts(site):
    loads = r"""(?:\bsrc=|<link [^>]*href=|url\(|@import )["']?(?:https?:)?//[^"')\s]*"""
    files = [*site.rglob("*.html"), *site.rglob("*.css")]
    assert [load for path in files for load in re.findall(loads, path.read_text())] == []
