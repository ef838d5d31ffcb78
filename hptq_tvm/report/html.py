"""The pieces that a page is written in: safe HTML, and figures with their units."""

import html
from collections.abc import Iterable, Sequence

from ..data import printable

EXACT_DB = 100  # an error of 1e-5 of the signal, which float32's own rounding can add up to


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


def size(count: float) -> str:
    return _scaled(count, {"MiB": 2**20, "KiB": 2**10}) or f"{count:.0f} B"


def amount(count: float) -> str:
    return _scaled(count, {"G": 10**9, "M": 10**6, "k": 10**3}) or f"{count:.0f}"


def decibels(value: float) -> str:
    return "exact" if value >= EXACT_DB else f"{value:.1f} dB"


def dimensions(shape: Sequence[int]) -> str:
    return "\N{MULTIPLICATION SIGN}".join(map(str, shape)) or "scalar"


def _scaled(count: float, units: dict[str, int]) -> str | None:
    """Write `count` to three digits or more in the first unit that it reaches, if there is one."""
    for unit, factor in units.items():
        if (value := count / factor) >= 1:
            return f"{value:.3g} {unit}" if value < 100 else f"{value:.0f} {unit}"
    return None
