"""One tensor where a mask is open, and another where it is not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import ir
from ..backend import Kernel, KernelRequest, Operands, tir
from ..backend.loops import load, pixels
from ..export import OnnxWriter
from ..frontend.builder import GraphBuilder
from ..frontend.layout import compact
from ..frontend.masked import Masked
from ..ir import Array, Graph, Shape, Tensor
from ..lowering import fit_accumulator, left_shift
from .masking import KernelMask, Mask, MaskedNode, pixel_start, same_rows


class _Substitution(MaskedNode):
    @property
    def arity(self) -> int:
        return super().arity + 1

    def output_shape(self, x: Shape, other: Shape, *_: Shape) -> Shape:
        if np.broadcast_shapes(x, other) != x:
            raise ValueError("its second input is larger than its first")
        return x

    def evaluate(self, x: Array, other: Array, *gate: Array) -> Array:
        return np.where(self.mask.depths(x.shape, *gate), other, x)


class Substitute(_Substitution, ir.Layer):
    """The first input where the mask is open, and elsewhere the second, which broadcasts.

    It ends a mask behind a function that levels off, or behind the maximum of two tensors.
    """

    op = "substitute"

    @classmethod
    def where(cls, builder: GraphBuilder, x: Masked, other: Array) -> Array:
        """The addresses of the scores, with `other` in the places that any penalty hides."""
        hidden = replace(x, penalty=-1.0 * (x.penalty != 0), level=-1.0 * bool(x.level), blur=0.0)
        found = Mask.of(builder, hidden)
        assert found is not None
        tensors = [builder.place(addresses, None) for addresses in (x.scores, compact(other))]
        return builder.addresses(builder.emit(cls(mask=found[0]), [*tensors, *found[1]]))

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        x, other, *gate = inputs
        hidden = self.mask.depths(x.shape, *gate) > 0
        parts = [gradient * ~hidden, sum_to(other.shape, gradient * hidden)]
        return [*parts, *map(np.zeros_like, gate)]

    def lower(self, graph: Graph) -> ir.IntLayer:
        exponents = [graph[name].grid.exponent for name in self.inputs[:2]]

        def build(exponent: Array) -> ir.IntLayer:
            first, second = (left_shift(own, exponent) for own in exponents)
            return IntSubstitute(mask=self.mask.lowered(graph, self), lifts=(first, second))

        return fit_accumulator(graph, self, min(exponents), build)


substituted = Substitute.where


def sum_to(shape: tuple[int, ...], gradient: Array) -> Array:
    """The gradient at an operand that is repeated along its axes of length 1."""
    repeated = tuple(axis for axis, length in enumerate(shape) if length < gradient.shape[axis])
    return gradient.sum(axis=repeated, keepdims=True) if repeated else gradient


class IntSubstitute(_Substitution, ir.IntLayer):
    """Either of two inputs, as the mask says, each shifted left by one of the `lifts`."""

    op = "int_substitute"
    lifts: tuple[int, int]

    def evaluate(self, x: Array, other: Array, *gate: Array) -> Array:
        first, second = map(ir.shift_left, (x, other), self.lifts)
        return super().evaluate(first, second, *gate)

    def bound(self, *inputs: Tensor) -> float:
        return max(
            map(float, map(ir.shifted_bound, (x.grid.magnitude for x in inputs), self.lifts))
        )

    @property
    def operand_shifts(self) -> tuple[int, int]:
        return self.lifts

    def rows_needed(self, number: int, source: Tensor, output: Tensor) -> ir.Reach | None:
        return same_rows(source, output)

    def export(self, writer: OnnxWriter, x: str, other: str, *gate: str) -> tuple[str, float]:
        steps = (writer.graph[name].grid.step for name in self.inputs)
        first, second = (step / 2.0**n for step, n in zip(steps, self.lifts, strict=False))
        depths = self.mask.export_depths(writer, self, *gate)
        hidden = writer.op("Greater", depths, writer.constant(0))
        return writer.op("Where", hidden, writer.times(other, first / second), x), first

    def kernel(self, request: KernelRequest) -> Kernel:
        mask, finish = KernelMask(self.mask, request), tir.Finisher(self.epilogue)
        channels = request.output.channels

        def body(operands: Operands) -> None:
            for row, column, pixel in pixels(operands, request.output):
                depth_of, values = mask.depths(operands, row, column), []
                with tir.loop(channels, name="channel") as channel:
                    for x, tensor, lift in zip(
                        operands.inputs, request.inputs, self.lifts, strict=False
                    ):
                        place = pixel_start(tensor.shape, row, column) * tensor.channels
                        code = load(x, place + (channel if tensor.channels > 1 else 0), 1)
                        values.append(tir.Lift("lift", lift)({}, code))
                    value = tir.select(depth_of(channel) > 0, values[1], values[0])
                    codes = finish(operands.constants, value, channel)
                    operands.output[pixel * channels + channel] = codes

        return Kernel("substitute_portable", body, mask.constants | finish.constants)
