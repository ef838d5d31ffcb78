"""Arithmetic between two tensors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Literal

import numpy as np

from .. import ir
from ..backend import Kernel, KernelRequest, tir
from ..backend.loops import elementwise_kernel
from ..calibration import Buffer, FloatProgram
from ..calibration.elementwise import OPERATIONS, emit_binary
from ..export import OnnxWriter
from ..frontend import Converter, SourceNode, Unsupported
from ..frontend.builder import GraphBuilder, View
from ..frontend.channelwise import activate, affine, varies_by_channel
from ..frontend.expressions import call
from ..frontend.layout import broadcast_operands, compact
from ..frontend.masked import Masked
from ..frontend.source_node import SourceValue
from ..ir import Array, Graph, Shape, Tensor
from ..lowering import fit_accumulator, left_shift
from .embedding import divided
from .map import extend
from .substitute import substituted, sum_to

#: A constant along one axis, up to this long, is worth moving that axis to the channels for.
_MAX_CHANNELS = 1024


class _Arithmetic(ir.Node):
    elementwise = True
    arity = 2
    kind: Literal["add", "sub", "mul", "min", "max"]

    def output_shape(self, a: Shape, b: Shape) -> tuple[int, ...]:
        return np.broadcast_shapes(a, b)


class Binary(_Arithmetic, ir.Layer):
    """Arithmetic on two tensors, either of which is repeated along its axes of length 1."""

    op = "binary"

    def evaluate(self, a: Array, b: Array) -> Array:
        return ir.PRIMITIVES[self.kind][1](a, b)

    def fast_kernel(self, program: FloatProgram, a: Buffer, b: Buffer, y: Buffer) -> None:
        emit_binary(program, self.kind, a, b, y)

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        a, b = inputs
        factors: Any = (b, a) if self.kind == "mul" else (1, 1 if self.kind == "add" else -1)
        if self.kind in ("min", "max"):
            first = a <= b if self.kind == "min" else a >= b
            factors = first, ~first
        return [sum_to(x.shape, gradient * f) for x, f in zip(inputs, factors, strict=True)]

    @property
    def adds_inputs(self) -> bool:
        return self.kind == "add"

    def scaled_inputs(self, graph: Graph) -> list[int]:
        """Either factor of a product could carry the scale. The larger has more to gain."""
        a, b = (graph[name].size for name in self.inputs)
        return [int(b > a)] if self.kind == "mul" else [0, 1]

    def offset_gains(self, graph: Graph) -> tuple[int, int] | None:
        return {"add": (1, 1), "sub": (1, -1)}.get(self.kind)

    def under_mask(self, builder: GraphBuilder, *operands: Masked) -> Masked | None:
        shape = np.broadcast_shapes(*(x.scores.shape for x in operands))
        a, b = (x.moved(partial(np.broadcast_to, shape=shape)) for x in operands)
        if self.kind in ("min", "max"):
            return _extreme_under_mask(builder, self.kind, a, b)
        if self.kind == "mul":
            x, other = (b, a) if a.is_plain else (a, b)
            factors = builder.values_at(other.scores) if other.is_plain else None
            if factors is None:
                return None
            return x.times(factors.astype(float), _of_scores(builder, "mul", a, b))
        added = b if self.kind == "add" else replace(b, penalty=-b.penalty, level=-b.level)
        return a.plus(builder, added, _of_scores(builder, self.kind, a, b))

    def lower(self, graph: Graph) -> ir.IntLayer:
        a, b = (graph[name].grid for name in self.inputs)
        natural = a.exponent + b.exponent if self.kind == "mul" else min(a.exponent, b.exponent)

        def build(exponent: Array) -> ir.IntLayer:
            shifts = left_shift(a.exponent, exponent), left_shift(b.exponent, exponent)
            if self.kind == "mul":  # Any bits that must go come off the wider factor.
                shift = left_shift(natural, exponent)
                shifts = (shift, 0) if a.bits >= b.bits else (0, shift)
            return IntBinary(kind=self.kind, lifts=shifts)

        return fit_accumulator(graph, self, natural, build)


def _of_scores(builder: GraphBuilder, kind: str, a: Masked, b: Masked) -> Array:
    """The addresses of the result for the scores alone. Adding a mask's zeros costs no node."""

    def value(scores: Array) -> SourceValue:
        known = builder.values_at(scores := compact(scores))
        return View(scores) if known is None else known

    node = SourceNode(builder, "", 0, {}, [], 1)
    result = node.as_view(combine(node, kind, value(a.scores), value(b.scores)))
    return np.broadcast_to(result.addresses, a.scores.shape)


def _extreme_under_mask(builder: GraphBuilder, kind: str, a: Masked, b: Masked) -> Masked | None:
    """Where one operand's mask makes it lose, the other takes the result's place."""
    sign, result = 1 if kind == "max" else -1, _of_scores(builder, kind, a, b)
    for x, other in ((a, b), (b, a)):
        if x.gate is not None and (not other.is_plain or np.any(sign * x.levels > 0)):
            return None
        loses = replace(x, scores=result, penalty=1.0 * (sign * x.penalty < sign * other.penalty))
        if not loses.is_plain:
            result = substituted(builder, loses, other.scores)
    penalty = ir.PRIMITIVES[kind][1](a.penalty, b.penalty)
    return Masked(result, penalty, blur=max(a.blur, b.blur))


class IntBinary(_Arithmetic, ir.IntLayer):
    """Arithmetic on two tensors that broadcast, each shifted left by one of the `lifts`."""

    op = "int_binary"
    lifts: tuple[int, int]

    def evaluate(self, *inputs: Array) -> Array:
        return ir.PRIMITIVES[self.kind][1](*map(ir.shift_left, inputs, self.lifts))

    def bound(self, *inputs: Tensor) -> Array:
        a, b = map(ir.shifted_bound, (x.grid.magnitude for x in inputs), self.lifts)
        return a * b if self.kind == "mul" else a + b

    @property
    def operand_shifts(self) -> tuple[int, int]:
        return self.lifts

    def export(self, writer: OnnxWriter, a: str, b: str) -> tuple[str, float]:
        steps = (writer.graph[name].grid.step for name in self.inputs)
        first, second = (step / 2.0**n for step, n in zip(steps, self.lifts, strict=True))
        if self.kind == "mul":
            return writer.op("Mul", a, b), first * second
        return writer.op(self.kind.capitalize(), a, writer.times(b, first / second)), first

    def kernel(self, request: KernelRequest) -> Kernel:
        extremes = {"min": tir.minimum, "max": tir.maximum}
        function = extremes.get(self.kind) or OPERATIONS[self.kind][1]
        return elementwise_kernel(f"{self.kind}_portable", self, request, self.lifts, function)


def _variadic(kind: str, node: SourceNode) -> SourceValue:
    return reduce(partial(combine, node, kind), map(node.value, range(len(node.inputs))))


def _divide(node: SourceNode) -> SourceValue:
    return divided(node, remainder=False) if node.types else _variadic("div", node)


def _mean(node: SourceNode) -> SourceValue:
    return combine(node, "div", _variadic("add", node), np.array(float(len(node.inputs))))


def combine(node: SourceNode, kind: Any, a: SourceValue, b: SourceValue) -> SourceValue:
    """Two values under the primitive `kind`, by the cheapest operator that can do it."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.asarray(ir.PRIMITIVES[kind][1](a, b))
    if chain := extend(node, [a, b], partial(call, kind)):
        return chain
    if kind == "div" and not isinstance(b, np.ndarray):
        if not isinstance(a, np.ndarray):
            return quotient(node, node.as_view(a), node.as_view(b))
        return combine(node, "mul", a, combine(node, "div", np.array(1.0), b))
    if kind == "div" and isinstance(b, np.ndarray):
        kind, b = "mul", np.asarray(1 / b.astype(np.float64))
    for constant, other in ((a, b), (b, a)):
        if isinstance(constant, np.ndarray):
            view = node.as_view(other)
            shape = np.broadcast_shapes(view.shape, constant.shape)
            view = View(np.broadcast_to(view.addresses, shape), view.site)
            if _suits_channels(node.builder, view, values := compact(constant)):
                return _with_constant(node.builder, kind, view, values, constant is a)
    return _binary(node.builder, Binary(kind=kind), node.as_view(a), node.as_view(b))


def _suits_channels(builder: GraphBuilder, view: View, constant: Array) -> bool:
    along_one_axis = constant.size == max(constant.shape, default=1)
    short = along_one_axis and constant.size <= _MAX_CHANNELS
    return short or varies_by_channel(builder, view, constant)


def _with_constant(
    builder: GraphBuilder, kind: str, view: View, constant: Array, first: bool
) -> View:
    match kind:
        case "add":
            return affine(builder, view, 1, constant)
        case "sub":
            return affine(builder, view, *((-1, constant) if first else (1, -constant)))
        case "mul":
            return affine(builder, view, constant, 0)
    return activate(builder, view, {"high" if kind == "min" else "low": constant})


def _binary(builder: GraphBuilder, node: ir.Node, a: View, b: View) -> View:
    layout, inputs = broadcast_operands(builder, [a, b])
    return layout.view(builder, builder.emit(node, inputs))


def quotient(node: SourceNode, a: View, b: View, guarded: bool = False) -> View:
    """With `guarded`, anything over zero is zero."""
    return _binary(node.builder, ir.operator("hptq.divide")(guarded=guarded), a, b)


def _power(node: SourceNode) -> SourceValue:
    """Where no table can hold it, it goes through the logarithm of the base."""
    if chain := extend(node, [node.value(0), node.value(1)], partial(call, "pow")):
        return chain
    base, exponent = node.operands
    if not isinstance(base, np.ndarray):
        logarithm = node.build.onnx("Log", base)
    elif np.all(base > 0):
        logarithm = np.log(base)
    else:
        raise Unsupported("its base is a tensor of constants, and not all of them are positive")
    return node.build._view(node.build.onnx("Exp", logarithm * exponent))


_KINDS = {"Add": "add", "Sub": "sub", "Mul": "mul", "Min": "min", "Max": "max", "Sum": "add"}
_converter = partial(Converter, variables=None, elementwise=True)
_SUMMARY = "`binary`; with a constant by channel, `affine` or a clip. Any broadcasting."
CONVERTERS = {
    **{
        name: _converter(partial(_variadic, kind), takes_integers="numbers", summary=_SUMMARY)
        for name, kind in _KINDS.items()
    },
    "Mean": _converter(_mean, summary=_SUMMARY),
    "Div": _converter(
        _divide,
        takes_integers="indices",
        summary="`divide`; with a constant, as Mul. An index over a constant is an `embedding`.",
    ),
    "Mod": Converter(
        partial(divided, remainder=True),
        takes_integers="indices",
        summary="`embedding`. Only of an index, over a positive constant.",
    ),
    "Pow": _converter(
        _power, summary="a table, with a scalar. With a tensor, the base must be positive."
    ),
}
