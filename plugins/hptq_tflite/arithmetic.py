"""Functions of single elements, comparisons and reductions."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hptq_tvm.frontend import Unsupported

from .scope import Call, Rule, Value

#: They take the same inputs in ONNX.
_SAME = {
    "ABS": "Abs", "ADD": "Add", "ADD_N": "Sum", "CEIL": "Ceil", "COS": "Cos", "DIV": "Div",
    "ELU": "Elu", "EQUAL": "Equal", "EXP": "Exp", "FLOOR": "Floor", "GREATER": "Greater",
    "GREATER_EQUAL": "GreaterOrEqual", "HARD_SWISH": "HardSwish", "LESS": "Less",
    "LESS_EQUAL": "LessOrEqual", "LOG": "Log", "LOGICAL_AND": "And", "LOGICAL_NOT": "Not",
    "LOGICAL_OR": "Or", "LOGISTIC": "Sigmoid", "LOG_SOFTMAX": "LogSoftmax", "MAXIMUM": "Max",
    "MINIMUM": "Min", "MUL": "Mul", "NEG": "Neg", "POW": "Pow", "PRELU": "PRelu", "RELU": "Relu",
    "ROUND": "Round", "SELECT_V2": "Where", "SIN": "Sin", "SQRT": "Sqrt", "SUB": "Sub",
    "TANH": "Tanh",
}  # fmt: skip
_REDUCTIONS = {
    "MEAN": "ReduceMean", "SUM": "ReduceSum", "REDUCE_MAX": "ReduceMax", "REDUCE_MIN": "ReduceMin",
    "REDUCE_PROD": "ReduceProd",
}  # fmt: skip
_INDICES = ("ArgMax", "ArgMin")
_KEEPING_SIGNS = ("Identity", "Reshape", "Squeeze", "Unsqueeze", "Transpose", "Cast", "Div")
#: A running sum is a product with a triangle of ones, which has the square of this many weights.
_LONGEST_SUM = 1024


def _same(kind: str, call: Call) -> str:
    return call.activated(call.add(kind, *call.operands()))


def _square(call: Call, x: Value) -> str:
    return call.add("Mul", x, x)


def _softmax(call: Call) -> str:
    beta = call.option("Beta", 0.0)
    return call.add("Softmax", call[0] if beta == 1 else call.add("Mul", call[0], beta))


def _sign(call: Call) -> str:
    one, zero = (np.array(x, call.result_type) for x in (1, 0))
    below = call.add("Where", call.add("Less", call[0], zero), -one, zero)
    return call.add("Where", call.add("Greater", call[0], zero), one, below)


def _select(call: Call) -> str:
    """A test with one axis goes along the first, and not the last."""
    later = list(range(1, call.rank(1))) if call.rank() == 1 else []
    return call.add(
        "Where", call.add("Unsqueeze", call[0], later) if later else call[0], call[1], call[2]
    )


def _is_index(call: Call, x: Value) -> bool:
    """Whether it is known not to be negative, so that rounding down is rounding toward zero."""
    for node in reversed(call.scope.nodes) if isinstance(x, str) else ():
        if node.output[0] == x:
            if node.op_type not in _KEEPING_SIGNS:
                return node.op_type in _INDICES
            x = node.input[0]
    return False


def _floor_divide(call: Call) -> str:
    x, y = call[0], call[1]
    if call.result_type.kind == "f":
        return call.add("Floor", call.add("Div", x, y))
    if isinstance(y, str) or np.any(y <= 0) or not _is_index(call, x):
        x = call.add("Sub", x, call.add("Mod", x, y))
    return call.add("Div", x, y)


def _floor_remainder(call: Call) -> str:
    if call.result_type.kind == "f":
        return call.add("Sub", call[0], call.add("Mul", _floor_divide(call), call[1]))
    return call.add("Mod", call[0], call[1])


def _reduced(call: Call, kind: str, x: Value) -> str:
    axes = (
        call[1] if isinstance(call[1], str) else np.unique(call.constant(1) % max(call.rank(), 1))
    )
    keep = int(call.option("KeepDims"))
    return call.add(kind, x, call.scope.vector(axes), keepdims=keep, noop_with_empty_axes=1)


def _logical(kind: str, call: Call) -> str:
    return call.add("Greater", _reduced(call, kind, call.scope.cast(call[0], np.float32)), 0.5)


def _extreme(kind: str, call: Call) -> str:
    return call.add(kind, call[0], axis=int(call.constant(1).item()), keepdims=0)


def _running_sum(call: Call) -> Any:
    axis, order = int(call.constant(1).item()), list(range(call.rank()))
    if call.result_type.kind != "f" or (length := call.tensor().shape[axis]) > _LONGEST_SUM:
        options = {name.lower(): int(call.option(name)) for name in ("Exclusive", "Reverse")}
        return call.add("CumSum", call[0], call[1], **options)
    ones = np.triu(np.ones((length, length)), int(call.option("Exclusive")))
    order[axis], order[-1] = order[-1], order[axis]
    y = call.add(
        "MatMul", call.scope.transposed(call[0], *order), ones.T if call.option("Reverse") else ones
    )
    return call.scope.transposed(y, *order)


def _one_hot(call: Call) -> str:
    values = call.add("Concat", *(call.scope.vector(call[n]) for n in (3, 2)), axis=0)
    return call.add("OneHot", call[0], call[1], values, axis=call.option("Axis"))


def _fake_quantize(call: Call) -> Any:
    """Its range is moved so that zero has a code."""
    low, high, first = call.option("Min"), call.option("Max"), int(call.option("NarrowRange"))
    if not (2 <= (bits := call.option("NumBits")) <= 15 and low < high):
        raise Unsupported("its range is empty, or it has fewer than 2 bits or more than 15")
    last = (1 << bits) - 1
    step = np.float32((high - low) / (last - first))
    zero = int(np.clip(np.floor(first - low / step + 0.5), first, last))
    x = call.add("Clip", call[0], (first - zero) * step, (last - zero) * step)
    like = replace(call.tensor(), scale=np.array([step]), zero_point=np.array([zero]))
    return call.scope.rounded(x, replace(like, dtype="uint8" if bits <= 8 else "int16"))


RULES: dict[str, Rule] = {
    **{name: partial(_same, kind) for name, kind in _SAME.items()},
    **{
        name: lambda call, kind=kind: _reduced(call, kind, call[0])
        for name, kind in _REDUCTIONS.items()
    },
    # The result's own tensor says how it is rounded.
    **dict.fromkeys(("QUANTIZE", "DEQUANTIZE", "DENSIFY"), lambda call: call[0]),
    "ARG_MAX": partial(_extreme, "ArgMax"),
    "ARG_MIN": partial(_extreme, "ArgMin"),
    "CAST": lambda call: call.scope.cast(call[0], call.result_type),
    "CUMSUM": _running_sum,
    "FAKE_QUANT": _fake_quantize,
    "FLOOR_DIV": _floor_divide,
    "FLOOR_MOD": _floor_remainder,
    "GELU": lambda call: call.add(
        "Gelu", call[0], approximate="tanh" if call.option("Approximate") else "none"
    ),
    "L2_NORMALIZATION": lambda call: call.add("LpNormalization", call[0]),
    "LEAKY_RELU": lambda call: call.add("LeakyRelu", call[0], alpha=call.option("Alpha", 0.0)),
    "NOT_EQUAL": lambda call: call.add("Not", call.add("Equal", call[0], call[1])),
    "ONE_HOT": _one_hot,
    "REDUCE_ALL": partial(_logical, "ReduceMin"),
    "REDUCE_ANY": partial(_logical, "ReduceMax"),
    "RELU6": lambda call: call.add("Clip", call[0], 0.0, 6.0),
    "RELU_0_TO_1": lambda call: call.add("Clip", call[0], 0.0, 1.0),
    "RELU_N1_TO_1": lambda call: call.add("Clip", call[0], -1.0, 1.0),
    "RSQRT": lambda call: call.add("Reciprocal", call.add("Sqrt", call[0])),
    "SELECT": _select,
    "SIGN": _sign,
    "SOFTMAX": _softmax,
    "SQUARE": lambda call: _square(call, call[0]),
    "SQUARED_DIFFERENCE": lambda call: _square(call, call.add("Sub", call[0], call[1])),
}
