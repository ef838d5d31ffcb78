"""Samples from CSV and TSV files, which have a row a sample and a column a feature."""

import itertools
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ..errors import HptqError, warn
from .label_table import TableRow, clean_cell, heading_key
from .shapes import InputSpec
from .spool import Part, Spool
from .table_columns import TableColumns, choose_columns, column_name, row_size
from .table_header import TableLayout, find_layout
from .table_numbers import NumberReader
from .table_rows import TableText, filled_length, split_table

_BLOCK_CELLS = 2**16  # about 4 MiB of Python strings
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)


def read_tables(files: Sequence[Path], specs: Sequence[InputSpec], where: str) -> dict[str, Spool]:
    """Each input's samples. For a model with state, each file is a sequence."""
    spools = {spec.name: Spool(spec) for spec in specs}
    sizes = [row_size(spec) for spec in specs]
    features = None if None in sizes else sum(filter(None, sizes))
    names = [heading_key(spec.name) for spec in specs]
    notes: dict[str, str] = {}  # a note that holds for many files is given for the first
    first_named: tuple[Path, list[str]] | None = None
    for file in files:
        text = split_table(file, features)
        layout = find_layout(text, features, names)
        columns = choose_columns(layout, specs, file)
        if len(specs) == 1 and layout.headings and layout.width > 1:
            headings = [layout.headings[column] for column in columns.features[specs[0].name]]
            first_named = first_named or (file, headings)
            _check_same_order(*first_named, file, headings)
        _read_rows(text, layout, columns, spools)
        for note in columns.notes:
            notes.setdefault(note, f"{file}: {note}")
        if layout.doubt:
            notes.setdefault("header", layout.doubt)
        if text.commas_are_guessed:
            note = "the model takes one feature, so the commas are read as decimal marks."
            notes.setdefault(note, f"{file}: {note}")
    for spool in spools.values():
        spool.finish(where)
    for note in notes.values():
        warn(note)
    return spools


def _check_same_order(first: Path, expected: list[str], file: Path, headings: list[str]) -> None:
    """Features go by position, so a heading that moves from file to file is a mistake."""
    keys = [heading_key(heading) for heading in expected]
    for index, (wanted, heading) in enumerate(zip(keys, headings, strict=False)):
        if heading_key(heading) != wanted and heading_key(heading) in keys:
            raise HptqError(
                f"{file} has the column {heading!r} where {first.name} has {expected[index]!r}. "
                "Put the columns of every table in the order that the model takes."
            )


def _read_rows(
    text: TableText, layout: TableLayout, columns: TableColumns, spools: Mapping[str, Spool]
) -> None:
    order = [column for own in columns.features.values() for column in own]
    reader, rows = NumberReader(text.delimiter), _sample_rows(text, layout, columns)
    labels: list[str] = []
    label_lines: dict[str, int] = {}
    count = 0

    def place(index: int) -> str:
        row, column = divmod(index, len(order))
        return f"{text.path}, line {block[row][0]}, {column_name(layout, order[column])}"

    while block := list(itertools.islice(rows, max(_BLOCK_CELLS // layout.width, 1))):
        values = reader.read([cells[c] for _, cells in block for c in order], len(order), place)
        for name, own in columns.features.items():
            spools[name].extend(values[:, : len(own)], columns.shapes[name], str(text.path))
            values = values[:, len(own) :]
        if columns.label is not None:
            for line, cells in block:
                labels.append(sys.intern(clean_cell(cells[columns.label])))
                label_lines.setdefault(labels[-1], line)
        count += len(block)
    for spool in spools.values():
        spool.end_part(Part(text.path, count, labels if any(labels) else (), label_lines))


def _sample_rows(text: TableText, layout: TableLayout, columns: TableColumns) -> Iterator[TableRow]:
    """The rows below the header, each of which is checked to have the table's columns."""
    # Files that were joined end to end repeat their header.
    above = [cells for line, cells in text.head if line < layout.first_line]
    used = {columns.label, *itertools.chain(*columns.features.values())}
    unused = [column for column in range(layout.width) if column not in used]
    for line, cells in itertools.chain(text.head, text.rest):
        if line < layout.first_line or cells in above:
            continue
        length = filled_length(cells)
        if length > layout.width or (length < layout.width and len(cells) != layout.usual_cells):
            raise HptqError(
                f"{text.path}, line {line} has {length} column{'s' * (length != 1)}, and the "
                f"other rows have {layout.width}. Correct the row, or remove it."
            )
        for column in unused:
            if cells[column] and (column in columns.blank or _SUMMARY.fullmatch(cells[column])):
                raise HptqError(
                    f"{text.path}, line {line}, {column_name(layout, column)}: "
                    f"{cells[column][:40]!r} is no part of a sample. Remove it, or its row."
                )
        yield line, cells
