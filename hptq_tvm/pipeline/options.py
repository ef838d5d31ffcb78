"""A pass's options, read from its dataclass fields, and their values as text."""

import json
import math
import re
from dataclasses import dataclass, fields
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from ..errors import HptqError, suggestion

_TRUTH = {"true": True, "false": False, "1": True, "0": False}
_EXPECTED = {bool: "true or false", int: "a whole number", float: "a number"}


@dataclass(frozen=True)
class Option:
    field: str
    kind: type
    default: object
    optional: bool
    choices: tuple[object, ...]


@cache
def options_of(pass_class: type) -> dict[str, Option]:
    """The options by the names that users write, which have dashes for underscores."""
    hints, options = get_type_hints(pass_class), {}
    for field in fields(pass_class):
        hint = hints[field.name]
        members = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
        kind = next(member for member in members if member is not NoneType)
        choices = get_args(kind) if get_origin(kind) is Literal else ()
        kind = type(choices[0]) if choices else kind
        option = Option(field.name, kind, field.default, NoneType in members, choices)
        options[field.name.replace("_", "-")] = option
    return options


def find_option(pass_class: Any, name: str) -> Option:
    options = options_of(pass_class)
    if option := options.get(name.replace("_", "-")):
        return option
    raise HptqError(f"Pass {pass_class.name!r} has no option {name!r}. {suggestion(name, options)}")


def parse_value(pass_class: Any, name: str, text: str) -> Any:
    option = find_option(pass_class, name)
    if option.optional and text == "none":
        return None
    problem = f"{pass_class.name}.{name} cannot be {text!r}"
    try:
        value = _TRUTH[text.lower()] if option.kind is bool else option.kind(text)
        if isinstance(value, float) and math.isnan(value):
            raise ValueError
    except (KeyError, ValueError):
        raise HptqError(f"{problem}: it takes {_EXPECTED.get(option.kind, 'text')}.") from None
    if option.choices and value not in option.choices:
        raise HptqError(f"{problem}. {suggestion(text, map(str, option.choices))}")
    return value


def format_value(value: object) -> str:
    """The text that `parse_value` reads back, in quotes where pipeline text needs them."""
    if isinstance(value, bool) or value is None:
        return str(value).lower()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    text = str(value)
    return text if re.fullmatch(r'[^\s{}"]+', text) else json.dumps(text)
