"""The float operators as tensor expressions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from tvm import te, tirx

from .. import ir
from .stages import ARITHMETIC, Expr, Stages, Value

_PRIMITIVES: dict[str, Callable[..., Expr]] = {
    **ARITHMETIC,
    **{name: getattr(tirx, name) for name in ("abs", "exp", "log", "sqrt", "sin", "cos", "erf")},
    "div": lambda a, b: a / b,
    "pow": tirx.power,
    "tanh": tirx.tanh,
    "sigmoid": tirx.sigmoid,
    "softplus": lambda x: tirx.max(x, 0) + tirx.log(1 + tirx.exp(-tirx.abs(x))),
    "if_positive": lambda test, then, otherwise: tirx.Select(test > 0, then, otherwise),
}
_PARTS = {
    "slope": lambda x, slope: tirx.Select(x < 0, x * slope, x),
    "scale": ARITHMETIC["mul"],
    "offset": ARITHMETIC["add"],
    "low": tirx.max,
    "high": tirx.min,
}


def float_node(stages: Stages, node: ir.Node, inputs: Sequence[Value], output: ir.Tensor) -> Value:
    y = _operator(stages, node, inputs, output.shape)
    if isinstance(node, ir.Layer):
        if node.activation.function is not None:
            y = stages.map(partial(_evaluate, node.activation.function), y)
        for part, function in _PARTS.items():
            if (values := getattr(node.activation, part)) is not None:
                y = stages.map(function, y, _floats(values))
    return stages.rounded(y, output.quantizer)


def _operator(stages: Stages, node: ir.Node, inputs: Sequence[Value], shape: ir.Shape) -> Value:
    match node:
        case ir.Conv():
            y = stages.convolve(inputs[0], node, _floats(node.quantized_weight), shape)
            terms = (y, _floats(node.corrected_bias), *inputs[1:])
            return stages.map(lambda first, *others: sum(others, first), *terms)
        case ir.Affine():
            constants = _floats(node.scale), _floats(node.bias)
            return stages.map(lambda x, scale, bias: x * scale + bias, inputs[0], *constants)
        case ir.Map():
            return inputs[0]
        case ir.Binary():
            return stages.map(ARITHMETIC[node.kind], *inputs)
        case ir.Pool():
            y = stages.pool(inputs[0], node, shape, -np.inf)
            if node.weight is None:
                return y
            return stages.map(ARITHMETIC["mul"], y, _floats(node.weight[..., None]))
        case ir.Resize():
            return stages.resize(inputs[0], node)
        case ir.Softmax():
            return _softmax(stages, inputs[0], node.log)
        case ir.ArgMax():
            return stages.cast(stages.argmax(inputs[0], node.last), "float32")
        case ir.Move():
            return stages.move(inputs, node, shape, "float32")
        case ir.Constant():
            return stages.map(lambda value: value, _floats(node.value))
    raise TypeError(f"{node.op} is not a float operator")


def _softmax(stages: Stages, x: Value, log: bool) -> Value:
    x = stages.map(ARITHMETIC["sub"], x, stages.over_channels(te.max, x))
    exponential = stages.map(tirx.exp, x)
    total = stages.over_channels(te.sum, exponential)
    if log:
        return stages.map(lambda value, total: value - tirx.log(total), x, total)
    return stages.map(_PRIMITIVES["div"], exponential, total)


def _evaluate(function: ir.Function, x: Expr) -> Expr:
    values = [x]
    for name, operands in function.steps():
        arguments = [
            values[o.index] if isinstance(o, ir.Slot) else tirx.const(o, "float32")
            for o in operands
        ]
        values.append(_PRIMITIVES[name](*arguments))
    return values[-1]


def _floats(values: ir.Array) -> ir.Array:
    return values.astype(np.float32, copy=False)
