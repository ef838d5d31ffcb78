"""The float and the integer convolution."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from ... import ir
from ...backend import Kernel, KernelRequest
from ...calibration import Buffer, FloatProgram
from ...calibration.elementwise import channel_rows, floats
from ...calibration.windows import WindowPlan
from ...export import OnnxWriter
from ...export.epilogue import accumulator_step, bias_codes
from ...export.rounding import RAISE, with_more_bias
from ...ir import Array, Graph, Shape, Tensor
from ...lowering import fit_accumulator
from .calibration import emit_dense
from .kernels import dense, depthwise

#: A channel without weights may take any step. It takes one this far below the output's.
_IDLE_SHIFT = 8


class _Convolution(ir.Sliding):
    #: (output channel, tap row, tap column, input channel within the group)
    weight: Array
    groups: int = 1

    def output_shape(self, x: Shape, *_: Shape) -> Shape:
        return (*self.window.output_size(x), len(self.weight))

    def macs(self, output: Tensor) -> int:
        return output.size * self.weight[0].size

    def _shape_problems(self, graph: Graph) -> Iterator[str]:
        x, output = graph[self.input], graph[self.output]
        fits = self.weight.shape[1:] == (*self.window.size, x.channels // self.groups)
        if not fits or x.channels % self.groups or len(self.weight) % self.groups:
            yield f"a weight of shape {self.weight.shape} does not fit its window, groups and input"
        if self.inputs[1:] and graph[self.inputs[1]].shape != output.shape:
            yield f"its residual has the shape {graph[self.inputs[1]].shape}"
        yield from output.channel_problems(self, ["bias", "residual_lift"])
        yield from x.channel_problems(self, ["pad_value"])

    def _products(self, x: Array, fill: Array | float) -> Array:
        """The sums of products, in float64. It is exact for int32, and fast in numpy."""
        patches = self.window.patches(x, fill)
        rows, columns = patches.shape[:2]
        grouped = patches.reshape(rows * columns, self.window.taps, self.groups, -1)
        left = grouped.transpose(2, 0, 1, 3).reshape(self.groups, rows * columns, -1)
        right = self.weight.reshape(self.groups, -1, left.shape[2]).astype(np.float64)
        sums = left.astype(np.float64) @ right.transpose(0, 2, 1)
        return sums.transpose(1, 0, 2).reshape(rows, columns, -1)


class Conv(_Convolution, ir.Linear):
    """Dense, grouped or depthwise convolution, and so every matrix product with a constant.

    A second input is a residual of the output's shape, added before the activation.
    """

    op = "conv"

    #: What the padding holds, for each input channel; None is zero.
    pad_value: Array | None = None
    quantization: ir.WeightQuantization | None = None

    @property
    def residual(self) -> str | None:
        return self.inputs[1] if len(self.inputs) > 1 else None

    @property
    def _padding(self) -> Array:
        channels = self.groups * self.weight.shape[3]
        return np.zeros(channels, np.float32) if self.pad_value is None else self.pad_value

    @property
    def quantized_weight(self) -> Array:
        return self.weight if self.quantization is None else self.quantization.values

    @property
    def corrected_bias(self) -> Array:
        if self.quantization is None or self.quantization.bias_correction is None:
            return self.bias
        return self.bias + self.quantization.bias_correction

    def spread(self, by_input: Array) -> Array:
        """Arrange one value an input channel so that it broadcasts against the weight."""
        grouped = np.reshape(by_input, (self.groups, 1, 1, -1))
        return np.repeat(grouped, len(self.weight) // self.groups, axis=0)

    def response_to(self, by_input: Array, weight: Array | None = None) -> Array:
        """Each output channel's sum, without the bias, where every tap reads `by_input`."""
        weight = self.weight if weight is None else weight
        taps = weight.sum(axis=(1, 2), keepdims=True, dtype=np.float64)
        return (taps * self.spread(by_input)).sum(axis=(1, 2, 3))

    @property
    def arity(self) -> int:
        return 2 if self.inputs[1:] else 1

    def problems(self, graph: Graph) -> Iterator[str]:
        yield from self._shape_problems(graph)
        if not np.isfinite(self.weight).all():
            yield "its weight is not finite"
        if quantization := self.quantization:
            if quantization.codes.shape != self.weight.shape:
                yield "its codes and its weight differ in shape"
            yield from _code_problems(quantization.codes, quantization.bits)
            by_channel = ["exponents", "bias_correction"]
            yield from graph[self.output].channel_problems(quantization, by_channel)

    def evaluate(self, x: Array, residual: Array | float = 0) -> Array:
        return self._products(x, self._padding) + self.bias + residual

    def fast_kernel(self, program: FloatProgram, x: Buffer, *rest: Buffer) -> bool:
        (*residual, y), clip = rest, self.activation
        bounds = (clip.low, clip.high) if clip.only_clips else (None, None)
        ends = channel_rows(y, (self.bias, *bounds), (0, -np.inf, np.inf))
        plan = WindowPlan(program, x, self.window, self._padding)
        if self.groups == len(self.weight) == x.shape[2] and not residual:
            plan.channelwise("sum", self.weight.reshape(self.groups, -1).T, ends, y)
        else:
            emit_dense(plan, self.window, self.weight, ends, residual, y)
        return clip.only_clips

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        (rows, columns, channels), size = gradient.shape, self.window.size
        if self.groups == channels and self.weight.shape[3] == 1:
            by_tap = gradient[:, :, None, None] * self.weight[..., 0].transpose(1, 2, 0).copy()
        else:
            by_group = gradient.reshape(rows * columns, self.groups, -1).transpose(1, 0, 2)
            by_tap = by_group @ self.weight.reshape(self.groups, channels // self.groups, -1)
            by_tap = np.moveaxis(by_tap.reshape(self.groups, rows, columns, *size, -1), 0, 4)
        by_tap = by_tap.reshape(rows, columns, *size, -1)
        return [self.window.overlap_add(inputs[0].shape, by_tap), gradient][: len(inputs)]

    @property
    def averages(self) -> bool:
        """With one weight a channel, it is only arithmetic with a constant."""
        return self.weight[0].size > 1 or len(self.weight) > self.groups

    @property
    def splits_by_channel(self) -> bool:
        return self.groups == 1 and self.residual is self.quantization is self.pad_value is None

    @property
    def input_padding(self) -> Array | None:
        return self._padding if any(self.window.pads) else None

    def rescaled(self, inputs: Sequence[ir.Units], divisor: Array, addend: Array | float) -> Self:
        x, *residual = inputs
        bias = self.bias + self.response_to(x.offset) + sum(units.offset for units in residual)
        factor = self.spread(x.scale) / divisor.reshape(-1, 1, 1, 1)
        padding = np.zeros(1) if self.input_padding is None else x.convert(self.input_padding)
        return replace(
            self,
            weight=self.weight if np.all(factor == 1) else floats(self.weight * factor),
            bias=floats(bias / divisor + addend),
            pad_value=floats(padding) if padding.any() else None,
            quantization=None,
        )

    @property
    def has_float_weights(self) -> bool:
        return self.quantization is None

    @property
    def weight_storage(self) -> tuple[int, int]:
        return (self.weight.size, self.quantization.bits) if self.quantization else (0, 8)

    def quantized(self) -> Self:
        return replace(self, weight=self.quantized_weight, bias=self.corrected_bias)

    def lower(self, graph: Graph) -> ir.IntLayer:
        """Keep the chosen weight codes, but for channels that need a coarser step to fit."""
        x, chosen = graph[self.input], self.quantization
        assert chosen is not None
        idle = ~chosen.codes.any(axis=(1, 2, 3))
        free = graph[self.output].grid.exponent - _IDLE_SHIFT
        natural = np.where(idle, free, chosen.exponents.astype(np.int64) + x.grid.exponent)

        def rounded(exponents: Array) -> ir.WeightQuantization:
            if not (coarser := (exponents > natural) & ~idle).any():
                return chosen
            own = exponents - x.grid.exponent
            nearest = ir.WeightQuantization.nearest(self.weight, own, chosen.bits)
            codes = np.where(coarser.reshape(-1, 1, 1, 1), nearest.codes, chosen.codes)
            return replace(nearest, codes=codes)

        def bias(exponents: Array) -> Array:
            """Coarser codes get the same correction of the bias as the chosen ones did."""
            bias, now = self.corrected_bias.astype(np.float64), rounded(exponents)
            if now is chosen or not x.statistics:
                return bias
            return bias + self.response_to(x.statistics.mean, chosen.values - now.values)

        def build(exponents: Array) -> ir.IntLayer:
            lift = None
            if self.residual:
                lift = np.maximum(graph[self.residual].grid.exponent - exponents, -ir.MAX_SHIFT)
            return IntConv(
                weight=rounded(exponents).codes,
                weight_bits=chosen.bits,
                window=self.window,
                groups=self.groups,
                pad_value=x.grid.encode(self._padding),
                residual_lift=None if lift is None else lift.astype(np.int32),
            )

        return fit_accumulator(graph, self, natural, build, refine=False, bias=bias)


def _code_problems(codes: Array, bits: int) -> Iterator[str]:
    limit = 1 << (bits - 1)
    if bits not in (4, 8) or codes.dtype != np.int8 or codes.min() < -limit or codes.max() >= limit:
        yield f"its codes are not int8 values of 4 or 8 bits, within the {bits} that it states"


class IntConv(_Convolution, ir.IntLayer):
    """Accumulates int8 weights times inputs, and a second input shifted by `residual_lift`."""

    op = "int_conv"

    weight_bits: int = 8
    #: The code that the padding holds, for each input channel.
    pad_value: Array
    #: One for each output channel.
    residual_lift: Array | None = None

    @property
    def residual(self) -> str | None:
        return self.inputs[1] if len(self.inputs) > 1 else None

    @property
    def is_depthwise(self) -> bool:
        """Whether each output channel reads just the input channel of the same number."""
        return self.groups == len(self.weight) and self.weight.shape[3] == 1

    @property
    def arity(self) -> int:
        return 1 if self.residual_lift is None else 2

    @property
    def title(self) -> str:
        kind, (rows, columns) = "depthwise" if self.is_depthwise else "conv", self.window.size
        return f"{kind} {rows}\N{MULTIPLICATION SIGN}{columns}"

    @property
    def weight_storage(self) -> tuple[int, int]:
        return self.weight.size, self.weight_bits

    def problems(self, graph: Graph) -> Iterator[str]:
        yield from self._shape_problems(graph)
        yield from _code_problems(self.weight, self.weight_bits)

    def evaluate(self, x: Array, *residual: Array) -> Array:
        if self.is_depthwise:  # A tap at a time is much faster than many tiny matrix products.
            patches = self.window.patches(x, self.pad_value)
            total = np.zeros((*patches.shape[:2], len(self.weight)), np.int32)
            for i, j in np.ndindex(*self.window.size):
                total += patches[:, :, i, j] * self.weight[:, i, j, 0].astype(np.int32)
        else:
            total = self._products(x, self.pad_value).astype(np.int64)
        return sum(map(ir.shift_left, residual, self.operand_shifts), total)

    def bound(self, x: Tensor, *residual: Tensor) -> Array:
        total = float(x.grid.magnitude) * np.abs(self.weight, dtype=np.int16).sum(axis=(1, 2, 3))
        magnitudes = (tensor.grid.magnitude for tensor in residual)
        return sum(map(ir.shifted_bound, magnitudes, self.operand_shifts), total)

    @property
    def operand_shifts(self) -> list[Array]:
        return [] if self.residual_lift is None else [self.residual_lift]

    def rows_needed(self, number: int, source: Tensor, output: Tensor) -> ir.Reach:
        return ir.Reach() if number else self.window.rows_needed

    def reads_in_place(self, number: int) -> bool:
        return number == 1

    def kernel(self, request: KernelRequest) -> Kernel:
        return (depthwise if self.is_depthwise else dense)(self, request)

    def reading_raised(self, number: int) -> Self | None:
        if number:
            return with_more_bias(self, -RAISE * np.exp2(self.operand_shifts[0] * 1.0))
        conv = replace(self, pad_value=self.pad_value.astype(np.int32) + RAISE)
        return with_more_bias(conv, -RAISE * self.weight.sum(axis=(1, 2, 3), dtype=np.int64))

    def export(self, writer: OnnxWriter, x: str, *residual: str) -> tuple[str, None]:
        graph, window, pads = writer.graph, self.window, self.window.pads
        grid, step = graph[self.input].grid, accumulator_step(self, graph[self.output])
        if any(pads) and self.pad_value.any():
            x = writer.rounded(writer.padded(x, pads, grid.decode(self.pad_value)), grid)
            pads = (0, 0, 0, 0)
        bias = np.clip(np.round(bias_codes(self)), -ir.INT32_MAX, ir.INT32_MAX).astype(np.int32)
        x = writer.op(
            "Conv",
            x,
            writer.dequantized(self.weight.transpose(0, 3, 1, 2), step / grid.step),
            writer.dequantized(bias, step),
            kernel_shape=window.size,
            strides=window.strides,
            dilations=window.dilations,
            pads=pads,
            group=self.groups,
        )
        if self.residual_lift is None:
            return x, None
        factors = np.exp2(self.residual_lift.astype(float)) * step / graph[self.inputs[1]].grid.step
        return writer.op("Add", x, writer.times(residual[0], factors)), None
