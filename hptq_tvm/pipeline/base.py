"""The base class of every pass: its options, and the levels of graph that it needs and gives."""

from __future__ import annotations

import inspect
import json
import math
import re
import typing
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cache
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, get_args, get_origin

from .. import ir, plugins
from ..errors import HptqError, suggestion
from ..ir import Graph, Level

_TRUTH = {"true": True, "false": False, "1": True, "0": False}
_EXPECTED = {bool: "true or false", int: "a whole number", float: "a number"}

if TYPE_CHECKING:
    from tvm.ir import IRModule
    from tvm.ir.transform import Pass as TvmPass

_MEANINGS = {
    Level.STATISTICS: "statistics",
    Level.ACTIVATIONS: "quantized activations",
    Level.WEIGHTS: "quantized weights",
    Level.INTEGER: "an integer graph",
}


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
    hints, options = typing.get_type_hints(pass_class), {}
    for field in fields(pass_class):
        hint = hints[field.name]
        members = get_args(hint) if get_origin(hint) in (typing.Union, UnionType) else (hint,)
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


@dataclass(frozen=True)
class Pass(ABC):
    """A frozen dataclass: its fields are its options, and its docstring is its help.

    An option is a bool, int, float, str or `Literal`, or one of them or None, and has a default.
    Check ranges in `__post_init__`, and raise `HptqError`.
    """

    name: ClassVar[str]
    #: The flags that the graph must have before the pass, and those that it has after.
    needs: ClassVar[Level] = Level.FLOAT
    gives: ClassVar[Level] = Level(0)
    #: The options that users may set for single layers; `apply` reads them through `at`.
    layer_options: ClassVar[tuple[str, ...]] = ()
    #: The settings of other passes, as `pass.option`, that it honours through `Graph.setting`.
    adopts: ClassVar[tuple[str, ...]] = ()
    #: Whether a preset that resumes on saved IR leaves it out, once a later pass has run.
    only_in_turn: ClassVar[bool] = False
    #: Whether it runs on the body of each scan first, with the steps of that body as its samples.
    enters_bodies: ClassVar[bool] = True

    @abstractmethod
    def apply(self, graph: Graph) -> Graph:
        """Return the changed graph. `fitting_samples()` gives the data, if it is needed."""

    def at(self, graph: Graph, tensor: str) -> Self:
        """This pass with the options that the user set for the layer that writes `tensor`."""
        changes = {}
        for field in self.layer_options if graph.settings else ():
            option = field.replace("_", "-")
            if (text := graph.setting(tensor, f"{self.name}.{option}")) is not None:
                changes[field] = parse_value(type(self), option, text)
        return replace(self, **changes) if changes else self

    def read(self, module: IRModule) -> Graph:
        """The graph that `apply` is given. Only a pass that imports into the dialect changes it."""
        return ir.from_module(module)

    def to_tvm(self) -> TvmPass:
        """A TVM module pass, for a `tvm.transform.Sequential`."""
        from .module_passes import module_pass

        return module_pass(self)

    @classmethod
    def help(cls) -> str:
        return inspect.cleandoc(cls.__doc__ or "")

    def __str__(self) -> str:
        """The pass as pipeline text."""
        values = {
            key: getattr(self, option.field) for key, option in options_of(type(self)).items()
        }
        words = [f"{key}={format_value(v)}" for key, v in values.items() if v is not None]
        return f"{self.name}{{{' '.join(words)}}}" if words else self.name


def check_order(passes: Iterable[Pass], level: Level) -> None:
    """Raise before any work is done, if a pass would find the graph at the wrong level."""
    for step in passes:
        missing = step.needs & ~level
        if Level.FLOAT in missing:
            raise HptqError(
                f"Pass {step.name!r} works on float layers, and the graph is already lowered to"
                " integers there. Move it before the lowering."
            )
        if missing:
            needs = " and ".join(f"{_MEANINGS[flag]} ({_givers(flag)})" for flag in missing)
            raise HptqError(f"Pass {step.name!r} needs {needs} before it.")
        level = Level.INTEGER if Level.INTEGER in step.gives else level | step.gives


def _givers(flag: Level) -> str:
    passes = plugins.offers("hptq_passes")
    names = sorted(name for name, offer in passes.items() if flag in offer.value.gives)
    return f"run {' or '.join(names)}" if names else "no installed pass gives that"
