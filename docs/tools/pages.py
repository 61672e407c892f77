"""MkDocs hooks for the pages that are made from the source: the reference, the methods, and linked files."""

import inspect
import json
import os
import re
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pydantic.fields import FieldInfo

from stomsfem_fx.compat import MOVED

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
PACKAGES = [
    "stomsfem_fx",
    "stomsfem_fx.interfaces",
    "stomsfem_fx.geometry",
    "stomsfem_fx.io.meshes",
    "stomsfem_fx.media",
    "stomsfem_fx.fem",
    "stomsfem_fx.linalg",
    "stomsfem_fx.polynomials",
    "stomsfem_fx.sampling",
    "stomsfem_fx.testing",
]
KINDS = "parametrizers", "upscalers", "surrogates", "samplers"

_LINK = re.compile(r"(?<=\]\()(?!\w+:)([^)#\s]+)(?=(?:#[^)\s]*)?\))")


def on_config(config: MkDocsConfig) -> None:
    reference = next(section["Reference"] for section in config.nav if "Reference" in section)
    reference += [{package: f"reference/{package}.md"} for package in PACKAGES]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for package in PACKAGES:
        files.append(File.generated(config, f"reference/{package}.md", content=package_page(package)))
    waiting, seen = sorted(DOCS.glob("*.md")), set()
    while waiting:
        page = waiting.pop()
        for path in {_target(page, link) for link in _LINK.findall(page.read_text())} - seen:
            if path.is_file() and not path.is_relative_to(DOCS):
                seen.add(path)
                files.append(File.generated(config, _place(path), content=_file_page(path)))
                waiting += [path] if path.suffix == ".md" else []


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.generated_by:
        return markdown
    listing = "\n".join(f"- [`{package}`](reference/{package}.md)" for package in PACKAGES)
    markdown = _relinked(markdown, DOCS / page.file.src_uri)
    markdown = re.sub(r"<!-- packages -->.*<!-- end -->", listing, markdown, flags=re.DOTALL)
    return re.sub(r"<!-- methods -->.*<!-- end -->", lambda _: methods_page(), markdown, flags=re.DOTALL)


def own_names(package: str) -> list[str]:
    """Those of ``__all__``, less the ones that have moved to another package and only still work here."""
    module = import_module(package)
    return sorted((name for name in module.__all__ if name in vars(module)), key=str.lower)


def package_page(package: str) -> str:
    module, own = import_module(package), own_names(package)
    parts = [f"# `{package}`", inspect.getdoc(module) or ""]
    for name in sorted(set(module.__all__) - set(own)):
        parts.append(f"`{name}` can still be imported from here, and is `{MOVED[f'{package}.{name}']}`.")
    return "\n\n".join(parts + [f"::: {package}.{name}" for name in own])


def built_in_methods(kind: str) -> list[Any]:
    return getattr(import_module(f"stomsfem_plugins.{kind}"), f"stomsfem_{kind}")()


def methods_page() -> str:
    parts = []
    for kind in KINDS:
        parts.append(f"## {kind.capitalize()}")
        for method in built_in_methods(kind):
            parts += [f"### `{method.name}`", inspect.cleandoc(method.__doc__)]
            parts.append(f"In Python: `from stomsfem_plugins.{kind} import {method.__name__}`")
            rows = [_option(name, field) for name, field in method.model_fields.items()]
            table = "\n".join(["| Option | Default | Meaning |", "| --- | --- | --- |", *rows])
            parts.append(table if rows else "It has no options.")
    return "\n\n".join(parts)


def _option(name: str, field: FieldInfo) -> str:
    default = "required"
    if not field.is_required():
        value = field.get_default(call_default_factory=True, validated_data={})
        default = "unset" if value is None else f"`{json.dumps(value, default=str)}`"
    meaning = (field.description or "").rstrip(".")
    sentences = [meaning[:1].upper() + meaning[1:]] if meaning else []
    if choices := _choices(field.annotation):
        sentences.append("One of " + ", ".join(f"`{choice}`" for choice in choices))
    return f"| `{name}` | {default} | {'. '.join(sentences)}. |"


def _choices(annotation: Any) -> list[Any]:
    annotation = getattr(annotation, "__value__", annotation)  # See through a type alias.
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in _choices(part)]


def _target(page: Path, link: str) -> Path:
    return (page.parent / link).resolve()


def _place(path: Path) -> str:
    """Where a file of the repository lies in the site. One from outside docs/ becomes a page."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return f"files/{path.relative_to(ROOT).as_posix().removesuffix('.md')}.md"


def _relinked(markdown: str, source: Path) -> str:
    """Links are written for a git host. Make them lead to the same files in the site."""

    def moved(link: re.Match[str]) -> str:
        path = _target(source, link[0])
        return os.path.relpath(_place(path), Path(_place(source)).parent) if path.is_file() else link[0]

    return _LINK.sub(moved, markdown)


def _file_page(path: Path) -> str:
    if path.suffix == ".md":
        return _relinked(path.read_text(), path)
    return f"# `{path.relative_to(ROOT)}`\n\n````{path.suffix[1:]}\n{path.read_text()}````\n"
