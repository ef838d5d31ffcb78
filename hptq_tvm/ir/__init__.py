"""The `hptq` dialect: its operators, quantizers and verifier. Only the Relax bridge loads TVM."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ._activation import IDENTITY, PRIMITIVES, Activation, Function, Slot
from ._bounds import INT32_MAX, MAX_SHIFT, accumulator_bound
from ._float import (
    Affine,
    ArgMax,
    Binary,
    Constant,
    Conv,
    Layer,
    Map,
    Move,
    Pool,
    Resize,
    Softmax,
    WeightQuantization,
)
from ._graph import Graph, Level, Pictures, Setting, Step
from ._integer import (
    Epilogue,
    IntArgMax,
    IntBinary,
    IntConstant,
    IntConv,
    IntLayer,
    IntMap,
    IntMove,
    IntNode,
    IntPool,
    IntResize,
    IntSoftmax,
    Leak,
    Table,
    Tabulated,
)
from ._node import Interpolation, Node, Piece, Window
from ._record import Array, Shape
from ._storage import is_saved, load, save
from ._tensor import Fidelity, Histogram, Port, Quantizer, Statistics, Tensor
from ._text import to_text
from ._verify import InvalidIr, verify

if TYPE_CHECKING:
    from tvm.ir import IRModule

__all__ = [
    "IDENTITY",
    "Activation",
    "Affine",
    "ArgMax",
    "Array",
    "Binary",
    "Constant",
    "Conv",
    "Epilogue",
    "Fidelity",
    "Function",
    "Graph",
    "Histogram",
    "IntArgMax",
    "IntBinary",
    "IntConstant",
    "IntConv",
    "IntLayer",
    "IntMap",
    "IntMove",
    "IntNode",
    "IntPool",
    "IntResize",
    "IntSoftmax",
    "Interpolation",
    "InvalidIr",
    "Layer",
    "Leak",
    "Level",
    "Map",
    "Move",
    "Node",
    "Pictures",
    "Piece",
    "Pool",
    "Port",
    "Quantizer",
    "Resize",
    "Setting",
    "Shape",
    "Softmax",
    "Statistics",
    "Step",
    "Table",
    "Tensor",
    "WeightQuantization",
    "Window",
    "accumulator_bound",
    "from_module",
    "load",
    "operators",
    "read_call",
    "save",
    "to_module",
    "to_text",
    "verify",
]


def to_module(graph: Graph) -> IRModule:
    """The graph as a Relax module."""
    from . import _relax

    return _relax.to_module(graph)


def from_module(module: IRModule) -> Graph:
    """The graph that a Relax module in the dialect holds."""
    from . import _relax

    return _relax.from_module(module)


def operators() -> list[str]:
    """The names of the dialect's Relax operators, which this registers."""
    from . import _relax

    return list(_relax.OPERATORS)


def read_call(call: Any) -> tuple[Any, Any]:
    """The node or port that a Relax call stands for, and the tensor it writes, if any."""
    from . import _relax

    return _relax.read_call(call)


def in_dialect(module: IRModule) -> bool:
    from . import _relax

    return _relax.in_dialect(module)
