"""Pipeline text: `first,second{option=value other="two words"},third`."""

import json
import re
from collections.abc import Mapping
from dataclasses import replace

from .. import plugins
from ..errors import HptqError
from .base import Pass, find_option, parse_value

_NAME = re.compile(r"\s*([\w.-]+)\s*")
# A comma belongs to a value unless another `option=` follows it.
_OPTION = re.compile(
    r'([\w-]+)(?:\s*=\s*("(?:[^"\\]|\\.)*"|(?:[^\s{}",]|,(?![\s}]|[\w-]+=))+))?[\s,]*'
)
_SPACE = re.compile(r"\s*")


def find_pass(name: str) -> type[Pass]:
    return plugins.find("hptq_passes", name, "pass")


def configured(step: Pass, options: Mapping[str, str]) -> Pass:
    """A pass with some options changed, from their text."""
    kind = type(step)
    values = {
        find_option(kind, key).field: parse_value(kind, key, text) for key, text in options.items()
    }
    return replace(step, **values)


def parse_pipeline(text: str) -> list[Pass]:
    """The passes that the text names. An option without a value is true."""
    passes, at = [], 0
    while text[at:].strip():
        name = _NAME.match(text, at)
        if not name:
            raise _syntax_error(text, at, "the name of a pass")
        options: dict[str, str] = {}
        at = (
            _read_options(text, name.end() + 1, options)
            if text.startswith("{", name.end())
            else name.end()
        )
        if at < len(text) and text[at] != ",":
            raise _syntax_error(text, at, "a comma between passes, or options in {braces}")
        passes.append(configured(find_pass(name[1])(), options))
        at += 1
    return passes


def _read_options(text: str, at: int, options: dict[str, str]) -> int:
    """Fill in `options` up to the closing brace, and return where the text goes on."""
    at = _skip_space(text, at)
    while not text.startswith("}", at):
        option = _OPTION.match(text, at)
        if not option:
            raise _syntax_error(text, at, "option=value, or a closing brace")
        if option[1] in options:
            raise _syntax_error(text, at, f"{option[1]!r} only once")
        value = option[2] or "true"
        try:
            options[option[1]] = json.loads(value) if value.startswith('"') else value
        except ValueError:
            raise _syntax_error(text, option.start(2), "a JSON string") from None
        at = option.end()
    return _skip_space(text, at + 1)


def _skip_space(text: str, at: int) -> int:
    space = _SPACE.match(text, at)
    return space.end() if space else at


def _syntax_error(text: str, at: int, expected: str) -> HptqError:
    found = repr(text[at : at + 20]) if at < len(text) else "the end"
    return HptqError(f"Pipeline text, character {at + 1}: expected {expected}, but found {found}.")
