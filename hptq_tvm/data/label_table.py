"""The rows of a CSV or text file of class labels."""

import csv
import io
import re
import statistics
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import HptqError

# The headings are in order of preference, and are compared without case, spaces or punctuation.
_LABEL_HEADINGS = (
    *("label", "labels", "labelid", "classid", "classindex", "class", "target", "y"),
    *("categoryid", "category", "groundtruth", "classname"),
)
_FILE_HEADINGS = (
    *("file", "filename", "path", "filepath", "image", "imagename", "imagepath", "picture"),
    *("img", "imageid", "name", "sample", "id"),
)
_DELIMITERS = "\t;,|"
_CLASS_NUMBER = re.compile(r"\+?(\d{1,9})(?:[.,]0{1,2}|[.,]0{4,})?")  # 1,000 could be a thousand
_NUMBER = re.compile(r"[-+\u2212(]?[\d.,' ]*\d[\d.,]*(?:[eE][-+]?\d+)?[)%-]?")
_FILE_NAME = re.compile(r".+\.[A-Za-z]{3,4}")

#: The number of a row's line, and its cells.
TableRow = tuple[int, list[str]]


@dataclass(frozen=True)
class LabelEntry:
    line: int
    file: str | None
    #: A class's number or its name, as written.
    label: str


def parse_labels(text: str, where: str) -> list[LabelEntry]:
    """Read one label a row, each with its file's name if the table has such a column."""
    rows = _rows(text, where)
    if rows:
        rows, file_column, label_column = _under_header(rows) or _without_header(rows, where)
    if not rows:
        raise HptqError(f"{where} holds no labels. Write a row `file,label` for each sample.")
    for line, cells in rows:
        if not _cell(cells, label_column):
            raise HptqError(f"{where}, line {line} has no label. Add one, or remove the row.")
    return [
        LabelEntry(
            line, None if file_column is None else _cell(cells, file_column), cells[label_column]
        )
        for line, cells in rows
    ]


def _rows(text: str, where: str) -> list[TableRow]:
    lines = [without_comment(line) for line in text.split("\n")]
    delimiter = _delimiter(lines)
    if delimiter is None:
        split = [(number, _split_at_space(line)) for number, line in enumerate(lines, 1)]
    else:
        stream = io.StringIO("\n".join(lines))
        reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
        try:
            split = [(reader.line_num, cells) for cells in reader]
        except csv.Error as error:
            raise HptqError(f"{where}, line {reader.line_num}: {error}. Check quotes.") from None
    rows = [(number, [clean_cell(cell) for cell in cells]) for number, cells in split]
    return [(number, cells) for number, cells in rows if any(cells)]


def without_comment(line: str) -> str:
    """Drop comments, and the line by which Excel states its delimiter."""
    return "" if re.match(r'#(\s|$)|"?sep=.?"?\s*$', line, re.IGNORECASE) else line


def _delimiter(lines: Sequence[str]) -> str | None:
    """Find the delimiter that most lines hold. The others may be titles, with any punctuation."""
    filled = [line.strip(" ") for line in lines if line.strip()]
    counts = {mark: sum(mark in line for line in filled) for mark in _DELIMITERS}
    best = max(counts, key=counts.__getitem__)
    return best if counts[best] * 2 > len(filled) else None


def _split_at_space(line: str) -> list[str]:
    """`name with spaces.jpg 3` has two cells, and the class name `tabby cat` has one."""
    cells = line.rsplit(None, 1)
    if len(cells) == 2 and (
        _FILE_NAME.fullmatch(cells[0].strip('" '))
        or _NUMBER.fullmatch(cells[1])
        or heading_key(cells[0]) in _FILE_HEADINGS
    ):
        return cells
    return [line]


def clean_cell(cell: str) -> str:
    """Remove invisible characters, and the marks by which spreadsheets force text."""
    cell = re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKC", cell)).strip()
    quoted = re.fullmatch(r"""=?"(.*)"|'(.*)'|'(\d+)""", cell)
    return quoted[quoted.lastindex or 0].strip() if quoted else cell


def _cell(cells: Sequence[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def heading_key(cell: str) -> str:
    """A heading without its case, its spaces and its punctuation."""
    return re.sub(r"[\W_]", "", cell.casefold())


def _column(cells: Sequence[str], headings: Sequence[str]) -> int | None:
    found = [heading_key(cell) for cell in cells]
    return next((found.index(heading) for heading in headings if heading in found), None)


def _width(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _usual_width(rows: Sequence[TableRow]) -> int:
    return statistics.mode(_width(cells) for _, cells in reversed(rows))


def _under_header(rows: Sequence[TableRow]) -> tuple[list[TableRow], int | None, int] | None:
    """The rows below the header, the files' column and the labels'; None if there is no header."""
    least_width = min(2, _usual_width(rows))
    for index, (_, header) in enumerate(rows):
        if any(_FILE_NAME.fullmatch(cell) for cell in header) and _width(header) > 1:
            return None  # this is a row of data, even if its class is called "target"
        label_column = _column(header, _LABEL_HEADINGS)
        if label_column is not None and _width(header) >= least_width:
            body = [row for row in rows[index + 1 :] if row[1] != header]
            file_column = _column(header, _FILE_HEADINGS)
            return body, _file_column(body) if file_column is None else file_column, label_column
    return None


def _file_column(rows: Sequence[TableRow]) -> int | None:
    last = rows[-1][1] if rows else []
    return next((i for i, cell in enumerate(last) if _FILE_NAME.fullmatch(cell)), None)


def _without_header(rows: Sequence[TableRow], where: str) -> tuple[list[TableRow], int | None, int]:
    line, last = rows[-1]
    file_column = _file_column(rows)
    others = [column for column, cell in enumerate(last) if cell and column != file_column]
    if len(others) == 2 and file_column is None and not _NUMBER.fullmatch(last[others[0]]):
        file_column = others.pop(0)  # names with no suffix
    if len(others) != 1 or _usual_width(rows) != _width(last):
        raise HptqError(
            f"{where}, line {line}: it is not clear which column holds the label. "
            "Put the header `file,label` above the rows."
        )
    return _below_title(rows, file_column, others[0]), file_column, others[0]


def _below_title(
    rows: Sequence[TableRow], file_column: int | None, label_column: int
) -> list[TableRow]:
    """Drop titles above the first file name or number. A table of class names keeps every row."""
    last = rows[-1][1]
    for column, pattern in ((file_column, _FILE_NAME), (label_column, _NUMBER)):
        if column is not None and pattern.fullmatch(last[column]):
            is_data = [bool(pattern.fullmatch(_cell(cells, column))) for _, cells in rows]
            return list(rows[is_data.index(True) :])
    return list(rows)


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number of any kind, and so is no name."""
    return bool(_NUMBER.fullmatch(cell))


def class_number(cell: str, where: str) -> int:
    if plain := _CLASS_NUMBER.fullmatch(cell):
        return int(plain[1])
    if re.fullmatch(r"\d(\.\d+)?[eE]\+0?\d", cell) and float(cell).is_integer():  # from np.savetxt
        return int(float(cell))
    raise HptqError(
        f"{where}: the label {cell[:40]!r} is not a class number. Write 0, 1, 2 and so on, "
        "with no separator of thousands."
    )
