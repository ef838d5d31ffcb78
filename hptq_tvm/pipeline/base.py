"""The base class of every pass, and the check that each stands where the graph is ready for it."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

from .. import plugins
from ..errors import HptqError
from ..ir import Graph, Level, from_module
from .options import format_value, options_of, parse_value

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

    @abstractmethod
    def apply(self, graph: Graph) -> Graph:
        """Return the changed graph. `calibration_samples()` gives the data, if it is needed."""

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
        return from_module(module)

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
