"""The base class of every pass."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, ClassVar, Self

from ..ir import Graph, Level, from_module
from .options import format_value, options_of, parse_value

if TYPE_CHECKING:
    from tvm.ir import IRModule
    from tvm.ir.transform import Pass as TvmPass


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
