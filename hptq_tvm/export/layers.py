"""Each integer layer as float ONNX operators on dequantized values."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import ir
from .builder import Builder, is_uniform
from .epilogue import accumulator_step, activate, bias_codes
from .resize import resize

_SOFTMAX_STEP = 2.0**-24
_ROUNDED_RECIPROCAL = 2.0**-11  # a pool's 1/N is at least this close

#: A value, and what one unit of the layer's accumulator is worth in it.
Sum = tuple[str, float]


def layer(
    builder: Builder,
    node: ir.IntLayer,
    values: Sequence[str],
    inputs: Sequence[ir.Tensor],
    output: ir.Tensor,
) -> str:
    """The layer's result before it is rounded."""
    step = accumulator_step(node, output)
    if isinstance(node, ir.IntConv):
        x = _conv(builder, node, values, inputs, step)
    else:
        x, own_step = _accumulate(builder, node, values, inputs, float(step[0]))
        x = builder.plus(builder.times(x, step / own_step), bias_codes(node) * step)
    return activate(builder, x, node, output)


def _accumulate(
    builder: Builder,
    node: ir.IntLayer,
    values: Sequence[str],
    inputs: Sequence[ir.Tensor],
    wanted_step: float,
) -> Sum:
    x, step = values[0], inputs[0].grid.step
    match node:
        case ir.IntMap():
            return x, step / 2.0**node.lift
        case ir.IntBinary():
            first, second = (t.grid.step / 2.0**n for t, n in zip(inputs, node.lifts, strict=True))
            if node.kind == "mul":
                return builder.op("Mul", *values), first * second
            other = builder.times(values[1], first / second)
            return builder.op(node.kind.capitalize(), x, other), first
        case ir.IntPool():
            return _pool(builder, node, x, inputs[0], wanted_step)
        case ir.IntResize():
            resized, gain = resize(builder, node, x, inputs[0].shape)
            return resized, step / gain
        case ir.IntSoftmax() if node.logarithm is not None:
            return builder.op("LogSoftmax", x, axis=1), step / 2.0**node.lift
        case ir.IntSoftmax():
            return builder.op("Softmax", x, axis=1), _SOFTMAX_STEP
    raise TypeError(f"{node.op} has no accumulator")


def _conv(
    builder: Builder,
    node: ir.IntConv,
    values: Sequence[str],
    inputs: Sequence[ir.Tensor],
    step: ir.Array,
) -> str:
    x, grid, window = values[0], inputs[0].grid, node.window
    pads = window.pads
    if any(pads) and node.pad_value.any():
        x = builder.rounded(_pad(builder, x, pads, grid.decode(node.pad_value)), grid)
        pads = (0, 0, 0, 0)
    bias = np.clip(np.round(bias_codes(node)), -ir.INT32_MAX, ir.INT32_MAX).astype(np.int32)
    x = builder.op(
        "Conv",
        x,
        builder.dequantized(node.weight.transpose(0, 3, 1, 2), step / grid.step),
        builder.dequantized(bias, step),
        kernel_shape=window.size,
        strides=window.strides,
        dilations=window.dilations,
        pads=pads,
        group=node.groups,
    )
    if node.residual_lift is None:
        return x
    factors = np.exp2(node.residual_lift.astype(float)) * step / inputs[1].grid.step
    return builder.op("Add", x, builder.times(values[1], factors))


def _pad(builder: Builder, x: str, pads: tuple[int, int, int, int], fill: ir.Array) -> str:
    top, left, bottom, right = pads
    widths = builder.integers([0, 0, top, left, 0, 0, bottom, right])
    if is_uniform(fill):
        return builder.op("Pad", x, widths, builder.by_channel(fill))
    return builder.plus(builder.op("Pad", builder.plus(x, -fill), widths), fill)


def _pool(builder: Builder, node: ir.IntPool, x: str, tensor: ir.Tensor, wanted_step: float) -> Sum:
    window, grid = node.window, tensor.grid
    step, pads = grid.step / 2.0**node.lift, window.pads
    if any(pad >= size for pad, size in zip(pads, window.size * 2, strict=True)):
        fill = grid.lowest * grid.step if node.weight is None else 0  # runtimes refuse such pads
        x, pads = _pad(builder, x, pads, np.array([fill])), (0, 0, 0, 0)
    geometry: dict[str, Any] = {
        "kernel_shape": window.size,
        "strides": window.strides,
        "pads": pads,
    }
    if window.dilations != (1, 1):
        builder.require_opset(19)
        geometry["dilations"] = window.dilations
    if node.weight is None:
        return builder.op("MaxPool", x, **geometry), step
    if window.size == tensor.shape[:2] and not any(window.pads):
        x = builder.op("GlobalAveragePool", x)
    else:
        x = builder.op("AveragePool", x, count_include_pad=1, **geometry)
    factors = node.weight * (window.taps * wanted_step / step)
    if np.abs(factors - 1).max() > _ROUNDED_RECIPROCAL:
        x = builder.op("Mul", x, builder.constant(factors))
    return x, wanted_step
