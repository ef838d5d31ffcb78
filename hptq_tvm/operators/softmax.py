"""Softmax over the channels, and its logarithm."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from .. import ir
from ..backend import Kernel, KernelRequest, Operands, tir
from ..backend.loops import load, pixels, reduction, store, vectors
from ..backend.tir import Pointer, Value
from ..calibration import Buffer, FloatProgram
from ..calibration.elementwise import at_least, exp, libm, once
from ..export import OnnxWriter
from ..frontend import Converter, SourceNode, Symbol
from ..frontend.builder import GraphBuilder
from ..frontend.masked import Masked
from ..frontend.source_node import axis_within
from ..ir import Array, Graph, Tensor
from ..lowering import fit_accumulator, left_shift
from .masking import KEY_STRIDE, NO_MASK, KernelMask, Mask, MaskedNode, same_rows, score_of

_ONE = 2**19  # the exponential of zero
#: The accumulator's steps. Both are finer than any 16-bit grid that holds the result needs.
_PROBABILITY_EXPONENT = -24
_LOGARITHM_EXPONENT = -16
_SEGMENT_EXPONENT = -4  # chords of exp then err by under 2**-11 of its value
_MOST_FRACTION_BITS = 14  # the first segment falls by less than 2**15
_LOGARITHM_FRACTION_BITS = 9  # 32 segments an octave
_VANISHING = 256.0  # exp of minus half of this is 0 in float32


class _Normalizing(ir.Layer):
    log: bool = False

    def _as_weights(self, mask: Mask) -> Mask | None:
        return mask if not self.log and self.activation.is_identity else None

    def _lowered(self, graph: Graph, kind: Callable[..., ir.IntLayer]) -> ir.IntLayer:
        x = graph[self.input]
        (exponential, reach), octaves = _exponential(x.grid), x.channels.bit_length()

        def build(exponent: Array) -> ir.IntLayer:
            return kind(
                exponential=exponential,
                reach=reach,
                sum_shift=max(octaves - 12, 0),  # 2**12 terms of 2**19 would pass 31 bits.
                logarithm=_logarithm(octaves, int(exponent)) if self.log else None,
                lift=left_shift(x.grid.exponent, exponent) if self.log else 0,
            )

        exponent = _LOGARITHM_EXPONENT if self.log else _PROBABILITY_EXPONENT
        return fit_accumulator(graph, self, exponent, build, refine=False)

    def _gradient(self, x: Array, gradient: Array) -> Array:
        p = np.exp(x - x.max(axis=2, keepdims=True))
        p /= p.sum(axis=2, keepdims=True)
        gradient = gradient if self.log else gradient * p
        return gradient - p * gradient.sum(axis=2, keepdims=True)


class Softmax(_Normalizing):
    """Softmax over the channels, or its logarithm."""

    op = "softmax"
    ignores_common_offset = True

    def evaluate(self, x: Array) -> Array:
        logarithm = x - np.logaddexp.reduce(x, axis=2, keepdims=True)
        return logarithm if self.log else np.exp(logarithm)

    def fast_kernel(self, program: FloatProgram, x: Buffer, y: Buffer) -> None:
        program.call(_float_softmax, x, y, y.size // y.shape[2], y.shape[2], int(self.log))

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        return [self._gradient(inputs[0], gradient)]

    @property
    def value_range(self) -> tuple[float, float]:
        return (-math.inf, 0.0) if self.log else (0.0, 1.0)

    @property
    def attention_mask(self) -> Mask | None:
        return self._as_weights(NO_MASK)

    def followed_by(self, second: ir.Activation) -> Self | None:
        is_log = second.function is not None and second.function.program == "log %0"
        if is_log and self.activation.is_identity and not self.log:
            return replace(self, log=True, activation=replace(second, function=None))
        return super().followed_by(second)

    def under_mask(self, builder: GraphBuilder, *operands: Masked) -> Masked | None:
        return _under_mask(builder, operands[0], self.log)

    def lower(self, graph: Graph) -> ir.IntLayer:
        return self._lowered(graph, IntSoftmax)


class MaskedSoftmax(MaskedNode, _Normalizing):
    """Softmax over the channels of the least depth. The others get 0.

    With `log` they get their score less the logarithm of the total, and stay masked.
    """

    op = "masked_softmax"

    @property
    def attention_mask(self) -> Mask | None:
        return self._as_weights(self.mask)

    def _scores(self, x: Array, *gate: Array) -> tuple[Array, Array, Array]:
        """All the scores, the same with -inf for those that do not count, and their depths."""
        depths = self.mask.depths(x.shape, *gate)
        scores = self.mask.blurred(x, depths)
        return scores, np.where(depths == depths.min(2, keepdims=True), scores, -np.inf), depths

    def evaluate(self, x: Array, *gate: Array) -> Array:
        scores, counted, _ = self._scores(x, *gate)
        top = counted.max(axis=2, keepdims=True)
        terms = np.exp(counted - top)
        total = terms.sum(axis=2, keepdims=True)
        return scores - top - np.log(total) if self.log else terms / total

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        _, counted, depths = self._scores(*inputs)
        part = self._gradient(counted, gradient) * self.mask.passes_gradient(depths)
        return [part.astype(np.float32), *map(np.zeros_like, inputs[1:])]

    @property
    def value_range(self) -> tuple[float, float]:
        return (-math.inf, math.inf) if self.log else (0.0, 1.0)

    def under_mask(self, builder: GraphBuilder, *operands: Masked) -> Masked | None:
        x = None if self.log else self.mask.joined(builder, *operands)
        return None if x is None else _under_mask(builder, x, self.log)

    def lower(self, graph: Graph) -> ir.IntLayer:
        return self._lowered(graph, partial(IntMaskedSoftmax, mask=self.mask.lowered(graph, self)))


def _under_mask(builder: GraphBuilder, x: Masked, log: bool) -> Masked | None:
    if (found := Mask.of(builder, x)) is None:
        return None
    (mask, gate), top = found, x.penalty.max(axis=2, keepdims=True)
    if not (gate or log or top.any()):  # No masked score is ever read.
        mask = replace(mask, blur=0.0)
    output = builder.emit(MaskedSoftmax(log=log, mask=mask), [builder.place(x.scores, None), *gate])
    scores = builder.addresses(output)
    return (
        replace(x, scores=scores, penalty=x.penalty - top, spent=False)
        if log
        else Masked.plain(scores)
    )


def _exponential(grid: ir.Quantizer) -> tuple[ir.Table, int]:
    """`exp(-distance)`, and the distance at which it has fallen to nothing."""
    reach = min(2**grid.bits - 1, math.ceil(math.log(2 * _ONE) / grid.step))
    bits = min(max(_SEGMENT_EXPONENT - grid.exponent, 0), _MOST_FRACTION_BITS)
    distances = np.arange((reach >> bits) + 1 + bool(bits)) * 2.0**bits * grid.step
    values = np.round(_ONE * np.exp(-distances)).astype(np.int32)
    return ir.Table(values=values, fraction_bits=bits), reach


def _logarithm(octaves: int, exponent: int) -> ir.Table:
    """The logarithm of a total, indexed by its octave and then by its 14-bit fraction."""
    segments = 2 ** (14 - _LOGARITHM_FRACTION_BITS)
    octave, segment = np.divmod(np.arange(octaves * segments + 1), segments)
    logarithms = octave * math.log(2) + np.log1p(segment / segments)
    values = np.round(logarithms / 2.0**exponent).astype(np.int32)
    return ir.Table(values=values, fraction_bits=_LOGARITHM_FRACTION_BITS)


def _float_softmax(x: Pointer, y: Pointer, count: Value, channels: Value, log: Value) -> None:
    with tir.loop(count) as pixel:
        row = pixel * channels
        peak, total = tir.register("peak", x[row]), tir.register("total", 0, "float64")
        with tir.loop(channels) as c:
            peak.value = at_least(x[row + c], peak.value)
        with tir.loop(channels) as c:
            y[row + c] = exp(x[row + c] - peak.value)
        with tir.loop(channels) as c:
            total.value = total.value + y[row + c].astype("float64")
        divisor = once(total.value.astype("float32"))
        with tir.when(log == 0), tir.loop(channels) as c:
            y[row + c] = y[row + c] / divisor
        with tir.when(log != 0):
            logarithm = once(libm("log", divisor))
            with tir.loop(channels) as c:
                y[row + c] = once(x[row + c] - peak.value) - logarithm


#: For a pixel of a kernel: from a channel and a number of lanes to their distances below the
#: maximum, and whether they count.
_Distances = Callable[[Value, int], tuple[Value, Value]]


class _IntNormalizing(ir.IntLayer):
    exponential: ir.Table
    reach: int
    sum_shift: int = 0
    logarithm: ir.Table | None = None
    lift: int = 0

    def _accumulator(self, distance: Array, counts: Array | bool) -> Array:
        exponential = self.exponential(np.clip(distance, 0, self.reach)) * counts
        total = (exponential >> self.sum_shift).sum(axis=2, keepdims=True)
        bits = np.frexp(total)[1].astype(np.int64)
        mantissa, octave = ir.shift_left(total, 15 - bits), bits + self.sum_shift - 20
        if self.logarithm is not None:
            logarithm = self.logarithm((octave << 14) + mantissa - 2**14)
            return -ir.shift_left(distance, self.lift) - logarithm
        return ((exponential >> 4) * (2**29 // mantissa)) >> (octave + 6)

    def _bound(self, magnitude: float) -> Array | float:
        if self.logarithm is None:
            return 2.0**-_PROBABILITY_EXPONENT
        return ir.shifted_bound(2 * magnitude, self.lift) + np.abs(self.logarithm.values).max()

    @property
    def value_range(self) -> tuple[float, float]:
        return (0.0 if self.logarithm is None else -math.inf), math.inf

    @property
    def operand_shifts(self) -> list[int]:
        return [self.lift]

    def problems(self, graph: Graph) -> Iterator[str]:
        if graph[self.output].channels * (_ONE >> self.sum_shift) > ir.INT32_MAX:
            yield "its sum of exponentials can pass 32 bits"
        yield from self.exponential.problems(self.reach)

    def rows_needed(self, number: int, source: Tensor, output: Tensor) -> ir.Reach | None:
        return same_rows(source, output)

    def _export(self, writer: OnnxWriter, x: str) -> tuple[str, float]:
        if self.logarithm is None:
            return writer.op("Softmax", x, axis=1), 2.0**_PROBABILITY_EXPONENT
        step = writer.graph[self.input].grid.step
        return writer.op("LogSoftmax", x, axis=1), step / 2.0**self.lift

    def _kernel(
        self, request: KernelRequest, prepare: Callable[[Operands, Value, Value, Value], _Distances]
    ) -> Kernel:
        """`prepare` finds the maximum of the pixel that has this row, column and number."""
        channels, finish = request.output.channels, tir.Finisher(self.epilogue)
        constants = {"exponentials": tir.narrowest(self.exponential.values), **finish.constants}
        if self.logarithm:
            constants["logarithms"] = tir.narrowest(self.logarithm.values)

        def exponential(operands: Operands, distance: Value, counts: Value) -> Value:
            index = tir.minimum(tir.select(counts, distance, 0), self.reach)
            term = tir.look_up(self.exponential, operands.constants["exponentials"], index)
            return tir.select(counts, term, 0)

        def normalize(operands: Operands, pixel: Value, distance_of: _Distances) -> None:
            def addend(channel: Value, n: int) -> Value:
                return exponential(operands, *distance_of(channel, n)) >> self.sum_shift

            total = reduction("add", channels, request.lanes, addend)
            mantissa, octave = _normalized(total, self.sum_shift)
            if self.logarithm:
                index = (octave << 14) + mantissa - 2**14
                logarithm = tir.look_up(self.logarithm, operands.constants["logarithms"], index)
                scale = tir.let("logarithm", logarithm)
            else:
                scale = tir.let("reciprocal", tir.divide(2**29, mantissa))
            for channel, n in vectors(channels, request.lanes):
                distance, counts = distance_of(channel, n)
                if self.logarithm:
                    value = -tir.Lift("lift", self.lift)({}, distance) - scale
                else:
                    term = exponential(operands, distance, counts)
                    value = ((term >> 4) * scale) >> (octave + 6)
                codes = finish(operands.constants, value, channel)
                store(operands.output, pixel * channels + channel, codes)

        def body(operands: Operands) -> None:
            for row, column, pixel in pixels(operands, request.output):
                normalize(operands, pixel, prepare(operands, row, column, pixel))

        return Kernel("softmax_portable", body, constants, lag=0)


class IntSoftmax(_IntNormalizing):
    """Softmax over the channels, from a table of exponentials and one division a pixel.

    With `d` a channel's distance below the maximum, `e = exponential[min(d, reach)]`, which is
    2**19 at 0. Their total is `sum(e >> sum_shift)`; let it have `n` bits, and let `m` be its top
    15 bits and `octave = n + sum_shift - 20`. The accumulator is
    `(e >> 4) * (2**29 // m) >> (octave + 6)`, which counts in steps of 2**-24.
    With a `logarithm` it is `-shift_left(d, lift) - logarithm[(octave << 14) + m - 2**14]` instead.
    """

    op = "int_softmax"

    def evaluate(self, x: Array) -> Array:
        return self._accumulator(x.max(axis=2, keepdims=True) - x.astype(np.int64), True)

    def bound(self, x: Tensor) -> Array | float:
        return self._bound(x.grid.magnitude)

    def reading_raised(self, number: int) -> Self:
        return self

    def export(self, writer: OnnxWriter, x: str) -> tuple[str, float]:
        return self._export(writer, x)

    def kernel(self, request: KernelRequest) -> Kernel:
        def prepare(operands: Operands, _row: Value, _column: Value, pixel: Value) -> _Distances:
            x = tir.let("x", operands.inputs[0] + pixel * request.output.channels)
            top = reduction("max", request.output.channels, request.lanes, partial(load, x))
            return lambda channel, n: (top - load(x, channel, n), True)

        return self._kernel(request, prepare)


class IntMaskedSoftmax(MaskedNode, _IntNormalizing):
    """As `int_softmax`, among the channels of the least depth. The others have `e = 0`.

    It is an operator of its own, so that no kernel that was tuned for a plain softmax takes it.
    """

    op = "int_masked_softmax"

    def evaluate(self, x: Array, *gate: Array) -> Array:
        keys = self.mask.keys(x, *gate)
        return self._accumulator(*_below(keys.max(axis=2, keepdims=True), keys))

    def bound(self, x: Tensor, *_: Tensor) -> Array | float:
        return self._bound(x.grid.magnitude + min(self.mask.blur, x.grid.magnitude))

    def export(self, writer: OnnxWriter, x: str, *gate: str) -> tuple[str, float]:
        depths = self.mask.export_depths(writer, self, *gate)
        stride = max(KEY_STRIDE * writer.graph[self.input].grid.step, _VANISHING)
        result, unit = self._export(writer, self.mask.export_keys(writer, self, x, depths, stride))
        if self.logarithm is None:
            return result, unit
        # ReduceMin takes its axes in different ways by opset, and ArgMin does not.
        least = writer.op("GatherElements", depths, writer.op("ArgMin", depths, axis=1), axis=1)
        return writer.op("Add", result, writer.times(writer.op("Sub", depths, least), stride)), unit

    def kernel(self, request: KernelRequest) -> Kernel:
        mask = KernelMask(self.mask, request)

        def prepare(operands: Operands, row: Value, column: Value, _pixel: Value) -> _Distances:
            key_of = mask.keys(operands, row, column)
            top = reduction("max", request.output.channels, 1, lambda channel, _: key_of(channel))
            return lambda channel, _: _below(top, key_of(channel))

        kernel = self._kernel(request, prepare)
        constants, lag = {**kernel.constants, **mask.constants}, None if self.inputs[1:] else 0
        return replace(kernel, name="masked_softmax_portable", constants=constants, lag=lag)


def _below(top: Value, key: Value) -> tuple[Value, Value]:
    """How far a key's code is below the greatest key's, and whether their depths are the same."""
    return score_of(top - key), top - key < KEY_STRIDE // 2


def _normalized(total: Value, sum_shift: int) -> tuple[Value, Value]:
    """The total's top 15 bits, and its octave."""
    bits = tir.register("bits", max(20 - sum_shift, 0))  # the greatest channel alone gives these
    with tir.while_((total >> bits.value) > 0):
        bits.value += 1
    mantissa = (total << (31 - bits.value)) >> 16
    return tir.let("mantissa", mantissa), tir.let("octave", bits.value + (sum_shift - 20))


def _from_onnx(node: SourceNode) -> Symbol:
    x = Symbol(node.build, node.view())
    axis = axis_within(node.attribute("axis", -1 if node.opset >= 13 else 1), len(x.shape))
    # Before opset 13, the axis and all later ones count as one.
    vectors = x if node.opset >= 13 else x.reshape(*x.shape[:axis], -1)
    softmax = Softmax(log=node.kind == "LogSoftmax")
    return node.build.add(softmax, vectors, axis=axis).reshape(x.shape)


_CONVERTER = Converter(_from_onnx, summary="`softmax`, along any axis, or a part of `attention`.")
CONVERTERS = dict.fromkeys(["Softmax", "LogSoftmax"], _CONVERTER)
