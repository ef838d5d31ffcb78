"""Elementwise functions of one tensor, each written in the dialect's primitives."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..builder import View
from ..channelwise import Chain
from ..expressions import Term, X, call
from ..limits import Unsupported
from ..source_node import Converter, Operation, Value

#: A deeper chain is cut in two, which bounds the work for each node.
_MAX_DEPTH = 64

Formula = Callable[[Operation, Term], Term]


def extend(op: Operation, values: Sequence[Value], formula: Callable[..., Term]) -> Chain | None:
    """The chain that applies a formula to scalars and to functions of one and the same tensor."""
    variables = [value for value in values if not isinstance(value, np.ndarray)]
    shape = np.broadcast_shapes(*(value.shape for value in values))
    uniform = all(np.all(v == v.flat[0]) for v in values if isinstance(v, np.ndarray))
    if not uniform or not variables or math.prod(shape) != math.prod(variables[0].shape):
        return None
    chains = [_as_chain(op, value) for value in variables]
    root = chains[0].root
    if any(chain.root.addresses is not root.addresses for chain in chains):
        return None
    terms = iter(chain.term for chain in chains)
    term = formula(
        *(float(v.flat[0]) if isinstance(v, np.ndarray) else next(terms) for v in values)
    )
    if shape != root.shape:
        root = View(root.addresses.reshape(shape), root.site)
    return Chain(root, term)


def _as_chain(op: Operation, value: View | Chain) -> Chain:
    if isinstance(value, Chain) and value.result is None and value.term.depth < _MAX_DEPTH:
        return value
    return Chain(op.as_view(value), X)


def _converter(formula: Formula) -> Converter:
    def convert(op: Operation) -> Value:
        chain = _as_chain(op, op.view() if isinstance(x := op.value(), np.ndarray) else x)
        return Chain(chain.root, formula(op, chain.term))

    return Converter(convert, elementwise=True)


def _primitive(name: str, _: Operation, x: Term) -> Term:
    return call(name, x)


def leak(x: Term, slope: float) -> Term:
    return call("if_positive", x, x, x * slope)


def _clip(op: Operation, x: Term) -> Term:
    low, high = op.parameter(1, "min", -math.inf), op.parameter(2, "max", math.inf)
    return x.clip(np.asarray(low).item(), np.asarray(high).item())


def _elu(x: Term, alpha: float) -> Term:
    return call("max", x, 0) + (call("exp", call("min", x, 0)) - 1) * alpha


def _celu(op: Operation, x: Term) -> Term:
    alpha = op.get("alpha", 1.0)
    return call("max", x, 0) + call("min", (call("exp", x / alpha) - 1) * alpha, 0)


def _selu(op: Operation, x: Term) -> Term:
    return _elu(x, op.get("alpha", 1.6732632423543772)) * op.get("gamma", 1.0507009873554805)


def _gelu(op: Operation, x: Term) -> Term:
    if op.get("approximate", "none") == "tanh":
        step = call("tanh", (x + x * x * x * 0.044715) * math.sqrt(2 / math.pi))
    else:
        step = call("erf", x / math.sqrt(2))
    return x * (step + 1) * 0.5


def _shrink(op: Operation, x: Term) -> Term:
    bias, reach = op.get("bias", 0.0), op.get("lambd", 0.5)
    below = call("if_positive", call("sub", -reach, x), x + bias, 0)
    return call("if_positive", x - reach, x - bias, below)


_FORMULAS: dict[str, Formula] = {
    **{
        kind: partial(_primitive, kind.lower())
        for kind in (
            "Abs",
            "Cos",
            "Erf",
            "Exp",
            "Log",
            "Sigmoid",
            "Sin",
            "Softplus",
            "Sqrt",
            "Tanh",
        )
    },
    "Celu": _celu,
    "Clip": _clip,
    "Elu": lambda op, x: _elu(x, op.get("alpha", 1.0)),
    "Gelu": _gelu,
    "HardSigmoid": lambda op, x: (x * op.get("alpha", 0.2) + op.get("beta", 0.5)).clip(0, 1),
    "HardSwish": lambda _, x: x * (x / 6 + 0.5).clip(0, 1),
    "LeakyRelu": lambda op, x: leak(x, op.get("alpha", 0.01)),
    "Mish": lambda _, x: x * call("tanh", call("softplus", x)),
    "Neg": lambda _, x: x * -1,
    "Reciprocal": lambda _, x: call("div", 1, x),
    "Relu": lambda _, x: call("max", x, 0),
    "Selu": _selu,
    "Shrink": _shrink,
    "Softsign": lambda _, x: x / (call("abs", x) + 1),
    "Swish": lambda op, x: x * call("sigmoid", x * op.get("alpha", 1.0)),
    "ThresholdedRelu": lambda op, x: call("if_positive", x - op.get("alpha", 1.0), x, 0),
}

#: Operators of several inputs that are compiled only as steps of a function of one tensor.
_STEPS: dict[str, Callable[..., Term]] = {
    "Greater": lambda a, b: call("if_positive", call("sub", a, b), 1, 0),
    "GreaterOrEqual": lambda a, b: call("if_positive", call("sub", b, a), 0, 1),
    "Less": lambda a, b: call("if_positive", call("sub", b, a), 1, 0),
    "LessOrEqual": lambda a, b: call("if_positive", call("sub", a, b), 0, 1),
    "Pow": partial(call, "pow"),
    "Where": partial(call, "if_positive"),
}


def _step(op: Operation) -> Value:
    chain = extend(op, [op.value(i) for i in range(len(op.inputs))], _STEPS[op.kind])
    if chain is None:
        raise Unsupported("its inputs must be scalars, or functions of one and the same tensor")
    return chain


CONVERTERS = {
    **{kind: _converter(formula) for kind, formula in _FORMULAS.items()},
    **{kind: Converter(_step, variables=None, elementwise=True) for kind in _STEPS},
}
