"""An activation that stands alone, and ONNX's elementwise functions, which become activations."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import ir
from ..backend import Kernel, KernelRequest
from ..backend.loops import elementwise_kernel
from ..calibration import Buffer, FloatProgram
from ..calibration.elementwise import emit_copy
from ..export import OnnxWriter
from ..frontend import Converter, SourceNode, Symbol
from ..frontend.builder import View
from ..frontend.channelwise import Chain, activate
from ..frontend.expressions import Expression, X, call
from ..frontend.layout import compact
from ..frontend.source_node import SourceValue
from ..ir import Array, Graph, Tensor
from ..lowering import fit_accumulator, left_shift

#: A deeper chain is cut in two, which bounds the work for each node.
_MAX_DEPTH = 64

Formula = Callable[[SourceNode, Expression], Expression]


class Map(ir.Layer):
    """An activation that stands alone."""

    op = "map"
    elementwise = only_activates = splits_by_channel = True

    def evaluate(self, x: Array) -> Array:
        return x

    def fast_kernel(self, program: FloatProgram, x: Buffer, y: Buffer) -> None:
        emit_copy(program, x, y)

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        return [gradient]

    def scaled_inputs(self, graph: Graph) -> list[int]:
        return [0]

    def offset_gains(self, graph: Graph) -> list[float]:
        return [1]

    def lower(self, graph: Graph) -> ir.IntLayer:
        start = graph[self.input].grid.exponent
        return fit_accumulator(graph, self, start, lambda e: IntMap(lift=left_shift(start, e)))


class IntMap(ir.IntLayer):
    """The accumulator is the input, shifted left by `lift`."""

    op = "int_map"
    elementwise = channels_alike = True
    lift: int = 0

    def evaluate(self, x: Array) -> Array:
        return ir.shift_left(x, self.lift)

    def bound(self, x: Tensor) -> Array:
        return ir.shifted_bound(x.grid.magnitude, self.lift)

    @property
    def operand_shifts(self) -> list[int]:
        return [self.lift]

    def export(self, writer: OnnxWriter, x: str) -> tuple[str, float]:
        return x, writer.graph[self.input].grid.step / 2.0**self.lift

    def kernel(self, request: KernelRequest) -> Kernel:
        return elementwise_kernel("map_portable", self, request, [self.lift], lambda x: x)


def extend(
    node: SourceNode, values: Sequence[SourceValue], formula: Callable[..., Expression]
) -> Chain | None:
    """The chain that applies a formula to scalars and to functions of one and the same tensor."""
    variables = [value for value in values if not isinstance(value, np.ndarray)]
    shape = np.broadcast_shapes(*(value.shape for value in values))
    uniform = all(np.all(v == v.flat[0]) for v in values if isinstance(v, np.ndarray))
    if not uniform or not variables or math.prod(shape) != math.prod(variables[0].shape):
        return None
    chains = [_as_chain(node, value) for value in variables]
    root = chains[0].root
    if any(chain.root.addresses is not root.addresses for chain in chains):
        return None
    expressions = iter(chain.expression for chain in chains)
    expression = formula(
        *(float(v.flat[0]) if isinstance(v, np.ndarray) else next(expressions) for v in values)
    )
    if shape != root.shape:
        root = View(root.addresses.reshape(shape), root.site)
    return Chain(root, expression)


def _as_chain(node: SourceNode, value: View | Chain) -> Chain:
    if isinstance(value, Chain) and value.result is None and value.expression.depth < _MAX_DEPTH:
        return value
    return Chain(node.as_view(value), X)


def _converter(formula: Formula) -> Converter:
    def convert(node: SourceNode) -> SourceValue:
        chain = _as_chain(node, node.view() if isinstance(x := node.value(), np.ndarray) else x)
        return Chain(chain.root, formula(node, chain.expression))

    return Converter(convert, elementwise=True)


def _primitive(name: str, _: SourceNode, x: Expression) -> Expression:
    return call(name, x)


def leak(x: Expression, slope: float) -> Expression:
    return call("if_positive", x, x, x * slope)


def _clip(node: SourceNode, x: Expression) -> Expression:
    low, high = node.parameter(1, "min", -math.inf), node.parameter(2, "max", math.inf)
    return x.clip(np.asarray(low).item(), np.asarray(high).item())


def _elu(x: Expression, alpha: float) -> Expression:
    return call("max", x, 0) + (call("exp", call("min", x, 0)) - 1) * alpha


def _celu(node: SourceNode, x: Expression) -> Expression:
    alpha = node.attribute("alpha", 1.0)
    return call("max", x, 0) + call("min", (call("exp", x / alpha) - 1) * alpha, 0)


def _selu(node: SourceNode, x: Expression) -> Expression:
    gamma = node.attribute("gamma", 1.0507009873554805)
    return _elu(x, node.attribute("alpha", 1.6732632423543772)) * gamma


def _gelu(node: SourceNode, x: Expression) -> Expression:
    if node.attribute("approximate", "none") == "tanh":
        step = call("tanh", (x + x * x * x * 0.044715) * math.sqrt(2 / math.pi))
    else:
        step = call("erf", x / math.sqrt(2))
    return x * (step + 1) * 0.5


def _shrink(node: SourceNode, x: Expression) -> Expression:
    bias, reach = node.attribute("bias", 0.0), node.attribute("lambd", 0.5)
    below = call("if_positive", call("sub", -reach, x), x + bias, 0)
    return call("if_positive", x - reach, x - bias, below)


_PRIMITIVE_KINDS = ("Abs", "Cos", "Erf", "Exp", "Log", "Sigmoid", "Sin", "Softplus", "Sqrt", "Tanh")
_FORMULAS: dict[str, Formula] = {
    **{kind: partial(_primitive, kind.lower()) for kind in _PRIMITIVE_KINDS},
    "Celu": _celu,
    "Elu": lambda node, x: _elu(x, node.attribute("alpha", 1.0)),
    "Gelu": _gelu,
    "HardSigmoid": lambda node, x: (
        x * node.attribute("alpha", 0.2) + node.attribute("beta", 0.5)
    ).clip(0, 1),
    "HardSwish": lambda _, x: x * (x / 6 + 0.5).clip(0, 1),
    "LeakyRelu": lambda node, x: leak(x, node.attribute("alpha", 0.01)),
    "Mish": lambda _, x: x * call("tanh", call("softplus", x)),
    "Neg": lambda _, x: x * -1,
    "Reciprocal": lambda _, x: call("div", 1, x),
    "Relu": lambda _, x: call("max", x, 0),
    "Selu": _selu,
    "Shrink": _shrink,
    "Softsign": lambda _, x: x / (call("abs", x) + 1),
    "Swish": lambda node, x: x * call("sigmoid", x * node.attribute("alpha", 1.0)),
    "ThresholdedRelu": lambda node, x: call("if_positive", x - node.attribute("alpha", 1.0), x, 0),
}


def _computed_clip(node: SourceNode) -> Any:
    x, *bounds = node.operands
    if not any(isinstance(bound, Symbol) for bound in bounds):
        return _converter(_clip)(node)
    for kind, bound in zip(("Max", "Min"), bounds, strict=False):
        x = x if bound is None else node.build.onnx(kind, x, bound)
    return x


def _prelu(node: SourceNode) -> SourceValue:
    slope = node.weight(1)
    if chain := extend(node, [node.value(), slope], leak):
        return chain
    return activate(node.builder, node.view(), {"slope": compact(slope)})


_PLAIN = "the activation of the layer before, with no table. Slopes are constants."
_TABLE = "one table for a whole chain of such functions."
_LINEAR = ("Relu", "LeakyRelu", "HardSigmoid", "Abs", "Neg")
CONVERTERS = {
    **{kind: replace(_converter(_FORMULAS[kind]), summary=_PLAIN) for kind in _LINEAR},
    "PRelu": Converter(_prelu, elementwise=True, summary=_PLAIN),
    "Clip": Converter(
        _computed_clip,
        variables=3,
        elementwise=True,
        takes_integers="numbers",
        summary="such an activation, or `binary` if its bounds are computed.",
    ),
    **{
        kind: replace(_converter(formula), summary=_TABLE)
        for kind, formula in _FORMULAS.items()
        if kind not in _LINEAR
    },
}
