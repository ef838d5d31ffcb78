"""Which of a model's outputs a class folder or a label stands for."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ..errors import HptqError, suggestion
from .label_table import clean_cell, without_comment
from .text import read_text

ClassSource = str | os.PathLike[str] | Iterable[str]

_GIVE_CLASSES = "Give --classes FILE, with a name a line in the order of the model's outputs."
_WHOLE_NUMBER = re.compile(r"\d{1,9}")
_LINE_NUMBER = re.compile(r"(\d{1,9})[.:)]?[\s,;|]+(?=\S)|(\d{1,9}):")
_SYNSET = re.compile(r"^(n\d{8})\s+")  # ImageNet's lists have `n01440764 tench, Tinca tinca`
_SEPARATORS = r"[\t,;|]"
_HEADING = re.compile(r"(\W*(class(es)?|labels?|category|categories|names?|index|id|synset)_?)+\W*")


class ClassMismatch(HptqError):
    """The labels' classes are not the model's, so any score would be wrong."""


@dataclass(frozen=True)
class Classes:
    """What is known of a model's classes."""

    #: How many the model tells apart; None where its outputs do not show it.
    count: int | None = None
    #: The lines of `--classes`, in the order of the outputs; empty if it was not given.
    names: tuple[str, ...] = ()
    #: The file that the names are from.
    path: Path | None = None

    def number(self, name: str, where: str) -> int:
        """The output that `names` gives this name, which `where` holds."""
        exact, *loose = self._indexes
        matches = (exact.get(clean_cell(name)), *(index.get(_key(name)) for index in loose))
        found = next(filter(None, matches), None)
        source = self.path or "the list of classes"
        if found is None:
            raise ClassMismatch(
                f"{where}: {name!r} is not a class of {source}. {suggestion(name, self.names)} "
                "Use the names that --classes lists."
            )
        if len(found) > 1:
            first, second, *_ = sorted(found)
            raise ClassMismatch(
                f"{where}: {source} gives the name {name!r} to outputs {first} and {second}. "
                "Give each class a name of its own in --classes."
            )
        return min(found)

    @cached_property
    def _indexes(self) -> tuple[dict[str, set[int]], ...]:
        """The outputs by their exact line, by their line loosely, and by each part of it.

        A name may repeat until a label uses it, since ImageNet has two classes called crane.
        """
        exact, loose, by_part = defaultdict(set), defaultdict(set), defaultdict(set)
        for number, (line, parts) in enumerate(zip(self.names, _parts(self.names), strict=True)):
            exact[line].add(number)
            loose[_key(line)].add(number)
            for part in parts:
                by_part[_key(part)].add(number)
        return dict(exact), dict(loose), dict(by_part)


def read_classes(source: ClassSource | None, count: int | None) -> Classes:
    """Read the names of a model's `count` classes, from a file of a name a line or from a list."""
    if source is None:
        return Classes(count)
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    if isinstance(source, str | os.PathLike):
        names = _lines(read_text(source), count)
    else:
        names = [clean_cell(str(name)) for name in source]
    if not names or count not in (None, len(names)):
        raise ClassMismatch(
            f"{path or 'The list of classes'} names {len(names)} classes"
            + (f", and the model has {count}" if count else "")
            + f". --classes takes a name a line, one for each output.{_hint(len(names), count)}"
        )
    return Classes(count, tuple(names), path)


def _lines(text: str, count: int | None) -> list[str]:
    lines = (without_comment(line).strip(" \t,;|") for line in text.split("\n"))
    names = list(filter(None, map(_unquoted, lines)))
    if count and _are_numbered(names[-count:], (0,)):  # what stands above line 0 is a title
        return names[-count:]
    # A class may be called "label", so the first line is a heading only if it is one too many.
    if names and len(names) != count and _HEADING.fullmatch(names[0].casefold()):
        return names[1:]
    return names


def _unquoted(line: str) -> str:
    """A line of several quoted cells keeps its quotes, which each of its parts then loses."""
    return line if line.count('"') > 2 else clean_cell(line)


def _are_numbered(lines: Sequence[str], firsts: Sequence[int]) -> bool:
    """Whether the lines begin with numbers that count up from one of `firsts`."""
    numbers = [int(start[1] or start[2]) for start in map(_LINE_NUMBER.match, lines) if start]
    return any(numbers == list(range(first, first + len(lines))) for first in firsts)


def _parts(lines: Sequence[str]) -> list[list[str]]:
    """The other names in each line: its own number, a synset, and synonyms."""
    is_numbered = _are_numbered(lines, (0, 1))
    parts = []
    for line in lines:
        own, rest = ([], line)
        if is_numbered and (start := _LINE_NUMBER.match(line)):
            own, rest = [start[1] or start[2]], line[start.end() :]
        cells = re.split(_SEPARATORS, _SYNSET.sub(r"\1,", rest))
        parts.append([*own, rest, _SYNSET.sub("", rest), *cells])
    return parts


def _key(name: str) -> str:
    """A name without what a folder's name would change: case, `_` for a space, leading zeros."""
    plain = re.sub(r"[\s_]+", " ", clean_cell(name).casefold()).strip()
    return str(int(plain)) if _WHOLE_NUMBER.fullmatch(plain) else plain


def are_output_numbers(classes: Classes) -> bool:
    """Whether a label that is a number counts the outputs. It does unless classes are so named."""
    return not any(_WHOLE_NUMBER.fullmatch(key) for key in classes._indexes[-1])


def number_folders(
    used: Sequence[str], root: Path, all_folders: Sequence[str], classes: Classes
) -> list[int]:
    """The output for each of the `used` class folders, which are among `all_folders` of `root`.

    With no names given, numbered folders are those classes, and others are sorted as torchvision's.
    """
    deciding = used if classes.names else all_folders
    if all(map(_WHOLE_NUMBER.fullmatch, deciding)) and are_output_numbers(classes):
        highest = max(used, key=int)
        if classes.count is not None and int(highest) >= classes.count:
            raise ClassMismatch(
                f"{root} has the class folder {highest}, and the model's classes are 0 to "
                f"{classes.count - 1}. {_GIVE_CLASSES} List the folders' numbers there."
            )
        return [int(folder) for folder in used]
    if classes.names:
        return [classes.number(folder, str(root / folder)) for folder in used]
    numbers = number_in_order(all_folders, classes, f"{root} has {len(all_folders)} class folders")
    return [numbers[folder] for folder in used]


def number_in_order(names: Sequence[str], classes: Classes, finding: str) -> dict[str, int]:
    """Number all of a model's classes. With one missing, each later one would be off by one."""
    if classes.count not in (None, len(names)):
        raise ClassMismatch(
            f"{finding}, and the model has {classes.count} classes, so their sorted order does "
            f"not number them. {_GIVE_CLASSES}{_hint(len(names), classes.count)} "
            "If these are no classes, give --no-labels."
        )
    return {name: number for number, name in enumerate(names)}


def _hint(given: int, count: int | None) -> str:
    if given + 1 == count:
        return " If the model has a class for the background, give that a line too."
    return ""
