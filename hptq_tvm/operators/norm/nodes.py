"""The float and the integer norm.

A *unit* is the elements that share a mean and a deviation: those of one of the `groups` of
channels, in a run of `pixels`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ... import ir
from ...backend import Kernel, KernelRequest
from ...backend.tir import Value
from ...export import OnnxWriter
from ...ir import Array, Graph, Shape, Tensor
from ...lowering import fit_accumulator
from ..fixed_point import MANTISSA_BITS, NUMPY, ROOT_SLACK, ROOTS, reciprocal, root
from .kernels import norm_kernel
from .magnitude import with_magnitudes

#: A deviation over the root of its unit's squares has 17 bits, and a gain 13. A bias has the last.
_SHARE_BITS, _GAIN_BITS = 17, 13
#: The mean is a product with `2**45 / count`, which is exact to 2**-20 for the largest tensor.
_MEAN_BITS = 45
#: With these squares added a root is at least 4, so that the last shift never goes left.
_LEAST_SQUARES, _MOST_SQUARES = 16, 2**60
#: A channel without a gain may take any step. It takes one this far below the output's.
_IDLE_SHIFT = 8


class _Normalization(ir.Node):
    centred: bool = True
    groups: int = 1
    pixels: int = 1

    def output_shape(self, x: Shape) -> Shape:
        if min(self.groups, self.pixels) < 1 or x[2] % self.groups or x[0] * x[1] % self.pixels:
            raise ValueError("its units do not divide its input")
        return x

    def count(self, channels: int) -> int:
        """The elements of a unit."""
        return self.pixels * channels // self.groups

    def _in_units(self, x: Array) -> Array:
        """A unit lies along the axes 1 and 3."""
        return x.reshape(-1, self.pixels, self.groups, x.shape[2] // self.groups)


def _mean(units: Array) -> Array:
    return np.asarray(units.mean(axis=(1, 3), keepdims=True, dtype=np.float64), units.dtype)


class Norm(_Normalization, ir.GainLayer):
    """`d / max(sqrt(mean(d * d) + epsilon) + margin, floor) * scale + bias` over each unit.

    `d` is the input, less the unit's mean if it is `centred`. Zeros over zero give zero.
    """

    op = "norm"
    divides = True
    epsilon: float = 0.0
    margin: float = 0.0
    floor: float = 0.0

    def problems(self, graph: Graph) -> Iterator[str]:
        yield from super().problems(graph)
        if not all(0 <= x < math.inf for x in (self.epsilon, self.margin, self.floor)):
            yield "its epsilon, margin or floor is negative or not finite"

    @classmethod
    def from_pieces(cls, graph: Graph) -> Graph:
        from .pieces import with_norms

        return with_magnitudes(with_norms(graph))

    def _parts(self, x: Array) -> tuple[Array, Array, Array]:
        """The deviations, their root, and the divisor."""
        units = self._in_units(x)
        deviations = units - _mean(units) if self.centred else units
        root = np.sqrt(_mean(deviations * deviations) + self.epsilon)
        divisor = np.maximum(root + self.margin, self.floor)
        return deviations, root, np.where(divisor == 0, np.inf, divisor)

    def evaluate(self, x: Array) -> Array:
        deviations, _, divisor = self._parts(x)
        return (deviations / divisor).reshape(x.shape) * self.scale + self.bias

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        deviations, root, divisor = self._parts(inputs[0])
        direct = self._in_units(gradient * self.scale) / divisor
        follows = (root > 0) & (root + self.margin >= self.floor)
        along = _mean(direct * deviations) / np.where(follows, root * divisor, np.inf)
        result = direct - along * deviations
        return [(result - _mean(result) if self.centred else result).reshape(gradient.shape)]

    def lower(self, graph: Graph) -> ir.IntLayer:
        x, output = graph[self.input], graph[self.output]
        count, lift = self.count(x.channels), 16 - x.grid.bits
        per_unit = math.sqrt(count) * 2**lift / x.grid.step
        gains = self.scale.astype(np.float64) * math.sqrt(count) / 2**_SHARE_BITS
        idle = output.grid.exponent - _IDLE_SHIFT
        natural = np.where(gains, np.frexp(gains)[1] - _GAIN_BITS, idle)
        margin, floor = (
            round(min(value * per_unit * 2**MANTISSA_BITS, 2.0**45))
            for value in (self.margin, self.floor)
        )
        norm = IntNorm(
            centred=self.centred,
            groups=self.groups,
            pixels=self.pixels,
            gain=gains,
            lift=lift,
            squares=round(min(max(self.epsilon * per_unit**2, _LEAST_SQUARES), _MOST_SQUARES)),
            margin=margin,
            floor=floor if floor > 4 << MANTISSA_BITS else 0,
        )

        def build(exponents: Array) -> ir.IntLayer:
            return replace(norm, gain=np.round(gains / np.exp2(exponents)).astype(np.int32))

        return fit_accumulator(graph, self, natural, build, refine=False, bias=lambda _: self.bias)


class IntNorm(_Normalization, ir.IntLayer):
    """Sums in 64 bits, one root and one reciprocal a unit, and two products an element.

    With `d = (x << lift) - mean`, the accumulator is `(d * reciprocal >> shift) * gain`. The first
    factor is `2**17 * d / root`, where `root = max(sqrt(sum(d * d) + squares) + margin, floor)`.
    `margin` and `floor` have 15 fraction bits.
    """

    op = "int_norm"
    gain: Array
    lift: int = 0
    squares: int = _LEAST_SQUARES
    margin: int = 0
    floor: int = 0

    def problems(self, graph: Graph) -> Iterator[str]:
        yield from graph[self.output].channel_problems(self, ["gain"])
        if not 0 <= self.lift <= 16 - graph[self.input].grid.bits:
            yield "its deviations can pass 16 bits"
        least, most = min(self.margin, self.floor), max(self.margin, self.floor)
        if not _LEAST_SQUARES <= self.squares <= _MOST_SQUARES or least < 0 or most > 2**45:
            yield "its sum of squares or its root can leave its range"

    def statistics(
        self, ops: Any, count: int, total: Value, squares: Value, root_of: Callable[[Value], Value]
    ) -> tuple[Value, Value, Value]:
        """A unit's mean, reciprocal and shift, from the int64 sums of its codes and squares."""

        def wide(value: int) -> Value:
            return ops.const(value, "int64")

        mean, squares = 0, squares * wide(4**self.lift) + wide(self.squares)
        if self.centred:
            share = wide(round(2 ** (_MEAN_BITS + self.lift) / count))
            mean = ops.let("mean", (total * share + wide(1 << _MEAN_BITS - 1)) >> _MEAN_BITS)
            squares += mean * (mean * wide(count) - total * wide(2 << self.lift))
        mantissa, bits = root(ops, squares, root_of)
        if self.margin or self.floor:
            size = (ops.cast(mantissa, "int64") << ops.cast(bits, "int64")) + wide(self.margin)
            size = ops.let("size", ops.maximum(size, wide(self.floor)))
            bits = ops.let("bits", ops.bit_length(size) - MANTISSA_BITS)
            mantissa = ops.cast(size >> ops.cast(bits, "int64"), "int32")
        shift = ops.let("shift", bits + (MANTISSA_BITS - 1 - _SHARE_BITS))
        return ops.let("mean", ops.cast(mean, "int32")), reciprocal(ops, mantissa), shift

    def evaluate(self, x: Array) -> Array:
        units = self._in_units(x.astype(np.int64))
        sums = (part.sum(axis=(1, 3), keepdims=True) for part in (units, units * units))
        total, squares = sums
        mean, factor, shift = self.statistics(NUMPY, self.count(x.shape[2]), total, squares, ROOTS)
        return ((((units << self.lift) - mean) * factor) >> shift).reshape(x.shape) * self.gain

    def bound(self, x: Tensor) -> Array:
        return np.abs(self.gain) * (2**_SHARE_BITS * (1 + ROOT_SLACK))

    def rows_needed(self, number: int, source: Tensor, output: Tensor) -> ir.Reach | None:
        return ir.Reach() if self.pixels == 1 else None

    def kernel(self, request: KernelRequest) -> Kernel:
        return norm_kernel(self, request)

    def export(self, writer: OnnxWriter, x: str) -> tuple[str, float]:
        tensor = writer.graph[self.input]
        count, unit = self.count(tensor.channels), tensor.grid.step / 2**self.lift
        x = writer.flat(x, -1, self.pixels, self.groups, tensor.channels // self.groups)

        def total(value: str) -> str:
            return writer.op("ReduceSum", value, writer.integers([1, 3]))

        x = writer.op("Sub", x, writer.times(total(x), 1 / count)) if self.centred else x
        root = writer.op("Sqrt", writer.plus(total(writer.op("Mul", x, x)), self.squares * unit**2))
        root = writer.plus(root, self.margin * unit / 2**MANTISSA_BITS)
        if self.floor:
            root = writer.op("Max", root, writer.constant(self.floor * unit / 2**MANTISSA_BITS))
        shares = writer.unflat(writer.op("Div", x, root), tensor.shape)
        return writer.times(shares, self.gain), 2.0**-_SHARE_BITS
