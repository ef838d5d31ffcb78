"""Microkernels in plain C, for cores without SIMD. A product is a multiplication and an add."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from operator import add

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import KernelRequest, Multiplier, tir
from hptq_tvm.backend.tir import Pointer, Value

from ...sizes import bytes_of
from ..epilogue import FusedEpilogue
from ..loops import COPY_BLOCK, unrolled_loop
from ..microkernels import (
    Channelwise,
    Dense,
    InstructionSet,
    Microkernel,
    Reads,
    Tile,
    fills,
    is_one_pixel,
)
from ..records import Fields, Records

# The dense loop is unrolled up to both limits, which trade code size against the loop's overhead.
_PRODUCTS_A_TRIP, _PLACES_A_TRIP = 48, 8
_FEWEST_PADDED_TILES = 8

_PIN = """\
/* Keeps products in order. GCC would start so many at once that it runs out of registers.
   A processor with vectors is better left to the compiler. */
#if defined(__GNUC__) && UINTPTR_MAX == 0xffffffff && !defined(__ARM_NEON) && !defined(__SSE2__)
#define hptq_pin(sum) __asm__ volatile("" : "+r"(sum))
#else
#define hptq_pin(sum) (void)0
#endif"""


def _read(pointer: Pointer, offset: int, dtype: str) -> Value:
    if dtype == "int8":
        return tir.cast(tir.cast(pointer[offset], dtype), "int32")
    return tir.cast(pointer.load(offset, dtype, aligned=True), "int32")


def _add_product(total: tir.Register, x: Value, weight: Value) -> None:
    total.value += x * weight
    tir.do(tir.call("void", "hptq_pin", total.value))


def _shifted(value: Value, left: int) -> Value:
    return value if left == 0 else value << left if left > 0 else value >> -left


class _ScalarEpilogue:
    """Reads the fields of a tile's record, and turns its sums into codes."""

    def __init__(self, fused: FusedEpilogue, tile: Tile) -> None:
        self._fused = fused
        self.fields = Fields(fused.arrays(fused.bias), len(fused.bias), tile.channels)

    def fetch(self, fields: Pointer, name: str, channel: int) -> Value:
        return tir.let(name, _read(fields, *self.fields.place(name, channel)))

    def __call__(
        self, fields: Pointer, channel: int, sums: Sequence[Value], residuals: Sequence[Value] = ()
    ) -> list[Value]:
        """The codes for one channel's sums, which already hold the bias."""
        fused, limits = self._fused, np.iinfo(self._fused.dtype)
        names = (name for name in self.fields.names if name != "bias")
        fetched = {name: self.fetch(fields, name, channel) for name in names}
        codes = []
        for pixel, value in enumerate(sums):
            if residuals:
                value = value + (residuals[pixel] << fetched["lift"])
            value = _shifted(value, fused.left)
            if "shift" in fetched:
                value = value >> fetched["shift"]
            if fused.saturates or fused.clamps:
                low, high = fetched.get("low", limits.min), fetched.get("high", limits.max)
                value = tir.clamp(value, low, high)
            codes.append(value)
        return codes


class _ScalarDense:
    def __init__(self, layer: Dense) -> None:
        self._layer, self._epilogue = layer, _ScalarEpilogue(layer.fused, layer.tile)
        weight = layer.weight.reshape(-1, layer.tile.channels, layer.depth).transpose(0, 2, 1)
        self.records = Records.of(weight, self._epilogue.fields)

    def microkernel(self, pixels: int) -> Microkernel:
        return Microkernel(partial(self._run, pixels))

    def _run(
        self, pixels: int, x: Pointer, records: Pointer, y: Pointer, residual: Pointer | None = None
    ) -> None:
        layer, channels = self._layer, self._layer.tile.channels
        record, output = tir.cursor("record", records), tir.cursor("y", y)
        skip = None if residual is None else tir.cursor("skip", residual)
        with tir.repeat(layer.channels // channels):
            fields = record + self.records.weights.shape[1]
            biases = [self._epilogue.fetch(fields, "bias", c) for c in range(channels)]
            sums = [[tir.register("sum", bias) for _ in range(pixels)] for bias in biases]
            unroll = min(max(1, _PRODUCTS_A_TRIP // (pixels * channels)), _PLACES_A_TRIP)
            streams = (record, channels), (x, bytes_of(layer.dtype))
            unrolled_loop(layer.depth, unroll, partial(self._accumulate, sums), *streams)
            for channel, totals in enumerate(sums):
                self._store(fields, channel, [total.value for total in totals], output, skip)
            record.advance(self.records.size)
            output.advance(channels)
            if skip:
                skip.advance(channels)

    def _accumulate(self, sums: list[list[tir.Register]], weights: Pointer, x: Pointer) -> None:
        dtype = self._layer.dtype
        patch = self._layer.depth * bytes_of(dtype)
        inputs = [tir.let("x", _read(x, pixel * patch, dtype)) for pixel in range(len(sums[0]))]
        for channel, totals in enumerate(sums):
            weight = tir.let("weight", _read(weights, channel, "int8"))
            for total, value in zip(totals, inputs, strict=True):
                _add_product(total, value, weight)

    def _store(
        self, fields: Pointer, channel: int, sums: list[Value], y: Pointer, skip: Pointer | None
    ) -> None:
        layer, residuals = self._layer, []
        if skip:
            stride = layer.residual_stride // bytes_of(skip.dtype)
            residuals = [tir.cast(skip[p * stride + channel], "int32") for p in range(len(sums))]
        for pixel, code in enumerate(self._epilogue(fields, channel, sums, residuals)):
            y[pixel * layer.output_stride // bytes_of(y.dtype) + channel] = code


class _ScalarChannelwise:
    def __init__(self, layer: Channelwise) -> None:
        self._layer, self._epilogue = layer, _ScalarEpilogue(layer.fused, layer.tile)
        self.records = Records.of(layer.weight, self._epilogue.fields)

    def microkernel(self, reads: Reads) -> Microkernel:
        return Microkernel(partial(self._run, reads))

    def _run(self, reads: Reads, x: Pointer, records: Pointer, output: Pointer, tiles: int) -> None:
        layer, channels = self._layer, self._layer.tile.channels
        size = bytes_of(layer.dtypes[0])
        source, y = tir.cursor("source", x), tir.cursor("y", output)
        with tir.repeat(tiles):
            record = tir.cursor("record", records)
            with tir.until(record, records + layer.channels // channels * self.records.size):
                for channel in range(channels):
                    self._channel(reads, channel, source + channel * size, record, y)
                record.advance(self.records.size)
                source.advance(channels * size)
                y.advance(channels)
            source.advance(reads.pixels * reads.stride - layer.channels * size)
            y.advance((reads.pixels - 1) * layer.channels)

    def _channel(self, reads: Reads, channel: int, x: Pointer, record: Pointer, y: Pointer) -> None:
        layer, fields = self._layer, record + self.records.weights.shape[1]
        bias = self._epilogue.fetch(fields, "bias", channel)
        sums = [tir.register("sum", bias) for _ in range(reads.pixels)]
        if isinstance(layer.node, ir.IntPool):
            self._pool(reads, x, layer.node, sums[0])
        else:
            self._convolve(reads, x, record + channel, sums)
        for pixel, code in enumerate(self._epilogue(fields, channel, [s.value for s in sums])):
            y[pixel * layer.channels + channel] = code

    def _pool(self, reads: Reads, x: Pointer, node: ir.IntPool, total: tir.Register) -> None:
        with tir.loop(reads.trips, name="turn") as trip:
            first = tir.let("first", x + trip * reads.trip_stride)
            taps = [_read(first, tap, self._layer.dtypes[0]) for tap in reads.taps]
            if node.weight is None:
                total.value += _shifted(reduce(tir.maximum, taps), node.lift)
            else:
                total.value += _shifted(reduce(add, taps), node.lift) * int(node.weight.flat[0])

    def _convolve(
        self, reads: Reads, x: Pointer, weights: Pointer, sums: list[tir.Register]
    ) -> None:
        loaded: dict[int, Value] = {}  # neighbouring pixels share inputs
        for number, tap in enumerate(reads.taps):
            weight = tir.let("weight", _read(weights, number * self._layer.tile.channels, "int8"))
            for pixel, total in enumerate(sums):
                offset = tap + pixel * reads.stride
                if offset not in loaded:
                    loaded[offset] = tir.let("x", _read(x, offset, self._layer.dtypes[0]))
                _add_product(total, loaded[offset], weight)


class Scalar(InstructionSet):
    name = "scalar"
    prelude = (COPY_BLOCK, _PIN)
    dense, channelwise = _ScalarDense, _ScalarChannelwise

    def __init__(self, dense: Tile, vector: int, depthwise: Tile, product: tuple[int, int]) -> None:
        """`vector` is the greatest number of channels in the tile of a layer that has one pixel.

        `product` is the rows and the columns of the tile of a product of two activations.
        """
        rows, width = product
        self.multiplier = Multiplier(name=f"scalar_{rows}x{width}", rows=rows, width=width)
        self._dense, self._vector, self._depthwise = dense, vector, depthwise

    def dense_tile(self, request: KernelRequest) -> Tile | None:
        if is_one_pixel(request):
            # A wide layer loses less to the idle channels of its last tile than to narrow tiles.
            channels = request.output.channels
            is_wide = channels >= _FEWEST_PADDED_TILES * self._vector and fills(
                request, self._vector
            )
            return Tile((1,), self._vector if is_wide else max(2, math.gcd(self._vector, channels)))
        return self._dense

    def channelwise_tile(self, request: KernelRequest) -> Tile | None:
        if isinstance(request.node, ir.IntConv):
            return self._depthwise
        # The portable elementwise kernels are as fast as scalar code gets.
        is_pool = isinstance(request.node, ir.IntPool)
        return Tile((1,), math.gcd(4, request.output.channels)) if is_pool else None
