"""A Griffe extension that finds the documentation which a plain reading of the source would miss."""

import ast
from typing import Any

import griffe


class Docstrings(griffe.Extension):
    def on_attribute_instance(self, *, attr: griffe.Attribute, node: Any, **_: Any) -> None:
        """An option's ``Field(description=...)`` is its docstring."""
        call = getattr(node, "value", None)
        if attr.docstring or not isinstance(call, ast.Call):
            return
        for keyword in call.keywords:
            if keyword.arg == "description":
                attr.docstring = griffe.Docstring(_description(attr), parent=attr)

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        """A member that overrides another, and says nothing itself, has the other's docstring."""
        for name, member in cls.members.items():
            if not member.is_alias and not member.docstring and name != "__init__":
                inherited = (base.members[name].docstring for base in cls.mro() if name in base.members)
                member.docstring = next(filter(None, inherited), None)


def _description(attribute: griffe.Attribute) -> str:
    """From the class itself, since the text may be an f-string."""
    return griffe.dynamic_import(attribute.parent.path).model_fields[attribute.name].description
