"""The verifier: what every pass may assume, and must leave true."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..errors import HptqError
from . import float as f
from . import integer as i
from .activation import Activation
from .bounds import overflow
from .graph import Graph, Level
from .node import Node, Piece
from .record import Array, Record, field_values
from .tensor import Tensor

_TYPES = ("int8", "uint8", "int16")


class InvalidIr(HptqError):
    """A graph breaks a rule of the dialect."""


def verify(graph: Graph) -> None:
    """Raise `InvalidIr` at the first broken rule."""
    for problem in _graph_problems(graph):
        raise InvalidIr(problem)


def _graph_problems(graph: Graph) -> Iterator[str]:
    integer = graph.level == Level.INTEGER
    for name, tensor in graph.tensors.items():
        yield from (f"tensor {name!r}: {p}" for p in _tensor_problems(name, tensor, integer))
    for port in graph.inputs + graph.outputs:
        if port.tensor not in graph.tensors or graph[port.tensor].size != math.prod(port.shape):
            yield f"{port.name!r} has no tensor of its size"
    written = {port.tensor for port in graph.inputs}
    for node in graph.nodes:
        where = f"{node.op} {node.name!r}"
        if isinstance(node, i.IntNode) != integer:
            yield f"{where} is a float operator in an integer graph"
        if unknown := [name for name in node.inputs if name not in written]:
            yield f"{where} reads {unknown[0]!r} before anything writes it"
        if node.output in written or node.output not in graph.tensors:
            yield f"{where} writes {node.output!r}, which is undeclared or already written"
        written.add(node.output)
        problems = _node_problems(node, [graph[name] for name in node.inputs], graph[node.output])
        yield from (f"{where}: {problem}" for problem in problems)
    if unwritten := [name for name in graph.tensors if name not in written]:
        yield f"nothing writes tensor {unwritten[0]!r}"


def _tensor_problems(name: str, tensor: Tensor, integer: bool) -> Iterator[str]:
    if tensor.name != name:
        yield f"it calls itself {tensor.name!r}"
    if len(tensor.shape) != 3 or min(tensor.shape) < 1:
        yield f"its shape {tensor.shape} is not three positive lengths"
    if tensor.quantizer is None:
        if integer:
            yield "it has no quantizer"
    elif tensor.quantizer.dtype not in _TYPES:
        yield f"its type {tensor.quantizer.dtype} is none of {', '.join(_TYPES)}"
    if tensor.statistics:
        names = ("minimum", "maximum", "mean", "variance")
        yield from _by_channel(tensor.statistics, tensor.channels, names)


def _by_channel(record: Record, channels: int, names: Sequence[str] | None = None) -> Iterator[str]:
    for name, value in field_values(record).items():
        if isinstance(value, np.ndarray) and (names is None or name in names):
            if value.shape != (channels,):
                yield f"{name} has shape {value.shape}, but there are {channels} channels"
            if not (np.isfinite(value) | (name in ("low", "high")) & np.isinf(value)).all():
                yield f"{name} is not finite"


def _node_problems(node: Node, inputs: Sequence[Tensor], output: Tensor) -> Iterator[str]:
    if len(inputs) not in _arity(node, len(inputs)):
        yield f"it cannot take {len(inputs)} inputs"
    shape = _output_shape(node, inputs, output)
    if shape != output.shape:
        yield f"its inputs give the shape {shape}, but its output has {output.shape}"
    yield from _by_channel(node, output.channels, ("bias", "scale", "fill", "residual_lift"))
    match node:
        case f.Conv() | i.IntConv():
            yield from _conv_problems(node, inputs, output)
        case f.Move() | i.IntMove():
            yield from _move_problems(node, inputs, output)
        case f.Pool() | i.IntPool() if (node.kind == "sum") != (node.weight is not None):
            yield "a sum needs a weight, and a maximum has none"
        case f.Resize() | i.IntResize():
            for axis, length in zip((node.rows, node.columns), inputs[0].shape, strict=False):
                if axis.indices.min() < 0 or axis.indices.max() >= length:
                    yield "it reads outside its input"
    if isinstance(node, f.Layer):
        yield from _activation_problems(node.activation, output.channels)
    if isinstance(node, i.IntLayer):
        yield from _by_channel(node.epilogue, output.channels)
        if problem := overflow(node, inputs, output):
            yield problem


def _arity(node: Node, given: int) -> tuple[int, ...]:
    match node:
        case f.Conv():
            return (1, 2)
        case i.IntConv():
            return (1,) if node.residual_lift is None else (2,)
        case f.Binary() | i.IntBinary():
            return (2,)
        case f.Constant() | i.IntConstant():
            return (0,)
        case f.Move():
            return (given,)
        case i.IntMove():
            return (len(node.shifts),)
    return (1,)


def _output_shape(node: Node, inputs: Sequence[Tensor], output: Tensor) -> tuple[int, ...] | None:
    match node:
        case f.Conv() | i.IntConv():
            return (*node.window.output_size(inputs[0].shape), len(node.weight))
        case f.Pool() | i.IntPool():
            return (*node.window.output_size(inputs[0].shape), inputs[0].channels)
        case f.Resize() | i.IntResize():
            return (len(node.rows.indices), len(node.columns.indices), inputs[0].channels)
        case f.Binary() | i.IntBinary():
            pairs = list(zip(inputs[0].shape, inputs[1].shape, strict=True))
            return tuple(map(max, pairs)) if all(a == b or 1 in (a, b) for a, b in pairs) else None
        case f.ArgMax() | i.IntArgMax():
            return (*inputs[0].shape[:2], 1)
        case f.Constant() | i.IntConstant():
            return node.value.shape
        case f.Move() | i.IntMove():
            return output.shape
    return inputs[0].shape


def _conv_problems(
    node: f.Conv | i.IntConv, inputs: Sequence[Tensor], output: Tensor
) -> Iterator[str]:
    channels = inputs[0].channels
    fits = node.weight.shape[1:] == (*node.window.size, channels // node.groups)
    if not fits or channels % node.groups or len(node.weight) % node.groups:
        yield f"a weight of shape {node.weight.shape} does not fit its window, groups and input"
    if len(inputs) > 1 and inputs[1].shape != output.shape:
        yield f"its residual has the shape {inputs[1].shape}"
    yield from _by_channel(node, channels, ("pad_value",))
    if isinstance(node, i.IntConv):
        yield from _code_problems(node.weight, node.weight_bits)
        return
    if not np.isfinite(node.weight).all():
        yield "its weight is not finite"
    if quantization := node.quantization:
        if quantization.codes.shape != node.weight.shape:
            yield "its codes and its weight differ in shape"
        yield from _code_problems(quantization.codes, quantization.bits)
        yield from _by_channel(quantization, output.channels, ("exponents", "bias_correction"))


def _code_problems(codes: Array, bits: int) -> Iterator[str]:
    limit = 1 << (bits - 1)
    if bits not in (4, 8) or codes.dtype != np.int8 or codes.min() < -limit or codes.max() >= limit:
        yield f"its codes are not int8 values of 4 or 8 bits, within the {bits} that it states"


def _move_problems(
    node: f.Move | i.IntMove, inputs: Sequence[Tensor], output: Tensor
) -> Iterator[str]:
    def within(piece: Piece, offset: int, strides: Sequence[int], size: int) -> bool:
        reach = [(n - 1) * stride for n, stride in zip(piece.extents, strides, strict=True)]
        first, last = sum(min(r, 0) for r in reach), sum(max(r, 0) for r in reach)
        return offset + first >= 0 and offset + last < size

    for piece in node.pieces:
        if not 0 <= piece.source < len(inputs):
            yield f"a piece reads input {piece.source}, which it does not have"
        if not within(piece, piece.source_offset, piece.source_strides, inputs[piece.source].size):
            yield "a piece reads outside its input"
        if not within(piece, piece.offset, piece.strides, output.size):
            yield "a piece writes outside the output"
    if isinstance(node, i.IntMove):
        if node.fill is None and sum(piece.size for piece in node.pieces) != output.size:
            yield "its pieces do not cover the output, and it has no fill"
        if not all(-15 <= shift <= 17 for shift in node.shifts):
            yield "a shift is out of range"


def _activation_problems(activation: Activation, channels: int) -> Iterator[str]:
    yield from _by_channel(activation, channels)
    if activation.function is None:
        if activation.scale is not None:
            yield "its activation has a scale without a function, which would need a multiplier"
        return
    if activation.slope is not None:
        yield "its activation has both a function and a slope"
    try:
        activation.function.steps()
    except ValueError as error:
        yield str(error)
