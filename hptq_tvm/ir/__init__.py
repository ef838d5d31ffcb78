"""Graphs, tensors and grids, the interfaces of operators, and the verifier. It knows no operator.

The classes of the built-in operators can be had from here too, but are loaded only on demand. Only
the functions that deal in Relax modules load TVM.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .. import plugins
from .activation import IDENTITY, PRIMITIVES, Activation, Function, Slot
from .epilogue import (
    INT32_MAX,
    MAX_SHIFT,
    Epilogue,
    Leak,
    Table,
    Tabulated,
    shift_left,
    shifted_bound,
)
from .geometry import Interpolation, Piece, Reach, Window
from .graph import Graph, Level, Pictures, Setting, Step
from .integer import IntLayer, IntNode, accumulator_bound
from .interfaces import ChannelScaling, KnownValue, Layer, Linear, Rearrangement, Sliding, Units
from .node import Node, as_list, operator
from .parser import from_text
from .record import Array, Shape
from .storage import TEXT_SUFFIX, is_saved, load, save
from .tensor import Fidelity, Histogram, Port, Quantizer, Statistics, Tensor, WeightQuantization
from .text import to_text
from .verifier import InvalidIr, verify

if TYPE_CHECKING:
    from tvm.ir import IRModule

    from ..operators.classes import *  # noqa: F403

_PUBLIC = """
    IDENTITY Activation Array ChannelScaling Epilogue Fidelity Function Graph Histogram IntLayer
    IntNode Interpolation InvalidIr KnownValue Layer Leak Level Linear Node Pictures Piece Port
    Quantizer Reach Rearrangement Setting Shape Sliding Statistics Step Table Tensor Units
    WeightQuantization Window accumulator_bound from_module from_text load operator operators
    read_call
    save shift_left shifted_bound to_module to_text verify
"""


def __getattr__(name: str) -> Any:
    """The public names are those above and the built-in operators, which stand on this package."""
    if name == "__all__" or name[0].isupper():
        built_in = import_module("hptq_tvm.operators.classes").CLASSES
        if name == "__all__" or name in built_in:
            return built_in.get(name) or sorted([*_PUBLIC.split(), *built_in])
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def to_module(graph: Graph) -> IRModule:
    """The graph as a Relax module."""
    from . import relax

    return relax.to_module(graph)


def from_module(module: IRModule) -> Graph:
    """The graph that a Relax module in the dialect holds, wired as the module's edges say."""
    from . import relax

    return relax.from_module(module)


def operators() -> list[str]:
    """The names of the Relax operators of all loaded plugins, which this registers."""
    from . import relax

    names = [relax.INPUT, relax.OUTPUT, *plugins.offers("hptq_operators")]
    return [str(relax.register(name).name) for name in names]


def read_call(call: Any) -> tuple[Any, Any]:
    """The node or port that a Relax call stands for, and the first tensor it writes, if any."""
    from . import relax

    record, tensors = relax.read_records(call)
    return record, next(iter(tensors), None)
