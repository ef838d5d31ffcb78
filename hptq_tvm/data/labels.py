"""One label for each sample, from class folders, arrays or tables."""

import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import HptqError, warn
from .arrays import LazyArray, from_memory, open_arrays
from .classes import Classes, are_output_numbers, number_folders, number_in_order
from .folders import ARRAY_SUFFIXES, LABEL_NAMES, entries
from .label_table import LabelEntry, class_number, is_number, parse_labels
from .samples import Samples, parts_of
from .spool import Part
from .text import read_text

MAX_LABEL_VALUES = 2**31  # labels are read whole into memory, and masks have a value a pixel
_LABEL_FILES = ("labels.csv", "labels.tsv", "labels.txt", "labels.npy", "labels.npz")


def find_labels(samples: Samples, classes: Classes | None = None) -> Path | None:
    """The labels kept with the samples: a file, a column, class folders, or a key of an .npz."""
    path, parts = samples.path, parts_of(samples)
    if path is None:
        return None
    has_column = any(part.labels for part in parts)
    if path.is_dir():
        classes = classes or Classes()
        # A lone subfolder, such as images/, is a class only if the user has named the classes.
        folders = set(_top_folders([p.file for p in parts] or samples.whole().files, path))
        in_class_folders = len(folders) > (0 if classes.names else 1)
        return _labels_file(path, classes) or (path if has_column or in_class_folders else None)
    if path.suffix.lower() != ".npz":
        return path if has_column else None
    with open_arrays(path) as arrays:
        keys = [key for key in arrays if key not in samples.shapes]
        has_labels = len(arrays) > 1 and any(key.lower() in LABEL_NAMES for key in keys)
    return path if has_labels else None


def load_labels(source: Any, samples: Samples, *, classes: Classes | None = None) -> np.ndarray:
    """Return an array whose first axis follows `samples`.

    `source` is an array, an .npy, an .npz, a CSV or text file, or the samples' folder. Where a
    model takes a fixed batch above 1, the second axis counts the batch. `classes` gives names
    their numbers; without it they are numbered in sorted order.
    """
    classes = classes or Classes()
    if not isinstance(source, str | os.PathLike):
        return _align(_from_memory(source, classes), samples, "The labels")
    path, parts = Path(source), parts_of(samples)
    if path.is_dir() and (file := _labels_file(path, classes)):
        return load_labels(file, samples, classes=classes)
    if any(part.labels for part in parts) and _holds_all(path, parts):
        return _align(_from_column(parts, path, classes), samples, str(path))
    if path.is_dir():
        return _from_class_folders(path, samples, classes)
    if path.suffix.lower() in ARRAY_SUFFIXES:
        with open_arrays(path) as arrays:
            return _align(_read(_labels_array(arrays, samples, path), classes), samples, str(path))
    table = parse_labels(read_text(path), str(path))
    places: dict[str, str] = {}
    for entry in table:
        places.setdefault(entry.label, f"{path}, line {entry.line}")
    numbers = _number_labels(places, path, classes)
    if _names_files(table, parts):
        return _spread(_by_file(table, numbers, [p.file for p in parts], path), samples, path)
    if samples.files and table[0].file is not None:
        return _by_file(table, numbers, samples.files, path)
    return _align(np.array([numbers[entry.label] for entry in table]), samples, str(path))


def _names_files(table: Sequence[LabelEntry], parts: Sequence[Part]) -> bool:
    """Whether labels go by file. In a table with a row a sample, `id` may name rows instead."""
    if not parts or table[0].file is None:
        return False
    rows = sum(part.count for part in parts)
    return len(table) != rows or len(parts) == rows or len({e.file for e in table}) == len(parts)


def _holds_all(path: Path, parts: Sequence[Part]) -> bool:
    """Whether `path` is the samples' own table, or a folder that holds all their tables."""
    real = path.resolve()
    return all(any(p.resolve() == real for p in (part.file, *part.file.parents)) for part in parts)


def _from_column(parts: Sequence[Part], path: Path, classes: Classes) -> np.ndarray:
    """The labels in the `label` column of the samples' own tables."""
    places: dict[str, str] = {}
    for part in parts:
        if not part.labels:
            raise HptqError(
                f"{part.file} has no labels, and other tables have. Give it a column `label`."
            )
        for label, line in part.label_lines.items():
            place = places.setdefault(label, f"{part.file}, line {line}")
            if not label or label.lower() == "nan":
                raise HptqError(f"{place} has no label. Add one, or remove the row.")
            if "\ufffd" in label:
                raise HptqError(
                    f"{place}: the label {label!r} is not UTF-8, and the file does not say which "
                    "encoding it has. Save it as UTF-8."
                )
    # Where every label is like 1.000, the column was written with three decimals.
    end = -4 if all(re.fullmatch(r"\d+[.,]000", label) for label in places) else None
    places = {label[:end]: place for label, place in places.items()}
    numbers = _quantities(places) or _number_labels(places, path, classes)
    return np.array([numbers[label[:end]] for part in parts for label in part.labels])


def _quantities(labels: Collection[str]) -> Mapping[str, float] | None:
    """The values of labels that have fractions, as a regression's do; None for classes."""
    try:
        values = {label: float(label.replace(",", ".")) for label in labels}
    except ValueError:
        return None
    if any(0 < value % 1 < 1 for value in values.values()):
        return values
    return None


def _spread(labels: Sequence[int] | np.ndarray, samples: Samples, source: Path) -> np.ndarray:
    """Give each row or window the label of its file."""
    counts = [part.count for part in parts_of(samples)]
    return _align(np.repeat(labels, counts), samples, str(source))


def _number_labels(places: Mapping[str, str], path: Path, classes: Classes) -> dict[str, int]:
    """The output that each label stands for. `places` says where each is first written."""
    if classes.names and not all(map(is_number, places)):
        return {label: classes.number(label, place) for label, place in places.items()}
    if any(map(is_number, places)):
        numbers = {label: class_number(label, place) for label, place in places.items()}
        if are_output_numbers(classes):
            return numbers
        return {label: classes.number(str(n), places[label]) for label, n in numbers.items()}
    names = sorted({label.casefold() for label in places})
    numbers = number_in_order(names, classes, f"{path} names {len(names)} classes")
    warn(
        f"{path} names its {len(names)} classes, so they are numbered in sorted order, from "
        f"{names[0]!r} as 0. If the model numbers them otherwise, give --classes."
    )
    return {label: numbers[label.casefold()] for label in places}


def _from_memory(labels: Any, classes: Classes) -> np.ndarray:
    is_list = isinstance(labels, list | tuple) or getattr(labels, "ndim", None) == 1
    if classes.names and is_list and all(isinstance(label, str) for label in labels):
        return np.array([classes.number(str(n), f"Label {i}") for i, n in enumerate(labels)])
    return _read(from_memory(labels, "The labels"), classes)


def _labels_file(folder: Path, classes: Classes) -> Path | None:
    """The folder's file of labels. A list of classes is often called labels.txt too."""
    listing = classes.path and classes.path.resolve()
    found = {e.name.lower(): e for e in entries(folder) if not listing or e.resolve() != listing}
    return next((found[name] for name in _LABEL_FILES if name in found), None)


def _labels_array(arrays: Mapping[str, LazyArray], samples: Samples, path: Path) -> LazyArray:
    keys = [key for key in arrays if key not in samples.shapes] or list(arrays)
    keys = [key for key in keys if key.lower() in LABEL_NAMES] or keys
    if len(keys) > 1:
        raise HptqError(
            f"{path}: any of {', '.join(map(repr, keys))} could be the labels. "
            "Save them under the key 'labels'."
        )
    return arrays[keys[0]]


def _read(array: LazyArray, classes: Classes) -> np.ndarray:
    array.require_numbers()
    if classes.names:
        warn(f"{array.where}: an array's labels count the outputs from 0, so --classes is unused.")
    if not array.shape or not 0 < array.size <= MAX_LABEL_VALUES:
        raise HptqError(
            f"{array.where}: an array of shape {list(array.shape)} cannot be the labels. "
            f"Give one label for each sample, and at most {MAX_LABEL_VALUES:,} values."
        )
    return np.concatenate(list(array.blocks())).reshape(array.shape)


def _align(labels: np.ndarray, samples: Samples, where: str) -> np.ndarray:
    """Pair labels with samples by their order."""
    _warn_of_numbered_files(samples.files, where)
    total = len(samples.whole())
    batch = max(next(iter(samples.shapes.values()))[:1], default=1)
    if len(labels) not in (total, len(samples)):
        labels = _one_a_sample(labels, samples, where)
    if len(labels) == total:
        return labels[list(samples.positions)]
    if len(labels) == len(samples):
        return labels
    if batch > 1 and len(labels) // batch == total:
        batches = labels[: total * batch].reshape(total, batch, *labels.shape[1:])
        return batches[list(samples.positions)]
    raise HptqError(
        f"{where}: {len(labels)} labels for {len(samples)} samples. Give one for each, in order."
    )


def _one_a_sample(labels: np.ndarray, samples: Samples, where: str) -> np.ndarray:
    """Labels may be given for each file or sequence, or with the axes (sequences, steps)."""
    parts = parts_of(samples)
    counts = [part.count for part in parts]
    if samples.in_sequences:
        counts = [len(run) for run in samples.whole().sequences()]
    if len(labels) != len(counts):
        return labels
    _warn_of_numbered_files([part.file for part in parts], where)
    if samples.in_sequences and labels.ndim > 1 and set(counts) == {labels.shape[1]}:
        return labels.reshape(-1, *labels.shape[2:])
    return np.repeat(labels, counts, axis=0)


def _warn_of_numbered_files(files: Sequence[Path], where: str) -> None:
    def padded(file: Path) -> Path:
        return Path(re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(file)))

    if sorted(files) != sorted(files, key=padded):
        warn(
            f"{where}: the labels are paired with the files in the order of their paths, where 10 "
            "comes before 2. To be sure, give a table with the columns `file,label`."
        )


def _top_folders(files: Sequence[Path], root: Path) -> list[str]:
    """List the subfolder of `root` that holds each file. It is empty unless all are in one."""
    base = root.absolute()
    if not all(base in file.absolute().parent.parents for file in files):
        return []
    return [file.absolute().relative_to(base).parts[0] for file in files]


def _from_class_folders(root: Path, samples: Samples, classes: Classes) -> np.ndarray:
    parts = parts_of(samples)
    folders = _top_folders([part.file for part in parts] or samples.files, root)
    if not folders:
        raise HptqError(
            f"{root} has no labels.csv, and the samples are not each in a class folder within it. "
            "Give a file of labels."
        )
    names = [entry.name for entry in entries(root) if entry.is_dir()]
    numbers = number_folders(folders, root, names, classes)
    return _spread(numbers, samples, root) if parts else np.array(numbers)


def _path_parts(name: str) -> tuple[str, ...]:
    """Split and normalize a path, since macOS decomposes accents and Windows ignores case."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return tuple(part for part in re.split(r"[/\\]", plain) if part not in ("", "."))


def _by_file(
    table: Sequence[LabelEntry], numbers: Mapping[str, int], files: Sequence[Path], path: Path
) -> np.ndarray:
    by_name = defaultdict(list)
    for entry in table:
        by_name[_path_parts(entry.file or "")[-1:]].append(entry)
    labels = []
    for file in files:
        rows = by_name[_path_parts(file.name)] or by_name[_path_parts(file.stem)]
        if not rows:
            raise HptqError(f"{path} has no row for {file}. Add one, or remove that sample.")
        first, *others = _best_matches(rows, file)
        label = numbers[first.label]
        if other := next((row for row in others if numbers[row.label] != label), None):
            raise HptqError(
                f"{path}, lines {first.line} and {other.line} give {file.name} different labels. "
                "Remove one, or write each file's folder too."
            )
        labels.append(label)
    return np.array(labels)


def _best_matches(rows: Sequence[LabelEntry], file: Path) -> list[LabelEntry]:
    """Among rows that name this file, keep those whose paths best match the end of its path."""
    folders = _path_parts(str(file))[-2::-1]

    def agreement(row: LabelEntry) -> int:
        pairs = zip(_path_parts(row.file or "")[-2::-1], folders, strict=False)
        return [*(own == other for own, other in pairs), False].index(False)

    best = max(map(agreement, rows))
    return [row for row in rows if agreement(row) == best]
