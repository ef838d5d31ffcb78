"""The two streams: results on standard output, progress and messages on standard error."""

import sys
from collections.abc import Iterable, Sequence
from typing import TextIO

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..data import printable

_PIPED_WIDTH = 1000  # so that no line is wrapped or cut in a log


def console(stream: TextIO) -> Console:
    """Make a console that never takes a name from a model or a file for markup."""
    width = None if stream.isatty() else _PIPED_WIDTH
    return Console(file=stream, markup=False, emoji=False, highlight=False, width=width)


def say(label: str, style: str, message: object) -> None:
    console(sys.stderr).print(
        Text.assemble((label, style), printable(str(message))), soft_wrap=True
    )


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    """Make a table. A heading that starts with `>` marks a right-aligned column of figures."""
    result = Table(
        box=box.SIMPLE_HEAD if sys.stdout.isatty() else None, show_edge=False, pad_edge=False
    )
    for heading in headings:
        figures = heading.startswith(">")
        result.add_column(
            heading.lstrip(">"),
            justify="right" if figures else "left",
            no_wrap=figures,
            overflow="fold",
        )
    for row in rows:
        result.add_row(*(printable(str(cell)) for cell in row))
    return result
