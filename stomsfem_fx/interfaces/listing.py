"""What ``stomsfem plugins`` prints."""

import json
from typing import Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from stomsfem_fx.interfaces.registry import KINDS, registry


def describe_plugins() -> str:
    """Each method with its kind, origin, purpose and options, then the faults of broken plugins."""
    lines = []
    for kind in KINDS:
        for offer in (offer for offer in registry().offers if offer.kind == kind):
            purpose = (offer.method.__doc__ or "").strip().partition("\n")[0]
            lines.append(f"{kind} {offer.method.name}  [{offer.origin}]  {purpose}".rstrip())
            lines += [f"    {_option(name, field)}" for name, field in offer.method.model_fields.items()]
        lines.append("")
    return "\n".join([*lines, *registry().faults]).rstrip()


def _option(name: str, field: FieldInfo) -> str:
    if field.is_required():
        text = f"{name} (required)"
    else:
        default = field.get_default(call_default_factory=True, validated_data={})
        text = name if default is None else f"{name} = {json.dumps(default, default=str)}"
    kinds = field.annotation, *get_args(field.annotation)
    choices = [str(choice) for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]
    return (
        text
        + (f" ({' | '.join(choices)})" if choices else "")
        + (f": {field.description}" if field.description else "")
    )
