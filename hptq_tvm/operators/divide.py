"""One tensor over another."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import ir
from ..backend import Kernel, KernelRequest, Operands, tir
from ..backend.loops import elementwise_kernel, load, pixels, store, vector_lanes, vectors
from ..backend.tir import Value
from ..export import OnnxWriter
from ..ir import Array, Graph, Shape, Tensor
from ..lowering import fit_accumulator
from .fixed_point import MANTISSA_BITS, NUMPY
from .masking import pixel_start
from .substitute import sum_to


class _Division(ir.Node):
    elementwise = True
    arity = 2
    #: Whether anything over zero is zero.
    guarded: bool = False

    def output_shape(self, a: Shape, b: Shape) -> tuple[int, ...]:
        return np.broadcast_shapes(a, b)


class Divide(_Division, ir.Layer):
    """The quotient of two tensors, either of which is repeated along its axes of length 1."""

    op = "divide"
    divides = True

    def evaluate(self, a: Array, b: Array) -> Array:
        return np.divide(a, np.where(b == 0, np.inf, b) if self.guarded else b)

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        (a, b), direct = inputs, self.evaluate(gradient, inputs[1])
        return [sum_to(a.shape, direct), sum_to(b.shape, -direct * self.evaluate(a, b))]

    def scaled_inputs(self, graph: Graph) -> list[int]:
        return [0]

    def lower(self, graph: Graph) -> ir.IntLayer:
        a, b = (graph[name].grid for name in self.inputs)
        lift = 16 - a.bits - (not a.signed)
        natural = a.exponent - b.exponent - lift - MANTISSA_BITS

        def build(exponent: Array) -> ir.IntLayer:
            own = max(lift - (int(exponent) - natural), -ir.MAX_SHIFT)
            return IntDivide(guarded=self.guarded, lift=own)

        return fit_accumulator(graph, self, natural, build, refine=False)


class IntDivide(_Division, ir.IntLayer):
    """`(a << lift) * 2**15 / b`, as a product with a 15-bit reciprocal, and a shift.

    A divisor of 0 counts as 1, which is the nearest that it can be, unless it is `guarded`.
    """

    op = "int_divide"
    lift: int = 0

    def _reciprocal(self, ops: Any, b: Value) -> tuple[Value, Value]:
        size = ops.let("size", ops.maximum(ops.maximum(b, -b), 1))
        shift = ops.let("shift", ops.bit_length(size) - 1)
        sign = ops.clamp(b, -1, 1) if self.guarded else (b >> 31) | 1
        return ops.let("reciprocal", sign * ops.divide((1 << MANTISSA_BITS) << shift, size)), shift

    def evaluate(self, a: Array, b: Array) -> Array:
        factor, shift = self._reciprocal(NUMPY, b.astype(np.int64))
        return (ir.shift_left(a, self.lift) * factor) >> shift

    def bound(self, a: Tensor, b: Tensor) -> Array:
        return ir.shifted_bound(a.grid.magnitude, self.lift) * 2**MANTISSA_BITS

    @property
    def operand_shifts(self) -> list[int]:
        return [self.lift]

    def kernel(self, request: KernelRequest) -> Kernel:
        (a, b), output = request.inputs, request.output
        if b.channels > 1 or a.shape != output.shape:
            return elementwise_kernel("divide_portable", self, request, (self.lift, 0), self._each)
        finish, lift = tir.Finisher(self.epilogue), tir.Lift("lift", self.lift)

        def body(operands: Operands) -> None:
            """With one divisor a pixel, there is one division a pixel."""
            for row, column, pixel in pixels(operands, output):
                divisor = load(operands.inputs[1], pixel_start(b.shape, row, column), 1)
                factor, shift = self._reciprocal(tir, tir.let("divisor", divisor))
                for channel, n in vectors(output.channels, vector_lanes(request)):
                    at = pixel * output.channels + channel
                    value = (lift({}, load(operands.inputs[0], at, n)) * factor) >> shift
                    store(operands.output, at, finish(operands.constants, value, channel))

        return Kernel("divide_portable", body, finish.constants, lag=0)

    def _each(self, a: Value, b: Value) -> Value:
        factor, shift = self._reciprocal(tir, tir.let("divisor", b))
        return (a * factor) >> shift

    def export(self, writer: OnnxWriter, a: str, b: str) -> tuple[str, float]:
        first, second = (writer.graph[name].grid.step for name in self.inputs)
        is_zero = writer.op("Equal", b, writer.constant(0))
        instead = writer.constant(np.finfo(np.float32).max if self.guarded else second)
        result = writer.op("Div", a, writer.op("Where", is_zero, instead, b))
        return result, first / second / 2.0 ** (self.lift + MANTISSA_BITS)
