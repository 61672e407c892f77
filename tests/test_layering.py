"""Imports go one way: down the layers of the core, and from plugins to its public names."""

import ast
from graphlib import TopologicalSorter
from importlib import import_module

import pytest

PUBLIC = [
    "",
    ".interfaces",
    ".geometry",
    ".io.meshes",
    ".media",
    ".fem",
    ".linalg",
    ".polynomials",
    ".sampling",
    ".testing",
]

LAYERS = [
    "arrays errors compat",
    "limits",
    "parallel",
    "linalg polynomials",
    "case",
    "geometry io.stores",
    "io.grids",
    "io.meshes",
    "io.grids.formats",
    "io.grids.grid_file",
    "geometry.file_fields",
    "geometry.fields",
    "geometry.lost_fields io.meshes.from_grid",
    "io.meshes.build media",
    "fem",
    "interfaces",
    "sampling io.results",
    "online io.report io.examples",
    "problem",
    "offline sampling.far_tails",
    "sampling.context model",
    "sampling.stage check",
    "io",
    "study",
    "testing cli",
]


def imports(folder):
    """(importing file, module, name) for every import, also those inside functions and for types alone."""
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from ((path, node.module or "", alias.name) for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((path, alias.name, None) for alias in node.names)


@pytest.fixture(scope="module")
def graph(root):
    """For each of our modules, those that it imports."""

    def name_of(path):
        parts = path.relative_to(root).with_suffix("").parts
        start = next(at for at, part in enumerate(parts) if part.startswith("stomsfem_"))
        return ".".join(parts[start:]).removesuffix(".__init__")

    folders = (
        root / "stomsfem_fx",
        root / "plugins/stomsfem_plugins",
        root / "plugins/stomsfem-lod/stomsfem_lod",
    )
    found = {name_of(path): set() for folder in folders for path in folder.rglob("*.py")}
    for path, module, name in (use for folder in folders for use in imports(folder)):
        if (target := f"{module}.{name}" if f"{module}.{name}" in found else module) in found:
            found[name_of(path)].add(target)
    return found


def test_no_imports_go_in_a_circle(graph):
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_the_core_imports_only_from_lower_layers(graph):
    heights = {f"stomsfem_fx.{unit}": height for height, layer in enumerate(LAYERS) for unit in layer.split()}

    def unit_of(module):
        return max((unit for unit in heights if f"{module}.".startswith(f"{unit}.")), key=len)

    core = [(one, other) for one in graph for other in graph[one] if one.startswith("stomsfem_fx.")]
    crossing = [(one, other) for one, other in core if "." in other and unit_of(one) != unit_of(other)]
    crossing = [
        (one, other) for one, other in crossing if not other.startswith(f"{one}.")
    ]  # a package's names
    assert crossing
    assert [pair for pair in crossing if heights[unit_of(pair[0])] <= heights[unit_of(pair[1])]] == []


def test_the_core_imports_no_plugin(graph):
    used = {other for one in graph if one.startswith("stomsfem_fx") for other in graph[one]}
    assert used
    assert [module for module in used if not module.startswith("stomsfem_fx")] == []


def test_plugins_use_only_the_public_api(root):
    public = {f"stomsfem_fx{name}": [None, *import_module(f"stomsfem_fx{name}").__all__] for name in PUBLIC}
    uses = [use for use in imports(root / "plugins") if use[1].startswith("stomsfem_fx")]
    assert uses
    assert [(file, module, name) for file, module, name in uses if name not in public.get(module, [])] == []


def test_no_class_name_is_used_twice(root):
    files = [*root.glob("stomsfem_fx/**/*.py"), *root.glob("plugins/stomsfem_plugins/**/*.py")]
    nodes = [node for path in files for node in ast.parse(path.read_text()).body]
    names = [node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef)]
    assert sorted({name for name in names if names.count(name) > 1}) == []
