"""The `hptq` dialect: its operators, quantizers and verifier. Only the Relax bridge loads TVM."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .activation import IDENTITY, PRIMITIVES, Activation, Function, Slot
from .bounds import INT32_MAX, MAX_SHIFT, accumulator_bound
from .float import (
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
from .graph import Graph, Level, Pictures, Setting, Step
from .integer import (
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
from .node import Interpolation, Node, Piece, Window
from .record import Array, Shape
from .storage import is_saved, load, save
from .tensor import Fidelity, Histogram, Port, Quantizer, Statistics, Tensor
from .text import to_text
from .verifier import InvalidIr, verify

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
    from . import relax

    return relax.to_module(graph)


def from_module(module: IRModule) -> Graph:
    """The graph that a Relax module in the dialect holds."""
    from . import relax

    return relax.from_module(module)


def operators() -> list[str]:
    """The names of the dialect's Relax operators, which this registers."""
    from . import relax

    return list(relax.OPERATORS)


def read_call(call: Any) -> tuple[Any, Any]:
    """The node or port that a Relax call stands for, and the tensor it writes, if any."""
    from . import relax

    return relax.read_call(call)


def in_dialect(module: IRModule) -> bool:
    from . import relax

    return relax.in_dialect(module)
