"""The root of a sum of squares, such as a spectrum's magnitude or a vector's length.

The squares of 16-bit codes span 32 bits, so no tensor could hold them. Here they are never stored.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ... import ir
from ...backend import Kernel, KernelRequest, Operands, tir
from ...backend.loops import Patch, load, pixels, taps
from ...backend.tir import Value
from ...export import OnnxWriter
from ...frontend.expressions import Expression, X, call, expression_of
from ...ir import Array, Graph, Shape, Tensor
from ...ir.record import field_values
from ...lowering import fit_accumulator, left_shift
from ..fixed_point import MANTISSA_BITS, NUMPY, ROOT_SLACK, ROOTS, root

#: The root keeps this many bits below the inputs' step, which a logarithm needs near its pole.
_FRACTION_BITS = 8


class _SumOfSquares(ir.Sliding):
    @property
    def arity(self) -> int:
        return max(len(self.inputs), 1)

    def output_shape(self, x: Shape, *others: Shape) -> Shape:
        if any(shape != x for shape in others) or any(self.window.pads):
            raise ValueError("its inputs differ in shape, or its window has padding")
        return super().output_shape(x)

    def _squares(self, inputs: Sequence[Array]) -> Array:
        return self.window.patches(reduce(np.add, (x * x for x in inputs)), 0).sum(axis=(2, 3))


class Magnitude(_SumOfSquares, ir.Layer):
    """The root of the sum of the squares in a window, over all the inputs."""

    op = "magnitude"
    value_range = (0.0, np.inf)

    def evaluate(self, *inputs: Array) -> Array:
        return np.sqrt(self._squares(inputs))

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        length = self.evaluate(*inputs)
        share = (gradient / np.where(length > 0, length, np.inf))[:, :, None, None]
        by_tap = np.broadcast_to(share, self.window.patches(inputs[0], 0).shape)
        spread = self.window.overlap_add(inputs[0].shape, by_tap)
        return [x * spread for x in inputs]

    def scaled_inputs(self, graph: Graph) -> range:
        return range(len(self.inputs))

    def lower(self, graph: Graph) -> ir.IntLayer:
        exponents = [graph[name].grid.exponent for name in self.inputs]

        def build(exponent: Array) -> ir.IntLayer:
            lifts = tuple(left_shift(own, exponent) for own in exponents)
            return IntMagnitude(window=self.window, lifts=lifts)

        return fit_accumulator(graph, self, min(exponents) - _FRACTION_BITS, build, refine=False)


class IntMagnitude(_SumOfSquares, ir.IntLayer):
    """The squares of the inputs, each shifted left by one of the `lifts`, are summed in 64 bits."""

    op = "int_magnitude"
    lifts: tuple[int, ...]

    @property
    def arity(self) -> int:
        return len(self.lifts)

    @staticmethod
    def _root(ops: Any, squares: Value, look_up: Any) -> Value:
        mantissa, bits = root(ops, ops.maximum(squares, ops.const(1, "int64")), look_up)
        length = (ops.cast(mantissa, "int64") << ops.cast(bits, "int64")) >> MANTISSA_BITS
        return ops.cast(length, "int32")

    def evaluate(self, *inputs: Array) -> Array:
        return self._root(NUMPY, self._squares(list(map(ir.shift_left, inputs, self.lifts))), ROOTS)

    def bound(self, *inputs: Tensor) -> float:
        sizes = list(map(ir.shifted_bound, (x.grid.magnitude for x in inputs), self.lifts))
        return float(np.sqrt(self.window.taps * np.square(sizes).sum()) * (1 + ROOT_SLACK) + 1)

    @property
    def operand_shifts(self) -> tuple[int, ...]:
        return self.lifts

    def rows_needed(self, number: int, source: Tensor, output: Tensor) -> ir.Reach:
        return self.window.rows_needed

    def kernel(self, request: KernelRequest) -> Kernel:
        finish, channels = tir.Finisher(self.epilogue), request.output.channels

        def body(operands: Operands) -> None:
            look_up = partial(tir.look_up, ROOTS, operands.constants["roots"])
            for row, column, pixel in pixels(operands, request.output):
                patch = Patch(self.window, request.inputs[0], row, column)
                with tir.loop(channels, name="channel") as channel:
                    squares = tir.register("squares", 0, "int64")
                    for tap in taps(self.window, unrolled=True):
                        for x, lift in zip(operands.inputs, self.lifts, strict=True):
                            code = tir.Lift("lift", lift)(
                                {}, load(x, patch.offset(*tap) + channel, 1)
                            )
                            wide = tir.let("code", tir.cast(code, "int64"))
                            squares.value += wide * wide
                    length = self._root(tir, squares.value, look_up)
                    codes = finish(operands.constants, length, channel)
                    operands.output[pixel * channels + channel] = codes

        constants = {"roots": tir.narrowest(ROOTS.values), **finish.constants}
        return Kernel("magnitude_portable", body, constants, lag=0)

    def export(self, writer: OnnxWriter, *values: str) -> tuple[str, float]:
        window, steps = self.window, (writer.graph[name].grid.step for name in self.inputs)
        codes = map(
            writer.times, values, (2.0**n / x for n, x in zip(self.lifts, steps, strict=True))
        )
        squares = writer.op("Sum", *(writer.op("Mul", x, x) for x in codes))
        if window.taps > 1 or window.strides != (1, 1):
            writer.require_opset(19 if window.dilations != (1, 1) else 0)
            dilations: Any = {"dilations": window.dilations} if window.dilations != (1, 1) else {}
            mean = writer.op(
                "AveragePool",
                squares,
                kernel_shape=window.size,
                strides=window.strides,
                **dilations,
            )
            squares = writer.times(mean, window.taps)
        return writer.op("Sqrt", squares), 1.0


def with_magnitudes(graph: Graph) -> Graph:
    """A sum of squares that a function follows becomes a magnitude, which that function squares."""
    changed = [new for node in graph.of_type(ir.Layer) for new in _rewritten(graph, node)]
    return graph.with_nodes(graph.update(nodes=changed).nodes) if changed else graph


def _rewritten(graph: Graph, total: ir.Layer) -> Iterator[ir.Node]:
    if total.activation.function is None or len({graph[x].shape for x in total.inputs}) != 1:
        return
    window, gain = ir.Window(), 1.0
    if isinstance(total, ir.Sliding) and total.averages and not isinstance(total, ir.Linear):
        window = total.window
        gain = float(next(iter(total.offset_gains(graph) or [0]))) / window.taps
    elif not total.adds_inputs:
        return
    bases = [_before_square(graph, name) for name in total.inputs]
    if gain <= 0 or any(window.pads) or not all(bases):
        return
    inputs = []
    for layer in filter(None, bases):
        is_copy = layer.only_activates and layer.activation.is_identity
        inputs.append(layer.input if is_copy else layer.output)
        yield layer
    expression = _of_root(expression_of(total.activation.function), gain)
    yield Magnitude(
        name=total.name,
        inputs=tuple(inputs),
        output=total.output,
        fused=total.fused,
        window=window,
        activation=replace(total.activation, function=_function(expression)),
    )


def _function(expression: Expression) -> ir.Function | None:
    return None if expression is X else expression.function()


def _before_square(graph: Graph, tensor: str) -> ir.Layer | None:
    """If nothing else needs a tensor and it is a square: the layer that writes its base instead."""
    layer = graph.producer(tensor)
    if not isinstance(layer, ir.Layer) or graph.sole_consumer(tensor) is None:
        return None
    if layer.activation.function is None or len(field_values(layer.activation)) > 1:
        return None
    last = expression_of(layer.activation.function)
    base, other = last.operands[0], last.operands[-1]
    is_square = other is base if last.primitive == "mul" else (last.primitive, other) == ("pow", 2)
    if not is_square or not isinstance(base, Expression):
        return None
    return replace(layer, activation=ir.Activation(function=_function(base)))


def _of_root(expression: Expression, gain: float) -> Expression:
    """A function of `gain` times a sum of squares, as one of that sum's root."""
    length = X if gain == 1 else X * gain**0.5
    known: dict[Expression, Expression] = {X: length * length}

    def visit(part: Expression) -> Expression:
        if part not in known:
            is_root = (part.primitive, part.operands) in (("sqrt", (X,)), ("pow", (X, 0.5)))
            operands = (visit(x) if isinstance(x, Expression) else x for x in part.operands)
            known[part] = length if is_root else call(part.primitive, *operands)
        return known[part]

    return visit(expression)
