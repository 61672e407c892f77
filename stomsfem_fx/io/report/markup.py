"""HTML in which every string is escaped unless it was built here."""

import base64
import html
from collections.abc import Iterable, Sequence

_MOST_ROWS = 2000


class Markup(str):
    """Text that is already HTML."""


def joined(parts: Iterable[str]) -> Markup:
    return Markup("".join(part if isinstance(part, Markup) else html.escape(part) for part in parts))


def tag(name: str, /, *content: str, kind: str = "", **attributes: str) -> Markup:
    """``kind`` is the CSS class."""
    attributes |= {"class": kind} if kind else {}
    opening = name + "".join(f' {key}="{html.escape(value)}"' for key, value in attributes.items())
    return Markup(f"<{opening}>" if name in ("img", "meta") else f"<{opening}>{joined(content)}</{name}>")


def note(text: str) -> Markup:
    return tag("p", text, kind="note") if text else Markup()


def picture(png: bytes, caption: str) -> Markup:
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return tag("figure", tag("figcaption", caption), tag("img", src=source, alt=caption))


def gallery(pictures: Sequence[str]) -> Markup:
    return tag("div", *pictures, kind="gallery") if pictures else Markup()


def table(headings: Sequence[str], rows: Sequence[Sequence[str]], kind: str = "numbers") -> Markup:
    head = tag("thead", tag("tr", *(tag("th", text) for text in headings))) if headings else Markup()
    body = tag("tbody", *(tag("tr", *(tag("td", text) for text in row)) for row in rows[:_MOST_ROWS]))
    rest = f"The first {_MOST_ROWS:,} of {len(rows):,} rows; summary.json has all." * (len(rows) > _MOST_ROWS)
    return joined([tag("div", tag("table", head, body, kind=kind), kind="scroll"), note(rest)])
