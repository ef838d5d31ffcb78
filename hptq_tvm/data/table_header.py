"""Tells a table's titles and its header from its rows of numbers."""

import re
import statistics
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ..errors import HptqError
from .label_table import TableRow, clean_cell, heading_key
from .table_numbers import MISSING, is_numeric
from .table_rows import TableText, filled_length

LABEL = "label"

#: A cell that begins with a date or a time of day.
DATE_OR_TIME = re.compile(r"\[?(\d{1,4}([-/.])(\d{1,2}|[A-Za-z]{3})\2\d{2,4}(?!\d)|\d+:\d\d)")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d")


@dataclass(frozen=True)
class TableLayout:
    """Where a table's samples start, and what its columns are called."""

    first_line: int
    #: The number of columns, and the number of cells in a usual row, which may end in empty ones.
    width: int
    usual_cells: int
    #: A cleaned heading for each column; empty if the table has no header.
    headings: list[str]
    #: The first rows of samples, cleaned, of those that have the table's width.
    examples: list[list[str]]
    #: What the user should be told, if the first row might have been a header.
    doubt: str | None = None


def find_layout(text: TableText, features: int | None, names: Collection[str]) -> TableLayout:
    """Judge the head of a table. A row that has one of `names` is the likeliest header."""
    rows = _cleaned(text.head)
    numeric = [_numeric_columns(cells) for _, cells in rows]
    if not any(numeric):
        raise HptqError(
            f"{text.path} holds no rows of numbers. Write a row for each sample, with a column "
            "for each feature, split by commas, semicolons or tabs."
        )
    # The usual row is found by weight, since a preamble may have many lines with one number each.
    counts = Counter(reversed(numeric))
    usual = max(counts, key=lambda columns: counts[columns] * len(columns))
    alike = [index for index, columns in enumerate(numeric) if columns == usual]
    width = statistics.mode(len(rows[index][1]) for index in reversed(alike))
    usual_cells = max(width, statistics.mode(len(text.head[i][1]) for i in reversed(alike)))

    start = next(index for index, columns in enumerate(numeric) if columns >= usual)
    above = [row for row in rows[:start] if not _is_damaged_sample(row[1], usual, width)]
    below = [cells for _, cells in rows[start + 1 :]]
    for row in rows[: start + 1]:
        if below and _is_header_of_numbers(row[1], below, width, features):
            above.append(row)
    header = _best_header(above, width, names)
    titles = {line for line, _ in above}
    if header is not None:  # under a header, only a row with no number, such as units, is no sample
        wordy = {line for (line, _), columns in zip(rows, numeric, strict=True) if not columns}
        titles = {line for line, _ in rows[: start + 1] if line <= header[0] or line in wordy}
    first_line = next(line for line, _ in rows if line not in titles)
    body = [cells for line, cells in rows if line >= first_line]

    headings = _headings(header, body, width, usual_cells, text) if header else []
    if not headings:
        remarks = [c for c in _cleaned(text.comments) if c[0] < first_line and len(c[1]) == width]
        remark = _best_header([c for c in remarks if not _numeric_columns(c[1])], width, names)
        headings = remark[1] if remark else []
    width = max(width, len(headings))
    examples = [
        cells + [""] * (width - len(cells))
        for cells in body
        if max(usual) < len(cells) <= width and cells != headings
    ]
    doubt = None
    if not headings and _counts_up(body[0]) and (width > 2 or _has_fractions(below)):
        doubt = (
            f"{text.path}, line {first_line} is read as a sample, though it may number the "
            "columns. If it does, remove it or give the columns names."
        )
    return TableLayout(first_line, width, usual_cells, headings, examples, doubt)


def _cleaned(rows: Sequence[TableRow]) -> list[TableRow]:
    cleaned = ((line, [clean_cell(cell) for cell in cells]) for line, cells in rows)
    return [(line, cells[: filled_length(cells)]) for line, cells in cleaned]


def _is_value(cell: str) -> bool:
    """Whether a cell is meant as a number, even if it is a missing or a mistyped one."""
    if is_numeric(cell) or MISSING.fullmatch(cell):
        return True
    return bool(_FRACTION.match(cell)) and not DATE_OR_TIME.match(cell)


def _numeric_columns(cells: Sequence[str]) -> frozenset[int]:
    return frozenset(column for column, cell in enumerate(cells) if _is_value(cell))


def _is_damaged_sample(cells: Sequence[str], usual: frozenset[int], width: int) -> bool:
    """A first row with a bad or a missing cell must be refused, and not pass for a title."""
    own = _numeric_columns(cells) & usual
    first = next((cell for cell in cells if cell), "")
    if _is_value(first) or len(own) * 2 > len(usual):
        return True
    return bool(own) and (bool(DATE_OR_TIME.match(first)) or len(cells) == width)


def _is_header_of_numbers(
    cells: Sequence[str], below: Sequence[Sequence[str]], width: int, features: int | None
) -> bool:
    """Columns may be headed by wavelengths, or by the numbers that pandas gives unnamed ones."""
    if len(cells) != width:
        return False
    if LABEL in map(heading_key, cells):
        return True
    if not cells[0] and all(row and row[0] for row in below):
        return _counts_up(cells[1:]) or (width - 1 == features and all(cells[1:]))
    return width > 2 and _counts_up(cells) and _has_fractions(below)


def _counts_up(cells: Sequence[str]) -> bool:
    return bool(cells) and any(
        list(cells) == [str(first + index) for index in range(len(cells))] for first in (0, 1)
    )


def _has_fractions(rows: Sequence[Sequence[str]]) -> bool:
    return any(_FRACTION.match(cell) for cells in rows for cell in cells)


def _best_header(rows: Sequence[TableRow], width: int, names: Collection[str]) -> TableRow | None:
    """Pick the header from among titles and units. Of two rows as good, the upper has the names."""

    def merit(row: TableRow) -> tuple[bool, bool, int]:
        keys = {heading_key(cell) for cell in row[1]}
        return LABEL in keys or not keys.isdisjoint(names), len(row[1]) == width, len(keys)

    def is_wide(cells: Sequence[str]) -> bool:
        return len(cells) >= width - 1 and sum(map(bool, cells)) * 2 >= width

    return max((row for row in rows if is_wide(row[1])), key=merit, default=None)


def _headings(
    header: TableRow, body: Sequence[Sequence[str]], width: int, usual_cells: int, text: TableText
) -> list[str]:
    """A heading for each column; none if the row is a title after all."""
    line, cells = header
    if width <= len(cells) <= usual_cells:
        return cells
    if len(cells) == width - 1 > 1 and _counts_up([row[0] for row in body if row]):
        return ["", *cells]  # R gives the column of row numbers no cell in the header
    is_too_long = len(cells) > width > 2 and text.delimiter != " "
    if is_too_long or LABEL in map(heading_key, cells):
        raise HptqError(
            f"{text.path}, line {line}: the header names {len(cells)} columns, and the rows have "
            f"{width}. Give each column one heading."
        )
    return []
