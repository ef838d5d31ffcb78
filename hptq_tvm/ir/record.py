"""The base of everything that the IR holds, and its translation to plain data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any, ClassVar, dataclass_transform

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, int, int]

_KIND, _ARRAY = "@", "@array"


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
class Record:
    """A frozen, keyword-only dataclass. Change one with `dataclasses.replace`.

    The names of the classes and of their fields are the stored format: add fields with defaults,
    and rename nothing. Arrays are shared between graphs, so never write into one.
    """

    _classes: ClassVar[dict[str, type[Record]]] = {}

    def __init_subclass__(cls, eq: bool = False) -> None:
        dataclass(frozen=True, kw_only=True, eq=eq)(cls)
        Record._classes.setdefault(cls.__name__, cls)


def field_values(record: Record) -> dict[str, Any]:
    """The fields that differ from their defaults."""
    values = {}
    for field in fields(record):  # type: ignore[arg-type]
        value = getattr(record, field.name)
        plain = value is None or isinstance(value, int | float | str | tuple)
        if value is field.default or (
            plain and field.default is not MISSING and value == field.default
        ):
            continue
        values[field.name] = value
    return values


def encode(value: Any, store: Callable[[Array], int]) -> Any:
    """Turn records into dicts, lists and scalars; `store` takes each array and numbers it."""
    if isinstance(value, Record):
        return {_KIND: type(value).__name__, **encode(field_values(value), store)}
    if isinstance(value, np.ndarray):
        return {_ARRAY: store(value)}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Mapping):
        return {key: encode(item, store) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [encode(item, store) for item in value]
    return value


def decode(data: Any, load: Callable[[int], Array]) -> Any:
    """Undo `encode`. It builds nothing but records, so the data cannot run code."""
    if isinstance(data, list):
        return tuple(decode(item, load) for item in data)
    if not isinstance(data, dict):
        return data
    if _ARRAY in data:
        return load(data[_ARRAY])
    values = {key: decode(item, load) for key, item in data.items() if key != _KIND}
    return Record._classes[data[_KIND]](**values) if _KIND in data else values
