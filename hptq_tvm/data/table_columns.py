"""Which columns of a table are an input's features, which holds labels, and which are left out."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import HptqError, suggestion
from .label_table import heading_key
from .shapes import ArrayShape, InputSpec, StepSpec, settled
from .table_header import DATE_OR_TIME, LABEL, TableLayout
from .table_numbers import MISSING, is_numeric

# These match a heading without its case, its spaces and its punctuation.
_COUNTER = re.compile(
    r"(t|time|timestamp|ts|epoch|(time|seconds)?elapsed(time)?|unixtime|date|datetime)"
    r"(in)?(s|sec|seconds|ms|us|\u03bcs|ns|utc)?|millis|micros|seconds|index|idx|id|row|no|nr"
    r"|(sample|frame|step)(id|index|no|number)?"
)
_REMARKS = re.compile(r"(remark|note|comment|description)s?|file(name)?")
_LIKE_LABELS = ("labels", "class", "target", "category", "outcome")


@dataclass(frozen=True)
class TableColumns:
    """Columns are counted from 0."""

    #: The columns of each input, and the full shape that they give it.
    features: dict[str, list[int]]
    shapes: dict[str, ArrayShape]
    label: int | None
    #: The columns with no heading and no cell in the head of the table.
    blank: list[int]
    #: What the user should be told about the choice.
    notes: list[str]


def row_size(spec: InputSpec) -> int | None:
    """How many features a row gives an input; None if the table's width settles that."""
    shape = settled(spec.shape)
    if shape is None or spec.shape == (None,):
        return None
    return math.prod(shape[1:] if len(shape) > 1 and not isinstance(spec, StepSpec) else shape)


def choose_columns(layout: TableLayout, specs: Sequence[InputSpec], path: Path) -> TableColumns:
    keys = [heading_key(heading) for heading in layout.headings] or [""] * layout.width
    labels = [column for column, key in enumerate(keys) if key == LABEL]
    if len(labels) > 1:
        raise HptqError(
            f"{path}: columns {labels[0] + 1} and {labels[1] + 1} are both headed `label`. "
            "Remove one."
        )
    blank = [c for c, key in enumerate(keys) if not key and not any(_cells(layout, c))]
    columns = [c for c in range(layout.width) if c not in labels and c not in blank]
    while columns and _is_index(layout, columns[0]):
        columns.pop(0)
    columns = [c for c in columns if not _describes_rows(layout, c)]
    if len(specs) > 1:
        features, notes = _by_heading(layout, columns, specs, path)
    else:
        kept, notes = _without_counters(layout, columns, row_size(specs[0]))
        features = {specs[0].name: kept}
    shapes = {spec.name: _shape(layout, features[spec.name], spec, path) for spec in specs}
    return TableColumns(features, shapes, labels[0] if labels else None, blank, notes)


def column_name(layout: TableLayout, column: int) -> str:
    heading = layout.headings[column] if layout.headings else ""
    return f"column {column + 1}" + (f" ({heading[:40]!r})" if heading else "")


def _cells(layout: TableLayout, column: int) -> list[str]:
    return [cells[column] for cells in layout.examples]


def _key(layout: TableLayout, column: int) -> str:
    return heading_key(layout.headings[column]) if layout.headings else ""


def _is_index(layout: TableLayout, column: int) -> bool:
    """pandas leaves its index unnamed, and calls it `Unnamed: 0` once it has read it back."""
    if not layout.headings:
        return False
    return layout.headings[column] in ("", "#") or _key(layout, column).startswith("unnamed")


def _describes_rows(layout: TableLayout, column: int) -> bool:
    """Whether a column holds dates or remarks, which no model could take as they are."""
    cells, key = list(filter(None, _cells(layout, column))), _key(layout, column)
    if any(map(is_numeric, cells)):
        return False
    is_dated = sum(bool(DATE_OR_TIME.match(cell)) for cell in cells) * 2 > len(cells)
    return is_dated or bool(_REMARKS.fullmatch(key) or _COUNTER.fullmatch(key))


def _rises(layout: TableLayout, column: int) -> bool:
    try:
        values = [float(cell.replace(",", ".")) for cell in _cells(layout, column)]
    except ValueError:
        return False
    return values == sorted(values) and len(set(values)) > (len(values) > 1)


def _without_counters(
    layout: TableLayout, columns: list[int], wanted: int | None
) -> tuple[list[int], list[str]]:
    """Leave out rising times and row numbers, if the input takes exactly the other columns.

    A time may be a feature, though, and the column too many may be labels under another heading.
    """
    counters = [c for c in columns if _COUNTER.fullmatch(_key(layout, c)) and _rises(layout, c)]
    if not counters:
        return columns, []
    named = " and ".join(column_name(layout, column) for column in counters)
    others = [column for column in columns if column not in counters]
    if len(others) == wanted and not any(_key(layout, c) in _LIKE_LABELS for c in others):
        return others, [f"left out {named}, as a time or a row number that is no feature."]
    return columns, [f"{named} is read as a feature, but looks like a time or a row number."]


def _by_heading(
    layout: TableLayout, columns: list[int], specs: Sequence[InputSpec], path: Path
) -> tuple[dict[str, list[int]], list[str]]:
    """Give each of several inputs the column of its name, or the columns `name_0`, `name_1`..."""
    headings = {c: layout.headings[c] for c in columns} if layout.headings else {}
    features = {}
    for spec in specs:
        others = {other.name for other in specs if other is not spec}
        free = {column: text for column, text in headings.items() if text not in others}
        features[spec.name] = _named(free, spec.name)
        if not features[spec.name]:
            raise HptqError(
                f"{path} has no column headed {spec.name!r}, and the model has {len(specs)} "
                "inputs. Head each column with its input's name, as `name` or `name_0`, `name_1` "
                "and so on. " + (suggestion(spec.name, headings.values()) if headings else "")
            )
    used = [column for own in features.values() for column in own]
    if twice := [column for column in set(used) if used.count(column) > 1]:
        raise HptqError(
            f"{path}: {column_name(layout, twice[0])} could belong to two inputs. "
            "Spell each heading exactly as its input's name."
        )
    unused = ", ".join(column_name(layout, c) for c in columns if c not in used)
    return features, [f"left out what names no input: {unused}."] if unused else []


def _named(headings: dict[int, str], name: str) -> list[int]:
    key = heading_key(name)
    exact = [column for column, text in headings.items() if text == name]
    loose = [column for column, text in headings.items() if heading_key(text) == key]
    numbered = sorted(
        (int(found[2]), column)
        for column, text in headings.items()
        if (found := re.fullmatch(r"(.*?)(\d{1,9})\]?", text)) and heading_key(found[1]) == key
    )
    return exact or loose or [column for _, column in numbered]


def _shape(layout: TableLayout, columns: list[int], spec: InputSpec, path: Path) -> ArrayShape:
    """The input's full shape, if these columns fill it or one item of its batch."""
    count, wanted, shape = len(columns), row_size(spec), settled(spec.shape)
    if shape is not None and wanted is not None:
        if count in (wanted, math.prod(shape)):
            return shape
    else:
        batch = (spec.shape[0] or 1,) if len(spec.shape) > 1 else ()
        item = spec.shape[len(batch) :]
        if [size for size in item if size != 1] != [None]:
            raise HptqError(
                f"{path}: a row has no shape, and {spec} leaves it open. Give --input-shapes."
            )
        if isinstance(spec, StepSpec) and batch > (1,):
            raise HptqError(f"{path}: {spec} leaves a step's size open. Give --input-shapes.")
        if count:
            return (*batch, *(size or count for size in item))
    raise HptqError(
        f"{path} has {count} column{'s' * (count != 1)} of features{_span(layout, columns)}, and "
        f"{spec} takes {wanted or 'at least 1'}. {_advice(layout, columns, wanted or 1)}"
    )


def _span(layout: TableLayout, columns: list[int]) -> str:
    if not layout.headings or len(columns) < 2:
        return ""
    return f", {layout.headings[columns[0]][:40]!r} to {layout.headings[columns[-1]][:40]!r}"


def _advice(layout: TableLayout, columns: list[int], wanted: int) -> str:
    if len(columns) < wanted:
        return "Each row must hold one whole sample. Add the missing columns, or give arrays."
    fix = "Remove the columns that are no features, and head a column of labels `label`."
    for column in columns:
        cells = _cells(layout, column)
        if not any(is_numeric(cell) or MISSING.fullmatch(cell) for cell in cells):
            return f"There are no numbers in {column_name(layout, column)}. {fix}"
        if _key(layout, column) in _LIKE_LABELS:
            return f"Perhaps {column_name(layout, column)} holds labels. {fix}"
    if len(layout.examples) > 2 and _rises(layout, columns[0]):
        return f"Perhaps {column_name(layout, columns[0])} is a time or a row number. {fix}"
    return fix
