"""The base of everything that the IR holds, and its translation to and from plain data."""

from __future__ import annotations

import typing
from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, cast, get_args, get_origin

import numpy as np
from numpy.typing import NDArray

from ..errors import suggestion

Array = NDArray[Any]
Shape = tuple[int, int, int]

#: In plain data, the key that names a node's operator.
OPERATOR = "@"


@typing.dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
class Record:
    """A frozen, keyword-only dataclass. Change one with `dataclasses.replace`.

    The names of the fields are the stored format: add fields with defaults, and rename nothing.
    Arrays are shared between graphs, so never write into one.
    """

    def __init_subclass__(cls, eq: bool = False) -> None:
        dataclass(frozen=True, kw_only=True, eq=eq)(cls)

    @classmethod
    def _class_for(cls, data: Mapping[str, Any]) -> type[Record]:
        """The class that stored data stand for, in a field that is annotated with this one."""
        return cls


def field_values(record: Record) -> dict[str, Any]:
    """The fields that differ from their defaults."""
    values, kind = {}, cast(Any, type(record))
    for name, default in _defaults(kind).items():
        value = getattr(record, name)
        comparable = default is not MISSING and isinstance(value, int | float | str | tuple)
        if value is not default and not (comparable and value == default):
            values[name] = value
    return values


@cache
def _defaults(kind: Any) -> dict[str, Any]:
    return {field.name: field.default for field in fields(kind)}


@cache
def _annotations(kind: Any) -> dict[str, Any]:
    hints = typing.get_type_hints(kind, localns={"Array": Array, "Shape": Shape})
    return {name: hints[name] for name in _defaults(kind)}


def to_plain(value: Any) -> Any:
    """Turn records into dicts, and tuples into lists. Scalars and arrays stay as they are."""
    if isinstance(value, Record):
        data = {name: to_plain(item) for name, item in field_values(value).items()}
        return {OPERATOR: value.full_name, **data} if hasattr(value, "full_name") else data
    if isinstance(value, tuple | list):
        return [to_plain(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    return {k: to_plain(v) for k, v in value.items()} if isinstance(value, Mapping) else value


def from_plain(data: Any, kind: Any, strict: bool = False, name: str = "it") -> Any:
    """Undo `to_plain`, led by the annotation `kind`. It builds only records, so data run no code.

    A wrong field raises TypeError or ValueError, and with `strict` so does a wrong value.
    """
    if strict and not any(_fits(data, option) for option in _options(kind)):
        raise ValueError(f"{name} cannot be {'an array' if hasattr(data, 'dtype') else repr(data)}")
    if not isinstance(data, dict | list):
        return data
    kind = next((option for option in _options(kind) if _fits(data, option)), Any)
    first, *others = get_args(kind) or (Any, ...)
    if isinstance(data, list):
        kinds = [first, *others] if len(others) + 1 == len(data) and ... not in others else []
        pairs = zip(data, kinds or [first] * len(data), strict=True)
        return tuple(from_plain(item, own, strict, name) for item, own in pairs)
    if not _is_record(kind):
        return {key: from_plain(item, (*others, Any)[0], strict, key) for key, item in data.items()}
    kind = kind._class_for(data)
    known = _annotations(kind)
    if unknown := data.keys() - known.keys() - {OPERATOR}:
        wrong = min(unknown)
        raise ValueError(f"{name} has no field {wrong!r}. {suggestion(wrong, known)}")
    return kind(**{k: from_plain(v, known[k], strict, k) for k, v in data.items() if k in known})


def _options(kind: Any) -> tuple[Any, ...]:
    return get_args(kind) if get_origin(kind) in (typing.Union, UnionType) else (kind,)


def _is_record(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Record)


def _fits(data: Any, kind: Any) -> bool:
    origin, arguments = get_origin(kind), get_args(kind)
    if _is_record(kind) or origin in (Mapping, dict):
        return isinstance(data, dict | Record)
    if origin is tuple:
        return isinstance(data, list) and (... in arguments or len(arguments) == len(data))
    if origin is Literal:
        return isinstance(data, str | int) and data in arguments
    if kind in (NoneType, bool, int, float, str):
        return isinstance(data, {float: int | float, bool: int}.get(kind, kind))
    return isinstance(data, np.ndarray) or kind != Array
