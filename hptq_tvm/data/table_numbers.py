"""The numbers in a table's cells, with a decimal point or a decimal comma."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from ..errors import HptqError
from .label_table import clean_cell

_LARGEST = float(np.finfo(np.float32).max)
_TRUTH = {"true": 1.0, "false": 0.0}
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}

#: What a number looks like under each decimal mark. Its thousands may be grouped.
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[ '\u2019{other}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_UNUSUAL = {mark: re.compile(rf"[^-+0-9eE{mark}]") for mark in _OTHER_MARK}
_THOUSAND_OR_FRACTION = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SMALL_INTEGER = re.compile(r"[-+]?\d{1,3}")

#: What numpy, R, databases and spreadsheets write where they have no number.
MISSING = re.compile(
    r"[-+]?(?:nan|inf|infinity)|na|n/a|<na>|null|none|#n/a|#[a-z/0]+[!?]", re.IGNORECASE
)


def is_numeric(cell: str) -> bool:
    """Whether a cleaned cell is a number under either decimal mark."""
    text = _with_plain_minus(cell)
    return text.lower() in _TRUTH or any(form.fullmatch(text) for form in _SPELLINGS.values())


def _with_plain_minus(cell: str) -> str:
    return cell.replace("\u2212", "-").replace("\u2013", "-")


def _plain(cell: str) -> str:
    if any(c.isdigit() and not c.isdecimal() for c in cell):
        return cell  # cleaning would turn a power, ten with a raised 2, into 102
    return _with_plain_minus(clean_cell(cell))


class NumberReader:
    """Reads the cells of one table, all of which must have the same decimal mark."""

    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self._mark: str | None = None

    def read(self, cells: Sequence[str], width: int, place: Callable[[int], str]) -> np.ndarray:
        """Turn cells into rows of `width` values. `place` names the cell at an index."""
        joined = "".join(cells)
        if self._mark is None and ("." in joined or "," in joined):
            self._mark = self._find_mark(cells, width, place)
        values = None if _UNUSUAL[self._mark or "."].search(joined) else self._read_usual(cells)
        if values is None:
            values = np.array([self._read_one(cell, i, place) for i, cell in enumerate(cells)])
        return values.astype(np.float32).reshape(-1, width)

    def _read_usual(self, cells: Sequence[str]) -> np.ndarray | None:
        """The quick way, for cells that hold only digits, signs and the decimal mark."""
        try:
            pointed = [cell.replace(",", ".") for cell in cells] if self._mark == "," else cells
            values = np.array(pointed, np.float64)
        except ValueError:
            return None
        return values if np.abs(values).max() <= _LARGEST else None

    def _find_mark(
        self, cells: Sequence[str], width: int, place: Callable[[int], str]
    ) -> str | None:
        """The first cell that can be read in only one way decides."""
        doubtful = []
        for index, text in enumerate(map(_plain, cells)):
            marks = [mark for mark, form in _SPELLINGS.items() if form.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
            if _THOUSAND_OR_FRACTION.fullmatch(text):
                doubtful.append(index)
        if not doubtful:
            return None
        # Each cell with a mark is like 1,234. Tables with semicolons come from where the comma is
        # the decimal mark, but 987 in the same column suggests thousands, whatever the mark.
        index = doubtful[0]
        mark = "," if "," in cells[index] else "."
        if self._delimiter == ";":
            is_clear = not any(map(_SMALL_INTEGER.fullmatch, cells[index % width :: width]))
        else:
            is_clear = mark == "."
        if not is_clear:
            raise _doubt(cells[index], place(index))
        return mark

    def _read_one(self, cell: str, index: int, place: Callable[[int], str]) -> float:
        text, mark = _plain(cell), self._mark or "."
        if text.lower() in _TRUTH:
            return _TRUTH[text.lower()]
        if mark not in text and _THOUSAND_OR_FRACTION.fullmatch(text):
            raise _doubt(cell, place(index))
        if not _SPELLINGS[mark].fullmatch(text):
            raise HptqError(f"{place(index)}: {_problem(text, mark)}")
        value = float(re.sub(f"[ '\u2019{_OTHER_MARK[mark]}]", "", text).replace(",", "."))
        if abs(value) > _LARGEST:
            raise HptqError(
                f"{place(index)}: {text[:40]} is too large for float32. Correct it, or remove "
                "the row."
            )
        return value


def _doubt(cell: str, place: str) -> HptqError:
    return HptqError(
        f"{place}: it is not clear whether {cell!r} has decimals or a separator of thousands. "
        "Save the table with decimal points, and with no separator of thousands."
    )


def _problem(text: str, mark: str) -> str:
    if not text:
        return "the cell is empty. Fill it in, or remove the row."
    if MISSING.fullmatch(text):
        return f"the cell holds {text}, which is no finite number. Fill it in, or remove the row."
    if is_numeric(text):
        return (
            f"{text[:40]!r} does not have the decimal {_MARK_NAMES[mark]} that earlier cells "
            "have. Write all numbers in one way."
        )
    return f"{text[:40]!r} is not a number. Write a plain number with no unit, or remove the row."
