"""One Relax call, and the means to restate it as ONNX nodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from ..builder import Names
from ..limits import Unsupported


class Writer:
    """The ONNX graph so far."""

    def __init__(self) -> None:
        self.graph, self.names = onnx.GraphProto(name="main"), Names()

    def constant(self, value: Any) -> str:
        array, name = np.asarray(value), self.names.claim("constant")
        self.graph.initializer.append(numpy_helper.from_array(array, name))
        return name

    def node(self, kind: str, inputs: Sequence[Any], name: str, **attributes: Any) -> str:
        """Add a node with one output. An input that is not a name is a constant."""
        names = [value if isinstance(value, str) else self.constant(value) for value in inputs]
        name = self.names.claim(name)
        self.graph.node.append(helper.make_node(kind, names, [name], name, **attributes))
        return name


def shape_of(expression: Any) -> list[int]:
    try:
        return [int(length.value) for length in expression.ty.shape.values]
    except AttributeError:
        raise Unsupported("its shape is not static") from None


@dataclass(frozen=True)
class RelaxCall:
    writer: Writer
    #: The variable that the call is bound to, and the `relax.Call`.
    result: Any
    call: Any
    #: The arguments: a tensor's name, a number, or a list of those.
    inputs: list[Any]

    @property
    def attrs(self) -> Any:
        return self.call.attrs

    @property
    def input_shape(self) -> list[int]:
        return shape_of(self.call.args[0])

    @property
    def shape(self) -> list[int]:
        return shape_of(self.result)

    def emit(self, kind: str, *inputs: Any, **attributes: Any) -> str:
        return self.writer.node(kind, inputs, str(self.result.name), **attributes)

    def relayout(self, value: str, given: str, wanted: str) -> str:
        """Transpose from one layout, such as "NHWC", to another."""
        if sorted(given) != sorted(wanted):
            raise Unsupported(f"layouts {given} and {wanted} do not hold the same axes")
        if given == wanted:
            return value
        order = [given.index(axis) for axis in wanted]
        return self.writer.node("Transpose", [value], f"{self.result.name}.layout", perm=order)
