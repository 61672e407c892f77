"""XML, for the formats that use it."""

import re
from xml.etree import ElementTree

from stomsfem_fx.errors import InputError
from stomsfem_fx.io.meshes.numbers import damaged


def parse_xml(text: str) -> ElementTree.Element:
    """``text`` is already decoded. Entities are refused, as they can grow without bound."""
    if "<!ENTITY" in text:
        raise InputError("XML entities are not supported; write their values in place")
    try:
        return ElementTree.fromstring(re.sub(r"\A\s*<\?xml.*?\?>", "", text, count=1, flags=re.DOTALL))
    except ElementTree.ParseError as error:
        raise damaged(f"its XML is malformed ({error})") from None


def count_in(element: ElementTree.Element, attribute: str) -> int:
    """The whole number in an attribute of an XML element. Anything else means a damaged file."""
    value = element.get(attribute, "").strip()
    if not re.fullmatch(r"[0-9]{1,18}", value):
        raise damaged(f"<{element.tag}> has no valid {attribute}")
    return int(value)
