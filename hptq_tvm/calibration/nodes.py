"""Each float node as kernel calls."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .. import ir
from ..errors import HptqError
from ..ir import Array, Shape
from . import plain_kernels as kernels
from .program import Memory, Program
from .windows import Sweep

_ORIGIN = np.zeros(1, np.int32)


@dataclass(frozen=True)
class Value:
    """A tensor and where it lies while a program runs."""

    memory: Memory
    shape: Shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def period(self) -> int:
        """Whole pixels that make a loop long enough to vectorize, however few the channels."""
        channels = self.shape[2]
        return min(self.size, channels * -(-256 // channels))


def emit_operator(
    program: Program, node: ir.Node, inputs: Sequence[Value], y: Value, activation: ir.Activation
) -> ir.Activation:
    """Compute a node up to its activation, and return what is left to do of `activation`."""
    match node:
        case ir.Conv():
            return _conv(program, node, inputs, y, activation)
        case ir.Pool():
            _pool(program, node, inputs[0], y)
        case ir.Affine():
            emit_copy(program, inputs[0], y)
            emit_activation(program, ir.Activation(scale=node.scale, offset=node.bias), y)
        case ir.Map():
            emit_copy(program, inputs[0], y)
        case ir.Constant():
            emit_copy(program, Value(_floats(node.value), y.shape), y)
        case ir.Binary():
            _binary(program, node.kind, inputs[0], inputs[1], y)
        case ir.Resize():
            _resize(program, node, inputs[0], y)
        case ir.Move():
            _move(program, node, inputs, y)
        case ir.Softmax():
            sizes = (y.size // y.shape[2], y.shape[2])
            program.call(kernels.softmax, inputs[0].memory, y.memory, *sizes, int(node.log))
        case ir.ArgMax():
            sizes = (y.size, inputs[0].shape[2])
            program.call(kernels.argmax, inputs[0].memory, y.memory, *sizes, int(node.last))
        case _:
            raise HptqError(
                f"Node {node.name!r} is {node.op}, which is no float operator."
                " Run an integer graph with `hptq_tvm.reference`."
            )
    return activation


def emit_activation(program: Program, activation: ir.Activation, y: Value) -> None:
    """Apply an activation in place."""
    if activation.function is not None:
        _function(program, activation.function, y)
    if not replace(activation, function=None).is_identity:
        given = (activation.slope, activation.scale, activation.offset)
        parts = _rows(y, (*given, activation.low, activation.high), (1, 1, 0, -np.inf, np.inf))
        parts = np.tile(parts, y.period // y.shape[2])
        program.call(kernels.activate, y.memory, parts, y.size, y.period)


def emit_rounding(program: Program, grid: ir.Quantizer, y: Value) -> None:
    numbers = _floats([1 / grid.step, grid.step, grid.lowest, grid.highest])
    program.call(kernels.round_to_grid, y.memory, numbers, y.size)


def emit_copy(program: Program, x: Value, y: Value) -> None:
    program.call(kernels.copy, x.memory, y.memory, _ORIGIN, _ORIGIN, y.size, 1, 1)


def _floats(values: Array | Sequence[float]) -> Array:
    return np.ascontiguousarray(values, np.float32)


def _rows(y: Value, given: Sequence[Array | None], defaults: Sequence[float]) -> Array:
    """A row of one value a channel for each array, or for its default."""
    rows = np.empty((len(given), y.shape[2]), np.float32)
    with np.errstate(over="ignore"):
        for row, values, default in zip(rows, given, defaults, strict=True):
            row[:] = default if values is None else values
    return rows


def _conv(
    program: Program, node: ir.Conv, inputs: Sequence[Value], y: Value, activation: ir.Activation
) -> ir.Activation:
    only_clips = replace(activation, low=None, high=None).is_identity
    bounds = (activation.low, activation.high) if only_clips else (None, None)
    ends = _rows(y, (node.bias, *bounds), (0, -np.inf, np.inf))
    fill = 0.0 if node.pad_value is None else node.pad_value
    sweep = Sweep(program, inputs[0].memory, inputs[0].shape, node.window, fill)
    residual = inputs[1].memory if node.residual else None
    if node.groups == len(node.weight) == inputs[0].shape[2] and residual is None:
        sweep.channelwise("sum", node.weight.reshape(node.groups, -1).T, ends, y.memory)
    else:
        sweep.dense(node.weight, ends, residual, y.memory)
    return ir.IDENTITY if only_clips else activation


def _pool(program: Program, node: ir.Pool, x: Value, y: Value) -> None:
    neutral = -np.inf if node.kind == "max" else 0.0
    ends = _rows(y, (None, None, None), (neutral, -np.inf, np.inf))
    sweep = Sweep(program, x.memory, x.shape, node.window, neutral)
    if node.weight is None:
        sweep.channelwise("max", ends, ends, y.memory)
        return
    factors = np.ones((node.window.taps, y.shape[2]), np.float32)
    if node.weight.size == 1:
        sweep.channelwise("sum", factors * node.weight.item(), ends, y.memory)
        return
    sums = Value(np.empty(y.size, np.float32), y.shape)
    sweep.channelwise("sum", factors, ends, sums.memory)
    rows, columns = node.weight.shape
    _binary(program, "mul", sums, Value(_floats(node.weight), (rows, columns, 1)), y)


def _binary(program: Program, kind: str, a: Value, b: Value, y: Value) -> None:
    def strides(shape: Shape) -> list[int]:
        return [math.prod(shape[axis + 1 :]) * (shape[axis] > 1) for axis in range(3)]

    if a.shape == b.shape:
        layout = [1, 1, y.size, 0, 0, 1, 0, 0, 1]
    else:
        layout = [*y.shape, *strides(a.shape), *strides(b.shape)]
    arguments = (a.memory, b.memory, y.memory, np.array(layout, np.int32))
    program.call(kernels.binary, *arguments, kind=kind)


def _resize(program: Program, node: ir.Resize, x: Value, y: Value) -> None:
    def along(axis: ir.Interpolation, source: Memory, target: Memory, *sizes: int) -> None:
        tables = (np.ascontiguousarray(axis.indices, np.int32), _floats(axis.weights))
        program.call(kernels.interpolate, source, target, *tables, *sizes)

    (rows, columns, channels), (height, width, _) = x.shape, y.shape
    wide = program.scratch(rows * width * channels)
    along(node.columns, x.memory, wide, rows, columns, width, channels)
    along(node.rows, wide, y.memory, 1, rows, height, width * channels)


def _move(program: Program, node: ir.Move, inputs: Sequence[Value], y: Value) -> None:
    def run(source: Memory, piece: ir.Piece) -> None:
        axes = list(zip(piece.extents, piece.source_strides, piece.strides, strict=True))
        *outer, inner = [axis for axis in axes if axis[0] > 1] or [(1, 1, 1)]
        extents, reads, writes = (tuple(axis[part] for axis in outer) for part in range(3))
        starts = replace(piece, extents=extents, source_strides=reads, strides=writes).indices()
        program.call(kernels.copy, source, y.memory, *(s.astype(np.int32) for s in starts), *inner)

    if sum(piece.size for piece in node.pieces) < y.size:
        fill = np.tile(_rows(y, [node.fill], [0]), y.shape[1])
        writes = np.arange(0, y.size, fill.size, dtype=np.int32)
        program.call(kernels.copy, fill, y.memory, np.zeros_like(writes), writes, fill.size, 1, 1)
    for piece in node.pieces:
        if piece.size:
            run(inputs[piece.source].memory, piece)


def _function(program: Program, function: ir.Function, y: Value) -> None:
    steps, opcodes = function.steps(), list(kernels.OPERATIONS)
    table, slots = np.zeros((len(steps), 4), np.int32), [0.0] * (len(steps) + 1)
    for row, (name, operands) in zip(table, steps, strict=True):
        row[0] = opcodes.index(name)
        for place, operand in enumerate(operands, 1):
            if isinstance(operand, ir.Slot):
                row[place] = operand.index
            else:
                row[place] = len(slots)
                slots.append(operand)
    filled = np.repeat(_floats(slots), kernels.BATCH)
    program.call(kernels.evaluate, y.memory, table, filled, y.size, len(steps))
