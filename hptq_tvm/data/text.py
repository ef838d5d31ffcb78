"""Text and TOML files, as editors and spreadsheets on any system save them."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import HptqError

MAX_TEXT_BYTES = 2**28  # a file is read whole into memory, and may be a large COCO file
_BLOCK_BYTES = 2**20
_LINE_END = re.compile(r"\r+\n|\r")
_PADDING = "\0\x1a"  # some tools pad, and DOS marks the end

_TOML_HINTS = (
    ("[\u2018\u2019\u201c\u201d\u201e]", "Use straight quotes, not curly ones."),
    ("[\u00a0\u200b\u202f\u3000]", "Retype the spaces: one of them is not a plain space."),
    (r'"[^"]*\\', "Write a path with / or in 'single quotes'."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*-?\d+,\d", "Write a decimal point, and a list in [brackets]."),
    (r"=\s*(?!true|false)[A-Za-z]", 'Put text in "quotes".'),
)


def read_text(path: str | os.PathLike[str]) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with any line ending, as text whose lines end in "\\n"."""
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise HptqError(f"{path} cannot be read: {error.strerror}.") from None
    if len(data) > MAX_TEXT_BYTES:
        raise HptqError(f"{path} is past the limit of {MAX_TEXT_BYTES >> 20} MiB for a text file.")
    _refuse_workbook(data, path)
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding).count("\n") + 1
        raise HptqError(
            f"{path}, line {line}: byte {data[error.start]:#04x} is not {encoding.upper()}, and "
            "the file does not say which encoding it has. Save it as UTF-8."
        ) from None
    text = text.lstrip("\ufeff").rstrip(_PADDING)
    _refuse_binary(text, path)
    return _LINE_END.sub("\n", text)


def read_lines(path: Path) -> Iterator[str]:
    """The lines of a file of any size, in the encodings of `read_text`.

    A byte of a legacy code page becomes U+FFFD, since digits are the same in all of them.
    """
    rest = ""
    for block in _decoded_blocks(path):
        text = rest + block.replace("\ufeff", "")  # files that were joined keep their marks
        ended = text.rstrip("\r" + _PADDING)  # a line feed may follow in the next block
        _refuse_binary(ended, path)
        *lines, last = _LINE_END.sub("\n", ended).split("\n")
        yield from lines
        rest = last + text[len(ended) :]
        if len(rest) > MAX_TEXT_BYTES:
            raise HptqError(f"{path} has a line past the limit of {MAX_TEXT_BYTES >> 20} MiB.")
    yield rest.rstrip("\r" + _PADDING)


def _decoded_blocks(path: Path) -> Iterator[str]:
    try:
        with path.open("rb") as file:
            data = file.read(_BLOCK_BYTES)
            _refuse_workbook(data, path)
            decoder = codecs.getincrementaldecoder(_encoding(data))("replace")
            while data:
                yield decoder.decode(data)
                data = file.read(_BLOCK_BYTES)
            yield decoder.decode(b"", final=True)
    except OSError as error:
        raise HptqError(f"{path} cannot be read: {error.strerror}.") from None


def _refuse_workbook(data: bytes, path: str | os.PathLike[str]) -> None:
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):  # a zip such as .xlsx, or an .xls
        raise HptqError(f"{path} is a workbook or an archive, not text. Save it as CSV or text.")


def _refuse_binary(text: str, path: str | os.PathLike[str]) -> None:
    if "\0" in text:
        raise HptqError(f"{path} is not a text file. Save it as UTF-8 text.")


def _encoding(data: bytes) -> str:
    # The byte order mark of UTF-32-LE begins with that of UTF-16-LE, so it is tried first.
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    # With no mark, UTF-16 shows in the zero byte of each ASCII character among the first 128.
    even, odd = data[0:256:2], data[1:256:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Parse a TOML file. An error names the line and shows it."""
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise HptqError(f"{path} is nested too deeply to be read. Flatten it.") from None
    except ValueError as error:
        lines = text.rstrip("\n").split("\n")
        place = re.search(r"at line (\d+)", str(error))
        number = min(int(place[1]), len(lines)) if place else len(lines)
        line = lines[number - 1].strip()
        reason = str(error).partition(" (at ")[0]
        hints = (hint for pattern, hint in _TOML_HINTS if re.search(pattern, line))
        raise HptqError(
            f"{path}, line {number}: {reason} in `{line[:80]}`. "
            + next(hints, "Correct the line: the file must be TOML.")
        ) from None


def line_of_key(path: str | os.PathLike[str], *keys: str | int) -> int | None:
    """The line of a TOML file that sets `document[keys[0]][keys[1]]...`, if any does.

    It parses ever longer beginnings of the file, which is exact but slow: use it for messages.
    """
    lines = read_text(path).split("\n")
    statement_start = 1
    for count in range(1, len(lines) + 1):
        try:
            value: Any = tomllib.loads("\n".join(lines[:count]))
            for key in keys:
                value = value[key]
            return statement_start
        except tomllib.TOMLDecodeError:
            continue  # the lines end inside a value of several lines
        except (LookupError, TypeError):  # the key is not set yet
            statement_start = count + 1
    return None


def printable(text: str) -> str:
    """Escape the control characters in text from outside, which a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)
