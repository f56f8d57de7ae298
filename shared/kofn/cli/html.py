"""Building a self-contained HTML page with figures.

The page is built as a tree of elements and never from strings, so no name can become markup.
"""

import math
from importlib.resources import files
from xml.etree.ElementTree import Element, SubElement, tostring

from kofn.cli import show


def add(parent: Element, tag: str, text: str | None = None, kind: str = "", **attributes: object) -> Element:
    """Add an element with some text, of the class ``kind``."""
    values = {
        name: f"{value:.1f}" if isinstance(value, float) else str(value) for name, value in attributes.items()
    }
    child = SubElement(parent, tag, values | ({"class": kind} if kind else {}))
    child.text = text and show.printable(text)
    return child


def box(parent: Element, kind: str, x: object, y: object, width: object, height: object) -> Element:
    return add(parent, "rect", kind=kind, x=x, y=y, width=width, height=height)


def figure(parent: Element, title: str, caption: str, width: float, height: float) -> Element:
    """Add a section, and give its drawing."""
    section = add(parent, "section")
    add(section, "h2", title)
    picture = add(section, "svg", viewBox=f"0 0 {width} {height}", width=width, role="img")
    picture.set("aria-label", title)
    add(section, "p", caption)
    return picture


def begin(title: str, heading: str) -> tuple[Element, Element]:
    """The root and the body of a new page."""
    root = Element("html", lang="en")
    head, body = add(root, "head"), add(root, "body")
    add(head, "meta", charset="utf-8")
    add(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    add(head, "title", title)
    add(head, "style").text = files("kofn.cli").joinpath("page.css").read_text("utf-8")
    add(body, "h1", heading)
    return root, body


def add_table(parent: Element, rows: show.Rows) -> None:
    """Add a table with a name and a value in each row."""
    table = add(parent, "table")
    for name, value in rows:
        row = add(table, "tr")
        add(row, "th", name)
        add(row, "td", value)


def text_of(root: Element) -> str:
    """The whole page."""
    return "<!DOCTYPE html>\n" + tostring(root, "unicode", method="html") + "\n"


def round_step(span: float) -> float:
    """The least round number that divides ``span`` into at most six steps."""
    power = 10.0 ** math.floor(math.log10(span / 6))
    return next(factor * power for factor in (1, 2, 5, 10, 20) if span / (factor * power) <= 6)
