"""Builds HTML, and escapes all content that is not marked as `Html`."""

import html
from collections.abc import Iterable, Sequence

from ..data import printable


class Html(str):
    """Text that is markup already."""


def escape(content: object) -> Html:
    return content if isinstance(content, Html) else Html(html.escape(printable(str(content))))


def join(*parts: object) -> Html:
    return Html("".join(escape(part) for part in parts if part is not None))


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An element. `class_` gives `class`, and `text_anchor` gives `text-anchor`."""
    pairs = "".join(
        f' {key.strip("_").replace("_", "-")}="{_attribute(value)}"'
        for key, value in attributes.items()
        if value is not None
    )
    return Html(f"<{name}{pairs}>{join(*children)}</{name}>")


def _attribute(value: object) -> str:
    return f"{value:.1f}" if isinstance(value, float) else escape(value)


def table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], class_: str | None = None
) -> Html:
    """Make a table. A heading that starts with `>` marks a right-aligned column of figures."""
    kinds = ["figure" if heading.startswith(">") else None for heading in headings]

    def row(cell_tag: str, cells: Iterable[object]) -> Html:
        pairs = zip(cells, kinds, strict=True)
        return join(tag("tr", *(tag(cell_tag, cell, class_=kind) for cell, kind in pairs)), "\n")

    head = tag("thead", row("th", (heading.lstrip(">") for heading in headings)))
    return tag("table", head, tag("tbody", *(row("td", cells) for cells in rows)), class_=class_)


def section(title: str, explanation: str | None, *content: object) -> Html:
    lead = tag("p", explanation, class_="aside") if explanation else None
    return join(tag("section", tag("h2", title), lead, *content), "\n")
