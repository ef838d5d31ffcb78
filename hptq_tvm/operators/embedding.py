"""The rows of a constant table that indices pick."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .. import ir
from ..backend import Kernel, KernelRequest, Operands, tir
from ..backend.loops import load, pixels, store, vector_lanes, vectors
from ..export import OnnxWriter
from ..frontend import SourceNode, Unsupported
from ..frontend.builder import View, three_axes
from ..ir import Array, Graph, Shape, Tensor
from ..ir.tensor import MOST_INDICES
from ..lowering import fit_accumulator
from .fixed_point import rounded_off

#: A row's step is up to this many bits finer than its columns'. Beyond that the row is noise.
_MOST_ROW_BITS = 7
#: A byte a row must cut the table's rounding noise to this share, which is by 1 dB.
_ROW_GAIN = 0.8
#: A column of zeros may take any step. It takes one this far below the output's.
_IDLE_SHIFT = 8
ONNX_INT64 = 7  # TensorProto.INT64, which is not worth loading ONNX for


class _Lookup(ir.Node):
    """The input has one channel. An index outside the table counts as the nearest inside."""

    #: (row, channel)
    table: Array

    def output_shape(self, x: Shape) -> Shape:
        if x[2] != 1 or self.table.ndim != 2 or not len(self.table):
            raise ValueError("it takes one index a pixel, and a table with two axes")
        return x[0], x[1], self.table.shape[1]

    def _rows(self, indices: Array) -> Array:
        return np.clip(np.floor(indices[..., 0] + 0.5), 0, len(self.table) - 1).astype(np.intp)

    @property
    def weight_storage(self) -> tuple[int, int]:
        return self.table.size, 8 if self.table.dtype != np.int16 else 16


class Embedding(_Lookup, ir.GainLayer):
    """`table[index] * scale + bias`."""

    op = "embedding"

    def evaluate(self, x: Array) -> Array:
        return self.table[self._rows(x)] * self.scale + self.bias

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        return []

    def lower(self, graph: Graph) -> ir.IntLayer:
        values, output = self.table * self.scale, graph[self.output]
        shift = min(max(-graph[self.input].grid.exponent, -15), 16)
        peaks = np.abs(values).max(axis=0)
        if graph.index_count(self.output) and not np.any(values % 1) and peaks.max() < MOST_INDICES:
            codes, natural, lifts = tir.narrowest(values), np.zeros(len(peaks), np.int64), None
            codes = codes if codes.dtype == np.int8 else codes.astype(np.int16)
        else:
            idle = output.grid.exponent - _IDLE_SHIFT
            exponents = np.where(peaks, np.frexp(peaks * (128 / 127))[1] - 7, idle)
            codes, lifts = _rounded(np.ldexp(values, -exponents))
            natural = exponents - (0 if lifts is None else _MOST_ROW_BITS)
        node = IntEmbedding(table=codes, row_lifts=lifts, index_shift=shift, lift=0 * natural)

        def build(exponents: Array) -> ir.IntLayer:
            return replace(
                node, lift=np.maximum(natural - exponents, -ir.MAX_SHIFT).astype(np.int32)
            )

        # A finer accumulator keeps the fraction of the bias.
        start = natural - graph.offset_bits * bool(self.bias.any())
        return fit_accumulator(graph, self, start, build, refine=False, bias=lambda _: self.bias)


def _rounded(values: Array) -> tuple[Array, Array | None]:
    """Codes for values within 127, and each row's left shift if finer steps for small rows pay."""
    finer = np.clip(7 - np.frexp(np.abs(values).max(axis=1) * (128 / 127))[1], 0, _MOST_ROW_BITS)
    if np.mean(4.0**-finer) > _ROW_GAIN:
        return np.round(values).astype(np.int8), None
    codes = np.round(np.ldexp(values, finer[:, None])).astype(np.int8)
    return codes, (_MOST_ROW_BITS - finer).astype(np.uint8)


class IntEmbedding(_Lookup, ir.IntLayer):
    """A row of codes, shifted left by its own entry of `row_lifts` and by each channel's `lift`."""

    op = "int_embedding"
    lift: Array
    row_lifts: Array | None = None
    #: The input's codes have this many fraction bits.
    index_shift: int = 0

    def problems(self, graph: Graph) -> Iterator[str]:
        yield from graph[self.output].channel_problems(self, ["lift"])
        if self.table.dtype not in (np.int8, np.int16) or not -15 <= self.index_shift <= 16:
            yield "its table is neither int8 nor int16, or its index is shifted too far"
        if (lifts := self.row_lifts) is not None:
            fits = lifts.shape == (len(self.table),) and lifts.dtype == np.uint8
            yield from (
                () if fits and lifts.max() <= _MOST_ROW_BITS else ["its row shifts are wrong"]
            )

    def _values(self, rows: Array) -> Array:
        codes = self.table[rows].astype(np.int64)
        return codes if self.row_lifts is None else codes << self.row_lifts[rows][..., None]

    def evaluate(self, x: Array) -> Array:
        return ir.shift_left(self._values(self._rows(x / 2.0**self.index_shift)), self.lift)

    def bound(self, x: Tensor) -> Array:
        magnitude = -np.iinfo(self.table.dtype).min << _MOST_ROW_BITS * (self.row_lifts is not None)
        return ir.shifted_bound(magnitude, self.lift)

    @property
    def operand_shifts(self) -> list[Array]:
        return [self.lift]

    def rows_needed(self, number: int, source: Tensor, output: Tensor) -> ir.Reach:
        return ir.Reach()

    def kernel(self, request: KernelRequest) -> Kernel:
        channels, finish = request.output.channels, tir.Finisher(self.epilogue)
        lift, lifts = tir.Lift("lift", self.lift), self.row_lifts
        row_lift = tir.ChannelValues("row_lifts", np.zeros(1, int) if lifts is None else lifts)
        constants = {"rows": self.table.ravel(), **finish.constants, **lift.constants}

        def body(operands: Operands) -> None:
            for _, _, pixel in pixels(operands, request.output):
                index = nearest_index(load(operands.inputs[0], pixel, 1), self.index_shift)
                index = tir.let("index", tir.clamp(index, 0, len(self.table) - 1))
                row = tir.let("row", operands.constants["rows"] + index * channels)
                gain = tir.let("gain", 1 << row_lift(operands.constants, index))
                for channel, n in vectors(channels, vector_lanes(request)):
                    value = lift(operands.constants, load(row, channel, n) * gain, channel)
                    codes = finish(operands.constants, value, channel)
                    store(operands.output, pixel * channels + channel, codes)

        return Kernel("embedding_portable", body, constants | row_lift.constants)

    def export(self, writer: OnnxWriter, x: str) -> tuple[str, float]:
        whole = writer.times(x, 2.0**-self.index_shift / writer.graph[self.input].grid.step)
        whole = writer.op("Floor", writer.plus(writer.flat(whole, -1), 0.5))
        whole = writer.op("Clip", whole, writer.constant(0), writer.constant(len(self.table) - 1))
        writer.require_opset(21 if self.table.dtype == np.int16 else 0)
        steps = 1.0 if self.row_lifts is None else np.exp2(self.row_lifts.astype(float))
        table = writer.dequantized(self.table, steps)
        rows = writer.op("Gather", table, writer.op("Cast", whole, to=ONNX_INT64))
        result = writer.unflat(rows, writer.graph[self.output].shape)
        return writer.times(result, np.exp2(self.lift.astype(float))), 1.0


def nearest_index(code: tir.Value, fraction_bits: int) -> tir.Value:
    return rounded_off(code * (1 << max(-fraction_bits, 0)), max(fraction_bits, 0))


def divided(node: SourceNode, remainder: bool) -> View:
    """The quotient or the remainder of indices over a positive constant, as a table of them all."""
    x, divisor = node.view(), node.parameter(1)
    counts = list(map(node.builder.index_count, node.builder.owners(x.addresses)))
    if not node.holds_integers(0) or not all(counts) or np.ptp(divisor) or divisor.min() < 1:
        raise Unsupported(
            "of integers, only an index such as ArgMax gives is divided, by one positive constant"
        )
    shape = np.broadcast_shapes(x.shape, divisor.shape)
    table = np.divmod(np.arange(max(filter(None, counts))), divisor.flat[0])[remainder]
    return View(np.broadcast_to(gathered(node, table, x, 0).addresses, shape))


def gathered(node: SourceNode, data: Array, indices: View, axis: int) -> View:
    """`np.take`, with indices that come with each sample."""
    builder, length = node.builder, data.shape[axis]
    if not 0 < length <= MOST_INDICES:
        raise Unsupported(f"it picks among {length:,} rows, and the limit is {MOST_INDICES:,}")
    pixels = three_axes([*(n for n in indices.shape if n > 1), 1])
    builder.keep_whole(
        tensor := builder.place(indices.addresses.reshape(pixels), indices.site), length
    )
    rest = (*data.shape[:axis], *data.shape[axis + 1 :])
    if data.dtype.kind not in "fiub" or not np.isfinite(data).all():
        raise Unsupported("its table holds something other than finite numbers")
    table = np.ascontiguousarray(np.moveaxis(data, axis, 0).reshape(length, -1), np.float32)
    ones = np.ones(table.shape[1], np.float32)
    output = builder.emit(Embedding(table=table, scale=ones, bias=0 * ones), [tensor])
    if data.dtype.kind != "f":
        if np.abs(table).max() >= MOST_INDICES:
            raise Unsupported(f"its table has an integer beyond {MOST_INDICES - 1:,}")
        builder.keep_whole(output, int(table.max()) + 1 if table.min() >= 0 else MOST_INDICES)
    picked = range(len(indices.shape))
    result = builder.addresses(output).reshape((*indices.shape, *rest))
    return View(np.moveaxis(result, picked, [axis + i for i in picked]))
