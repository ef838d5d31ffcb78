"""Splits a CSV or TSV file into rows of cells, without holding it in memory."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import HptqError
from .label_table import TableRow, clean_cell, without_comment
from .table_numbers import MISSING, is_numeric
from .text import read_lines

# The layout is judged from the head of a file. It has room for an instrument's preamble, and a
# table of very wide rows gives only its first few.
_HEAD_LINES, _FEWEST_HEAD_LINES, _HEAD_CHARACTERS = 256, 16, 2**18

_DELIMITERS = "\t;|, "  # of two that do equally well, the earlier is taken
_COMMENT_MARK = re.compile(r" *(?:#+|//+|%+)(?![#%,;|\t]) *")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")


@dataclass(frozen=True)
class TableText:
    """The rows of a file that are neither empty nor comments."""

    path: Path
    delimiter: str
    head: list[TableRow]
    rest: Iterator[TableRow]
    #: The head's comments, split like rows, since np.savetxt writes its header as one.
    comments: list[TableRow]
    #: Whether nothing but the model's input says that its commas are decimal marks.
    commas_are_guessed: bool


def split_table(path: Path, features: int | None) -> TableText:
    """Split the file of a model that takes so many `features` a row, if that is known."""
    lines = read_lines(path)
    first = _head(lines)
    content = [line for line in first if line.strip() and not _is_comment(line)]
    delimiter = max(_DELIMITERS, key=lambda mark: _characters_in_numbers(content, mark))
    is_one_column = delimiter == "," and features == 1 and _are_decimal_commas(content)
    if is_one_column:
        delimiter = ";"
    rows = _rows(itertools.chain(first, lines), delimiter, path)
    head = []
    for row in rows:
        head.append(row)
        if row[0] >= len(first):
            break
    comments = [
        (number, _cells(line[mark.end() :], delimiter))
        for number, line in enumerate(first, 1)
        if (mark := _COMMENT_MARK.match(line)) and _is_comment(line)
    ]
    is_guess = is_one_column and is_numeric(content[0].strip())
    return TableText(path, delimiter, head, rows, comments, is_guess)


def filled_length(cells: Sequence[str]) -> int:
    """How many cells a row has, without the empty ones at its end."""
    length = len(cells)
    while length and not cells[length - 1]:
        length -= 1
    return length


def _head(lines: Iterator[str]) -> list[str]:
    head, count, characters = [], 0, 0
    for line in lines:
        head.append(line)
        if line.strip() and not _is_comment(line):
            count, characters = count + 1, characters + len(line)
        if count >= _HEAD_LINES or (count >= _FEWEST_HEAD_LINES and characters > _HEAD_CHARACTERS):
            break
    return head


def _is_comment(line: str) -> bool:
    """A row that begins with a spreadsheet's error, such as #DIV/0!, is no comment."""
    if _COMMENT_MARK.match(line):
        return not MISSING.match(line.lstrip())
    return bool(line) and not line.startswith("#") and not without_comment(line)


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter not in line:
        return [line.strip()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line.strip()]
    return [cell.strip() for cell in cells]


def _characters_in_numbers(lines: Sequence[str], delimiter: str) -> int:
    """Score a delimiter. Titles and dates add little, and decimal commas as delimiters lose."""
    rows = (_cells(line, delimiter) for line in lines if delimiter in line.strip())
    cells = map(clean_cell, itertools.chain.from_iterable(rows))
    return sum(len(cell) for cell in cells if is_numeric(cell) and not cell.endswith(","))


def _are_decimal_commas(lines: Sequence[str]) -> bool:
    """Whether lines such as `0,25` are one column. A header with a comma shows two."""
    others = [line for line in lines if not _DECIMAL_COMMA.fullmatch(line.strip())]
    return len(others) < len(lines) and not any("," in line for line in others)


def _rows(lines: Iterable[str], delimiter: str, path: Path) -> Iterator[TableRow]:
    kept = ("\n" if _is_comment(line) else line + "\n" for line in lines)
    reader = csv.reader(kept, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and any(_swallows_rows(c, delimiter) for c in cells):
                raise csv.Error
            stripped = [cell.strip() for cell in cells]
            if any(stripped):
                yield line, stripped
            line = reader.line_num + 1
    except csv.Error:
        raise HptqError(
            f"{path}, line {line}: a quote is not closed, or a cell is too long to be a number. "
            "Check the quotes and the separators."
        ) from None


def _swallows_rows(cell: str, delimiter: str) -> bool:
    """A heading may be wrapped, but numbers on a cell's later lines are rows of their own."""
    later = cell.split("\n")[1:]
    return any(is_numeric(part.strip()) for line in later for part in line.split(delimiter))
