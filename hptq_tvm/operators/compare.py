"""Comparisons, and ONNX's operators on truth values. A truth value is a code of 0 or 1."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from .. import ir
from ..backend import Kernel, KernelRequest, tir
from ..backend.loops import elementwise_kernel
from ..backend.tir import Value
from ..export import OnnxWriter
from ..frontend import Converter, SourceNode, Unsupported
from ..frontend.builder import GraphBuilder, View
from ..frontend.expressions import Expression, call
from ..frontend.layout import broadcast_operands, compact
from ..frontend.source_node import SourceValue, axis_within
from ..ir import Array, Graph, Shape, Tensor
from ..lowering import fit_accumulator, left_shift
from .binary import combine
from .fixed_point import NUMPY
from .map import extend

Relation = Literal["greater", "less", "equal"]
#: Two 16-bit codes that are shifted left by up to this much have a difference within 32 bits.
_MOST_LIFT = 14
#: Every code is nearer to zero than this.
_BEYOND_CODES = 2**16
_ONNX_FLOAT = 1  # TensorProto.FLOAT, which is not worth loading ONNX for


class _Comparison(ir.Node):
    elementwise = True
    relation: Relation
    negated: bool = False
    #: If it has one, the node has one input, and compares that with this.
    threshold: float | None = None

    @property
    def arity(self) -> int:
        return 2 if self.threshold is None else 1

    def output_shape(self, *shapes: Shape) -> tuple[int, ...]:
        return np.broadcast_shapes(*shapes)


class Compare(_Comparison, ir.Layer):
    """1 where the relation holds between the inputs and else 0, or the reverse if `negated`."""

    op = "compare"
    value_range = (0.0, 1.0)

    def evaluate(self, a: Array, b: Array | None = None) -> Array:
        holds = getattr(np, self.relation)(a, self.threshold if b is None else b)
        return (holds != self.negated).astype(a.dtype)

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        return []

    def index_count(self, graph: Graph) -> int | None:
        return 2 if self.activation.is_identity else None

    def lower(self, graph: Graph) -> ir.IntLayer:
        exponents = [graph[name].grid.exponent for name in self.inputs]
        common, threshold = max(min(exponents), max(exponents) - _MOST_LIFT), None
        if self.threshold is not None:
            codes = np.clip(self.threshold / 2.0**common, -_BEYOND_CODES, _BEYOND_CODES)
            whole: Any = {"greater": math.floor, "less": math.ceil, "equal": round}[self.relation]
            threshold = whole(codes)
        lifts = tuple(left_shift(exponent, common) for exponent in exponents)
        node = IntCompare(
            relation=self.relation, negated=self.negated, threshold=threshold, lifts=lifts
        )
        return fit_accumulator(graph, self, 0, lambda e: replace(node, lift=left_shift(0, e)))


class IntCompare(_Comparison, ir.IntLayer):
    """Compares the inputs, each shifted left by one of the `lifts`. Truth is `1 << lift`."""

    op = "int_compare"
    lifts: tuple[int, ...]
    lift: int = 0

    def problems(self, graph: Graph) -> Iterator[str]:
        if len(self.lifts) != self.arity or max(self.lifts) > _MOST_LIFT:
            yield "it needs one shift for each input, of 14 bits at most"
        if self.threshold and (self.threshold % 1 or abs(self.threshold) > _BEYOND_CODES):
            yield "its threshold is no code"

    def _truth(self, ops: Any, a: Value, b: Value = None) -> Value:
        sign = ops.let("sign", ops.clamp(a - (int(self.threshold or 0) if b is None else b), -1, 1))
        if self.relation == "equal":
            holds = 1 - (sign & 1)
        else:
            holds = ops.maximum(sign if self.relation == "greater" else -sign, 0)
        return (1 - holds if self.negated else holds) * (1 << self.lift if self.lift >= 0 else 0)

    def evaluate(self, *inputs: Array) -> Array:
        return self._truth(NUMPY, *map(ir.shift_left, inputs, self.lifts))

    def bound(self, *inputs: Tensor) -> float:
        return 2.0**self.lift

    @property
    def operand_shifts(self) -> tuple[int, ...]:
        return (*self.lifts, self.lift)

    def kernel(self, request: KernelRequest) -> Kernel:
        truth = partial(self._truth, tir)
        return elementwise_kernel("compare_portable", self, request, self.lifts, truth)

    def export(self, writer: OnnxWriter, a: str, *b: str) -> tuple[str, float]:
        limit = (self.threshold or 0) * writer.graph[self.input].grid.step
        holds = writer.op(self.relation.capitalize(), a, b[0] if b else writer.constant(limit))
        holds = writer.op("Not", holds) if self.negated else holds
        return writer.op("Cast", holds, to=_ONNX_FLOAT), 2.0**-self.lift


def compared(
    node: SourceNode,
    relation: Relation,
    operands: Sequence[SourceValue],
    negated: bool = False,
    whole: bool = False,
) -> View:
    """`whole` says that the operands are integers, which must keep their exact values."""
    a, b = operands
    if isinstance(a, np.ndarray):
        a, b = b, a
        relation = (
            "greater" if relation == "less" else "less" if relation == "greater" else relation
        )
    shape, threshold = np.broadcast_shapes(a.shape, b.shape), None
    if isinstance(b, np.ndarray) and b.size and np.all(b == b.flat[0]):
        threshold = float(np.clip(float(b.flat[0]), *np.finfo(np.float32).max * np.array([-1, 1])))
    builder, views = (
        node.builder,
        [node.as_view(x) for x in ((a, b) if threshold is None else (a,))],
    )
    if threshold is not None and relation == "equal":
        # A layer's rounding would miss the very value that its input has.
        addresses, scale, bias = _before_scalings(builder, compact(views[0].addresses))
        views, threshold = [View(addresses, views[0].site)], (threshold - bias) / scale
        whole = whole or all(
            tensor.name in builder.integers for tensor in builder.owners(addresses)
        )
    layout, inputs = broadcast_operands(builder, views)
    for tensor in inputs if whole else ():
        builder.keep_whole(tensor)
    compare = Compare(relation=relation, negated=negated, threshold=threshold)
    node.builder.keep_whole(result := node.builder.emit(compare, inputs), 2)
    return View(np.broadcast_to(layout.view(node.builder, result).addresses, shape))


def _before_scalings(builder: GraphBuilder, addresses: Array) -> tuple[Array, float, float]:
    """Earlier addresses, and the factor and the addend that make these values of theirs."""
    scale, bias = 1.0, 0.0
    while len(owners := builder.owners(addresses)) == 1:
        layer = builder.nodes.get(owners[0].name)
        if not isinstance(layer, ir.ChannelScaling) or not layer.activation.is_identity:
            break
        if np.ptp(layer.scale) or np.ptp(layer.bias) or not layer.scale[0]:
            break
        scale, bias = scale * float(layer.scale[0]), bias + scale * float(layer.bias[0])
        addresses = addresses - builder.base(owners[0]) + builder.base(builder.tensor(layer.input))
    return addresses, scale, bias


def is_zero_where(builder: GraphBuilder, values: Array, test: View, holds: bool) -> bool:
    """Whether a test has the truth value `holds` just where the values at these addresses are 0."""
    flags, *others = builder.owners(test.addresses)
    check = builder.nodes.get(flags.name)
    if others or not isinstance(check, Compare) or check.threshold is None:
        return False
    addresses, scale, bias = _before_scalings(builder, values)
    tested = test.addresses - builder.base(flags) + builder.base(builder.tensor(check.input))
    is_equal = check.relation == "equal" and check.negated != holds
    return is_equal and check.threshold == -bias / scale and bool(np.all(tested == addresses))


def truth(node: SourceNode, value: SourceValue, negated: bool = False) -> View:
    """A value that is 0 or 1, as one whose codes are, or its negation."""
    view = node.as_view(value)
    if negated:
        return compared(node, "less", [view, np.array(0.5)])
    for tensor in node.builder.owners(view.addresses):
        node.builder.keep_whole(tensor, 2)
    return view


def _comparison(relation: Relation, negated: bool, node: SourceNode) -> SourceValue:
    operands, whole = [node.value(0), node.value(1)], node.holds_integers(0)

    def step(a: Expression | float, b: Expression | float) -> Expression:
        excess = call("sub", a, b) if relation == "greater" else call("sub", b, a)
        return call("if_positive", excess, 1 - negated, int(negated))

    # As a step of a function of one tensor, it may share that function's table.
    chain = None if whole or relation == "equal" else extend(node, operands, step)
    return chain or compared(node, relation, operands, negated, whole)


def _logic(node: SourceNode) -> SourceValue:
    a, b = (truth(node, node.value(position)) for position in range(2))
    if node.kind == "Xor":
        return compared(node, "equal", [a, b], negated=True)
    return truth(node, combine(node, "min" if node.kind == "And" else "max", a, b))


def _never(node: SourceNode) -> SourceValue:
    return np.zeros(node.value().shape, bool)


def one_hot(node: SourceNode, indices: View, classes: Array) -> View:
    """A new last axis, which tells for each of the classes whether an index is that."""
    spread = View(indices.addresses[..., None], indices.site)
    return compared(node, "equal", [spread, classes], whole=True)


def _one_hot(node: SourceNode) -> SourceValue:
    x, depth, (off, on) = node.view(), int(np.ravel(node.parameter(1))[0]), node.weight(2)
    if depth < 1:
        raise Unsupported("its depth is not positive")
    for tensor in node.builder.owners(x.addresses):
        node.builder.keep_whole(tensor, depth)
    hot = one_hot(node, x, np.arange(depth))
    result = node.as_view(
        combine(node, "add", combine(node, "mul", hot, np.array(on - off)), np.array(off))
    )
    axis = axis_within(node.attribute("axis", -1), len(hot.shape))
    return View(np.moveaxis(result.addresses, -1, axis))


def _converter(
    convert: Callable[[SourceNode], SourceValue], summary: str, **facts: Any
) -> Converter:
    facts = {"variables": None, "gives_integers": True, "takes_integers": "indices", **facts}
    return Converter(convert, summary=summary, **facts)


_ORDERS: dict[str, tuple[Relation, bool]] = {
    "Greater": ("greater", False),
    "Less": ("less", False),
    "GreaterOrEqual": ("less", True),
    "LessOrEqual": ("greater", True),
}
_ORDERED = "`compare`; or a step of a table, between scalars and functions of one tensor."
_EXACT = "`compare`. Real numbers are equal if their codes are."
_LOGIC = "`compare` or `binary`, on codes of 0 and 1."
CONVERTERS = {
    **{
        k: _converter(partial(_comparison, *v), _ORDERED, elementwise=True)
        for k, v in _ORDERS.items()
    },
    "Equal": _converter(partial(_comparison, "equal", False), _EXACT),
    **dict.fromkeys(["And", "Or", "Xor"], _converter(_logic, _LOGIC)),
    "Not": _converter(lambda node: truth(node, node.value(), negated=True), _LOGIC),
    **dict.fromkeys(["IsNaN", "IsInf"], _converter(_never, "false, since every code is finite.")),
    "OneHot": _converter(
        _one_hot, "`compare`. No index is negative.", variables=1, gives_integers=False
    ),
}
