"""The integer operators as tensor expressions, in int64 like their definition in the reference."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from tvm import te, tirx

from .. import ir
from ..ir import Array
from .stages import ARITHMETIC, Expr, Stages, Value, clamp, shape_of


def integer_node(
    stages: Stages, node: ir.Node, inputs: Sequence[Value], output: ir.Tensor
) -> Value:
    inputs, grid = [stages.cast(x, "int64") for x in inputs], output.grid
    match node:
        case ir.IntLayer():
            y = _finish(stages, node.epilogue, _accumulate(stages, node, inputs, output.shape))
        case ir.IntMove():
            aligned = [
                stages.map(lambda x, s=shift: _lift(x + (1 << max(s, 0) >> 1), -s), x)
                for x, shift in zip(inputs, node.shifts, strict=True)
            ]
            y = stages.move(aligned, node, output.shape, "int64")
            y = stages.map(lambda code: clamp(code, grid.lowest, grid.highest), y)
        case ir.IntArgMax():
            y = stages.argmax(inputs[0], node.last)
        case ir.IntConstant():
            y = node.value
        case _:
            raise TypeError(f"{node.op} is not an integer operator")
    return stages.map(lambda code: code.astype(grid.dtype), y)


def _accumulate(
    stages: Stages, node: ir.IntLayer, inputs: Sequence[Value], shape: ir.Shape
) -> Value:
    x = inputs[0]
    match node:
        case ir.IntConv():
            total = stages.convolve(x, node, node.weight, shape)
            if node.residual_lift is None:
                return total
            residual = stages.map(_lift, inputs[1], _wide(node.residual_lift))
            return stages.map(ARITHMETIC["add"], total, residual)
        case ir.IntMap():
            return stages.map(lambda code: _lift(code, node.lift), x)
        case ir.IntBinary():
            combine = ARITHMETIC[node.kind]
            return stages.map(lambda *codes: combine(*map(_lift, codes, node.lifts)), *inputs)
        case ir.IntPool():
            weight = np.ones((1, 1)) if node.weight is None else node.weight
            pooled = stages.pool(x, node, shape, -(2**15))
            return stages.map(
                lambda v, w: _lift(v, node.lift) * w, pooled, _wide(weight[..., None])
            )
        case ir.IntResize():
            return stages.resize(x, node)
        case ir.IntSoftmax():
            return _softmax(stages, node, x)
    raise TypeError(f"{node.op} has no accumulator")


def _finish(stages: Stages, epilogue: ir.Epilogue, accumulator: Value) -> Value:
    def shift(total: Expr, bias: Expr, shift: Expr, limit: Expr) -> Expr:
        return _lift(clamp(total + bias, -limit, limit), -shift)

    limit = ir.INT32_MAX >> np.maximum(-_wide(epilogue.shift), 0)
    y = stages.map(shift, accumulator, _wide(epilogue.bias), _wide(epilogue.shift), limit)
    if leak := epilogue.leak:
        y = _leak(stages, leak, y)
    y = stages.map(clamp, y, _wide(epilogue.low), _wide(epilogue.high))
    return _look_up(stages, epilogue.table, y) if epilogue.table else y


def _leak(stages: Stages, leak: ir.Leak, x: Value) -> Value:
    def element(value: Expr, slope: Expr, floor: Expr, offset: Expr) -> Expr:
        negative = (clamp(value, floor, 0) * slope) >> leak.slope_bits
        return (clamp(value, 0, 1 << 30) + negative + offset) >> leak.shift

    return stages.map(element, x, *map(_wide, (leak.slope, leak.floor, leak.offset)))


def _look_up(stages: Stages, table: ir.Table, indices: Value) -> Value:
    bits = table.fraction_bits

    def element(at: Sequence[Expr], indices: te.Tensor, values: te.Tensor) -> Expr:
        knot, fraction = indices[at] >> bits, indices[at] & ((1 << bits) - 1)
        rise = (values[knot + 1] - values[knot]) * fraction >> bits if bits else 0
        return (values[knot] + rise) >> table.shift

    return stages.compute(shape_of(indices), element, indices, _wide(table.values))


def _softmax(stages: Stages, node: ir.IntSoftmax, x: Value) -> Value:
    distance = stages.map(ARITHMETIC["sub"], stages.over_channels(te.max, x), x)
    indices = stages.map(lambda d: tirx.min(d, node.reach), distance)
    exponential = _look_up(stages, node.exponential, indices)
    total = stages.over_channels(te.sum, stages.map(lambda e: e >> node.sum_shift, exponential))
    powers = 1 << np.arange(32, dtype=np.int64)
    bits = stages.over_channels(
        te.sum, stages.map(lambda t, p: (t >= p).astype("int64"), total, powers)
    )
    mantissa = stages.map(lambda t, n: _lift(t, 15 - n), total, bits)
    octave = stages.map(lambda n: n + (node.sum_shift - 20), bits)
    if node.logarithm is None:
        return stages.map(
            lambda e, m, o: ((e >> 4) * (2**29 // m)) >> (o + 6), exponential, mantissa, octave
        )
    indices = stages.map(lambda m, o: (o << 14) + m - 2**14, mantissa, octave)
    logarithm = _look_up(stages, node.logarithm, indices)
    return stages.map(lambda d, log: -_lift(d, node.lift) - log, distance, logarithm)


def _lift(value: Expr, lift: Expr) -> Expr:
    """Shift left, or right where `lift` is negative."""
    larger = max if isinstance(lift, int) else tirx.max
    return (value << larger(lift, 0)) >> larger(-lift, 0)


def _wide(values: Array) -> Array:
    return values.astype(np.int64)
