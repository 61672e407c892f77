"""HTML in which every string is escaped unless it was built here."""

import base64
import html
from collections.abc import Iterable, Sequence

_MOST_ROWS = 2000
"""A longer table would slow the browser, and is better read from summary.json."""


class Markup(str):
    """Text that is already HTML."""


def joined(parts: Iterable[str]) -> Markup:
    """The parts one after another, with those that are plain text escaped."""
    return Markup("".join(part if isinstance(part, Markup) else html.escape(part) for part in parts))


def tag(name: str, /, *content: str, kind: str = "", **attributes: str) -> Markup:
    """``kind`` is the CSS class."""
    attributes |= {"class": kind} if kind else {}
    opening = name + "".join(f' {key}="{html.escape(value)}"' for key, value in attributes.items())
    return Markup(f"<{opening}>" if name in ("img", "meta") else f"<{opening}>{joined(content)}</{name}>")


def note(text: str) -> Markup:
    """A paragraph of remarks, or nothing for an empty text."""
    return tag("p", text, kind="note") if text else Markup()


def picture(png: bytes, caption: str) -> Markup:
    """A figure with its caption, with the image embedded in the page."""
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return tag("figure", tag("figcaption", caption), tag("img", src=source, alt=caption))


def gallery(pictures: Sequence[str]) -> Markup:
    """Pictures side by side, or nothing if there are none."""
    return tag("div", *pictures, kind="gallery") if pictures else Markup()


def table(headings: Sequence[str], rows: Sequence[Sequence[str]], kind: str = "numbers") -> Markup:
    """A table that scrolls, cut off after many rows. ``kind`` is its class in the style sheet."""
    head = tag("thead", tag("tr", *(tag("th", text) for text in headings))) if headings else Markup()
    body = tag("tbody", *(tag("tr", *(tag("td", text) for text in row)) for row in rows[:_MOST_ROWS]))
    rest = f"The first {_MOST_ROWS:,} of {len(rows):,} rows; summary.json has all." * (len(rows) > _MOST_ROWS)
    return joined([tag("div", tag("table", head, body, kind=kind), kind="scroll"), note(rest)])
