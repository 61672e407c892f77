"""The core imports no plugin, and plugins import only the core's public names."""

import ast
from importlib import import_module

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


def imports(folder):
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from ((path.name, node.module or "", alias.name) for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((path.name, alias.name, None) for alias in node.names)


def test_the_core_imports_no_plugin(root):
    found = list(imports(root / "stomsfem_fx"))
    assert found
    assert [use for use in found if use[1].startswith(("stomsfem_plugins", "stomsfem_lod"))] == []


def test_plugins_use_only_the_public_api(root):
    public = {f"stomsfem_fx{name}": [None, *import_module(f"stomsfem_fx{name}").__all__] for name in PUBLIC}
    uses = [use for use in imports(root / "plugins") if use[1].startswith("stomsfem_fx")]
    assert uses
    assert [(file, module, name) for file, module, name in uses if name not in public.get(module, [])] == []
