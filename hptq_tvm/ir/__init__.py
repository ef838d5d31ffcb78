"""Graphs, tensors and grids, the interfaces of operators, and the verifier. It knows no operator.

The classes of the built-in operators can be had from here too, but are loaded only on demand. Only
the functions that deal in Relax modules load TVM.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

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
from .graph import (
    Assessment,
    FixedInput,
    Graph,
    Level,
    Pictures,
    SampleRoles,
    Setting,
    Sound,
    SourceState,
    Step,
)
from .integer import IntLayer, IntNode, accumulator_bound
from .interfaces import (
    ChannelScaling,
    GainLayer,
    KnownValue,
    Layer,
    Linear,
    Rearrangement,
    Sliding,
    Units,
)
from .node import Node, as_list, operator
from .parser import from_text
from .record import Array, Shape
from .sequences import Repeating, closed_loop
from .storage import TEXT_SUFFIX, is_saved, load, save, to_bytes
from .tensor import (
    Codes,
    Fidelity,
    Histogram,
    Port,
    Quantizer,
    Statistics,
    Tensor,
    WeightQuantization,
)
from .text import to_text
from .verifier import InvalidIr, verify

if TYPE_CHECKING:
    from ..operators.classes import *  # noqa: F403
    from .relax import from_module, operators, read_call, to_module

_PUBLIC = """
    IDENTITY Activation Array Assessment ChannelScaling Codes Epilogue Fidelity FixedInput
    Function GainLayer Graph Histogram IntLayer IntNode Interpolation InvalidIr KnownValue Layer
    Leak Level Linear Node Pictures Piece Port Quantizer Reach Rearrangement Repeating
    SampleRoles Setting Shape Sliding Sound SourceState Statistics Step Table Tensor Units
    WeightQuantization Window accumulator_bound closed_loop from_module from_text load operator
    operators read_call save shift_left shifted_bound to_module to_text verify
"""


def __getattr__(name: str) -> Any:
    """Find what is loaded only on demand."""
    if name in ("from_module", "operators", "read_call", "to_module"):
        return getattr(import_module("hptq_tvm.ir.relax"), name)
    if name == "__all__" or name[0].isupper():
        built_in = import_module("hptq_tvm.operators.classes").CLASSES
        if name == "__all__" or name in built_in:
            return built_in.get(name) or sorted([*_PUBLIC.split(), *built_in])
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
