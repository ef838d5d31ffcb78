"""The root of a sum of squares, such as a spectrum's magnitude or a vector's length.

The squares of 16-bit codes span 32 bits, so no tensor could hold them. Here they are never stored.
"""

import math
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
#: The root leaves a bit of the accumulator for the bias. A gain is a fraction with 13 bits.
_MOST_BITS, _GAIN_BITS = 29, 13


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


class Magnitude(_SumOfSquares, ir.GainLayer):
    """The root of the sum of the squares in a window of all the inputs, `* scale + bias`."""

    op = "magnitude"
    proportional = True

    def evaluate(self, *inputs: Array) -> Array:
        return np.sqrt(self._squares(inputs)) * self.scale + self.bias

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        length = np.sqrt(self._squares(inputs))
        share = (gradient * self.scale / np.where(length > 0, length, np.inf))[:, :, None, None]
        by_tap = np.broadcast_to(share, self.window.patches(inputs[0], 0).shape)
        spread = self.window.overlap_add(inputs[0].shape, by_tap)
        return [x * spread for x in inputs]

    def lower(self, graph: Graph) -> ir.IntLayer:
        grids = [graph[name].grid for name in self.inputs]
        longest = math.hypot(*(grid.threshold for grid in grids)) * math.sqrt(self.window.taps)
        finest = min(grid.exponent for grid in grids) - _FRACTION_BITS
        unit = max(finest, math.frexp(longest)[1] - _MOST_BITS)
        lifts = tuple(left_shift(grid.exponent, unit) for grid in grids)

        def build(exponents: Array) -> ir.IntLayer:
            gain = np.round(self.scale * np.exp2(unit + _GAIN_BITS - exponents)).astype(np.int32)
            return IntMagnitude(window=self.window, lifts=lifts, gain=gain)

        natural = unit + np.frexp(self.scale)[1]
        return fit_accumulator(graph, self, natural, build, refine=False, bias=lambda _: self.bias)


class IntMagnitude(_SumOfSquares, ir.IntLayer):
    """The squares of the inputs, each shifted left by one of the `lifts`, are summed in 64 bits."""

    op = "int_magnitude"
    lifts: tuple[int, ...]
    gain: Array

    @property
    def arity(self) -> int:
        return len(self.lifts)

    def problems(self, graph: Graph) -> Iterator[str]:
        yield from graph[self.output].channel_problems(self, ["gain"])
        if self._longest([graph[name] for name in self.inputs]) > ir.INT32_MAX:
            yield "its sum of squares can pass 62 bits"

    @staticmethod
    def _root(ops: Any, squares: Value, gain: Value, look_up: Any) -> Value:
        mantissa, bits = root(ops, ops.maximum(squares, ops.const(1, "int64")), look_up)
        length = ops.cast(mantissa, "int64") * ops.cast(gain, "int64")
        return ops.cast(
            (length << ops.cast(bits, "int64")) >> (MANTISSA_BITS + _GAIN_BITS), "int32"
        )

    def evaluate(self, *inputs: Array) -> Array:
        squares = self._squares(list(map(ir.shift_left, inputs, self.lifts)))
        return self._root(NUMPY, squares, self.gain, ROOTS)

    def _longest(self, inputs: Sequence[Tensor]) -> float:
        sizes = map(ir.shifted_bound, (x.grid.magnitude for x in inputs), self.lifts)
        return math.hypot(*sizes) * math.sqrt(self.window.taps) * (1 + ROOT_SLACK)

    def bound(self, *inputs: Tensor) -> Array:
        return self._longest(inputs) * np.abs(self.gain) / 2**_GAIN_BITS + 1

    @property
    def operand_shifts(self) -> tuple[int, ...]:
        return self.lifts

    def rows_needed(self, number: int, source: Tensor, output: Tensor) -> ir.Reach:
        return self.window.rows_needed

    def kernel(self, request: KernelRequest) -> Kernel:
        finish, channels = tir.Finisher(self.epilogue), request.output.channels
        gain = tir.ChannelValues("gain", self.gain)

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
                    length = self._root(
                        tir, squares.value, gain(operands.constants, channel), look_up
                    )
                    codes = finish(operands.constants, length, channel)
                    operands.output[pixel * channels + channel] = codes

        constants = {"roots": tir.narrowest(ROOTS.values), **finish.constants, **gain.constants}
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
        return writer.times(writer.op("Sqrt", squares), self.gain), 2.0**_GAIN_BITS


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
    inputs, scale = [], np.full(graph[total.output].channels, gain**0.5, np.float32)
    for layer in filter(None, bases):
        is_needed = not (layer.only_activates and layer.activation.is_identity)
        if (
            isinstance(layer, ir.ChannelScaling)
            and layer.activation.is_identity
            and len(bases) == 1
        ):
            is_needed = bool(layer.bias.any())
            scale = scale if is_needed else scale * np.abs(layer.scale)
        inputs.append(layer.output if is_needed else layer.input)
        yield layer
    expression = _of_root(expression_of(total.activation.function))
    yield Magnitude(
        name=total.name,
        inputs=tuple(inputs),
        output=total.output,
        fused=total.fused,
        window=window,
        scale=scale,
        bias=0 * scale,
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


def _of_root(expression: Expression) -> Expression:
    """A function of a sum of squares, as one of that sum's root."""
    known: dict[Expression, Expression] = {X: X * X}

    def visit(part: Expression) -> Expression:
        if part not in known:
            is_root = (part.primitive, part.operands) in (("sqrt", (X,)), ("pow", (X, 0.5)))
            operands = (visit(x) if isinstance(x, Expression) else x for x in part.operands)
            known[part] = X if is_root else call(part.primitive, *operands)
        return known[part]

    return visit(expression)
