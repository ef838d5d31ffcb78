"""Checks TOML tables against dataclasses, and names the line of whatever is wrong."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, is_dataclass
from decimal import Decimal
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from ..errors import HptqError, suggestion
from .text import line_of_key

#: A count of bytes, which a file may also give as text such as "256K".
Bytes = Annotated[int, "bytes"]

_SIZE_PREFIXES = {"": 1, "k": 2**10, "m": 2**20, "g": 2**30}
_TYPE_NAMES = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text in quotes",
}

KeyPath = tuple[str, ...]


def parse_bytes(text: str) -> int:
    """Read `4096`, `0x1000`, `256K` or `1.5 MiB`. As on data sheets, K is 1024."""
    text = text.strip().lower()
    if re.fullmatch(r"0x[0-9a-f]{1,15}", text):
        count = int(text, 16)
    elif found := re.fullmatch(
        r"([0-9]{1,15}|[0-9]{1,6}\.[0-9]{1,6}(?= ?[kmg])) ?([kmg]?)i?b?", text
    ):
        count = int(Decimal(found[1]) * _SIZE_PREFIXES[found[2]])
    else:
        count = 0
    if count < 1:
        raise HptqError(f"{text!r} is not a size. Give bytes, or a figure such as 256K or 2M.")
    return count


@dataclass(frozen=True)
class Schema:
    """Checks values that came from the TOML file at `path`."""

    path: Path

    def error(self, keys: KeyPath, problem: str) -> HptqError:
        line = line_of_key(self.path, *keys) if self.path.suffix.lower() != ".json" else None
        return HptqError(f"{self.path}{f', line {line}' if line else ''}: {problem}")

    @contextmanager
    def locating(self, *keys: str) -> Iterator[None]:
        """Give an error that is raised inside the file's name and the line of a key."""
        try:
            yield
        except HptqError as error:
            raise self.error(keys, str(error)) from None

    def version(self, table: dict[str, Any], newest: int) -> None:
        """Remove the `version` key from a table, and check it. A file without one is version 1."""
        version = self.value(int, table.pop("version", 1), ("version",))
        if not 1 <= version <= newest:
            problem = f"this hptq reads versions up to {newest}, not {version}. Upgrade hptq."
            raise self.error(("version",), problem)

    def table(self, hints: Mapping[str, Any], table: Any, keys: KeyPath = ()) -> dict[str, Any]:
        """Check each entry against its key's type. Dashes in keys count as underscores."""
        checked = {}
        for key, value in self.value(Mapping[str, Any], table, keys).items():
            name = key.replace("-", "_")
            if name not in hints:
                known = suggestion(key, (hint.replace("_", "-") for hint in hints))
                raise self.error((*keys, key), f"unknown key {'.'.join((*keys, key))!r}. {known}")
            checked[name] = self.value(hints[name], value, (*keys, key))
        return checked

    def value(self, hint: Any, value: Any, keys: KeyPath) -> Any:
        """Check one value. A dataclass comes back as a dict of the keys that were given."""
        origin, members = get_origin(hint), get_args(hint)
        if origin in (Union, UnionType):
            is_none = value is None and NoneType in members
            return None if is_none else self.value(members[0], value, keys)
        if hint is Any:
            return value
        if is_dataclass(hint):
            return self.table(get_type_hints(hint, include_extras=True), value, keys)
        if hint == Bytes:
            try:
                return parse_bytes(str(value))
            except HptqError as error:
                raise self.error(keys, f"{'.'.join(keys)}: {error}") from None
        if origin is tuple and isinstance(value, list | tuple):
            return tuple(self.value(members[0], item, keys) for item in value)
        if origin is Mapping and isinstance(value, dict):
            return {key: self.value(members[1], item, (*keys, key)) for key, item in value.items()}
        if type(value) is hint or (hint is float and type(value) is int):
            return value
        if origin is Literal and value in members:
            return value
        expected = {tuple: "a [list]", Mapping: "a [table]", Literal: f"one of {list(members)}"}
        wanted = _TYPE_NAMES.get(hint) or expected[origin]
        raise self.error(keys, f"{'.'.join(keys)} must be {wanted}, not {value!r}.")
