"""The parts of a report page. It is built as a tree, so that names from a corridor file stay text."""

from collections.abc import Iterable, Sequence
from importlib import metadata, resources
from xml.etree.ElementTree import Element, tostring

from sim.bench.intervals import Estimate

Content = Element | str


def tag(name: str, *children: Content, **attributes: str | float) -> Element:
    """`css` stands for `class`, and an underscore in an attribute's name for a hyphen."""
    element = Element(name)
    for key, value in attributes.items():
        text = value if isinstance(value, str) else f"{round(value, 1):g}"
        element.set("class" if key == "css" else key.replace("_", "-"), text)
    for child in children:
        if not isinstance(child, str):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + child
        else:
            element.text = (element.text or "") + child
    return element


def page(kind: str, title: str, facts: Iterable[str], *sections: Element) -> str:
    style = resources.files("sim.report").joinpath("report.css").read_text(encoding="utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        Element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{title}: {kind.lower()}"),
        tag("style", style),
    )
    chips = tag("ul", *(tag("li", fact) for fact in facts))
    header = tag("header", tag("div", tag("p", tag("b", "tscs"), kind), tag("h1", title), chips))
    footer = tag(
        "footer", f"Simulated in SUMO with emulated controllers, by tscs {metadata.version('tscs')}."
    )
    document = tag("html", head, tag("body", header, tag("main", *sections, footer)), lang="en")
    return "<!DOCTYPE html>\n" + tostring(document, encoding="unicode", method="html")


def section(title: str, note: str, *content: Element) -> Element:
    return tag("section", tag("h2", title), tag("p", note, css="note"), *content)


def figure(caption: str, *content: Element) -> Element:
    return tag("figure", tag("figcaption", caption), *content)


def columns(*content: Element) -> Element:
    return tag("div", *content, css="columns")


def legend(*entries: tuple[str, str]) -> Element:
    """Each entry is a style class and its meaning."""
    return tag("ul", *(tag("li", tag("i", css=css), text) for css, text in entries), css="legend")


def card(label: str, value: str, detail: str, tone: str = "") -> Element:
    return tag("div", tag("span", label), tag("strong", value, css=tone), tag("small", detail), css="card")


def table(head: Sequence[str], rows: Iterable[Sequence[Content]], labels: int = 1) -> Element:
    """The first `labels` columns are text, and the rest are figures."""

    def row(name: str, cells: Sequence[Content]) -> Element:
        styles = ("label" if index < labels else "figure" for index in range(len(cells)))
        return tag("tr", *(tag(name, cell, css=css) for cell, css in zip(cells, styles, strict=True)))

    body = tag("tbody", *(row("td", cells) for cells in rows))
    return tag("div", tag("table", tag("thead", row("th", head)), body), css="scroll")


def amount(value: Estimate, digits: int = 1) -> Element:
    return tag("span", f"{value.mean:,.{digits}f}", *_interval(value, digits))


def change(value: Estimate) -> Element:
    return tag("span", tag("b", percent(value.mean), css=tone(value)), *_interval(value, 1))


def percent(value: float) -> str:
    return f"{value:+.1f}%".replace("-", "\N{MINUS SIGN}")


def tone(value: Estimate) -> str:
    """A change is coloured only when its interval leaves out zero."""
    if not value.significant:
        return "level"
    return "better" if value.mean < 0 else "worse"


def _interval(value: Estimate, digits: int) -> list[Element]:
    return [] if value.ci95 is None else [tag("small", f" ± {value.ci95:,.{digits}f}")]
