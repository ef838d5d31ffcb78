"""Steps in plain C, for cores without SIMD: a multiplication and an addition for each product."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from operator import add, mul, sub

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import KernelRequest, tir

from .._epilogue import Finish
from .._records import Fields, Records, nibbles_in_words
from .._steps import Channelwise, Dense, Reads, Step, Tile, is_one_pixel, width
from .._sweep import COPY_BLOCK, copy_strictly, sweep

_BINARY = {"add": add, "sub": sub, "mul": mul, "min": tir.minimum, "max": tir.maximum}
_PRODUCTS_A_TURN = 32


class Scalar:
    name = "scalar"
    overrun = 0
    prelude: tuple[str, ...] = (COPY_BLOCK,)
    nibbles = nibbles_in_words(biased=False)

    def __init__(self, dense: Tile, vector: int, channelwise: Tile) -> None:
        """`vector` is the number of channels in the tile of a layer that has one pixel."""
        self._dense, self._vector, self._channelwise = dense, Tile((1,), vector), channelwise

    def copy(self, target: tir.Pointer, source: tir.Pointer, size: int, aligned: bool) -> None:
        copy_strictly(target, source, size, aligned)

    def dense_tile(self, request: KernelRequest) -> Tile | None:
        return self._vector if is_one_pixel(request) else self._dense

    def dense(self, layer: Dense) -> _DenseSteps:
        return _DenseSteps(layer)

    def channelwise_tile(self, request: KernelRequest) -> Tile | None:
        is_convolution = isinstance(request.node, ir.IntConv)
        return self._channelwise if is_convolution else Tile((1,), self._channelwise.channels)

    def channelwise(self, layer: Channelwise) -> _ChannelwiseSteps:
        return _ChannelwiseSteps(layer)


def _read(pointer: tir.Pointer, offset: int, dtype: str) -> tir.Value:
    if dtype == "int8":
        return tir.cast(tir.cast(pointer[offset], dtype), "int32")
    return tir.cast(pointer.load(offset, dtype, aligned=True), "int32")


def _lifted(value: tir.Value, lift: int) -> tir.Value:
    return value if lift == 0 else value << lift if lift > 0 else value >> -lift


class _Finisher:
    """Reads the fields of a tile's record, and finishes its sums."""

    def __init__(self, finish: Finish, tile: Tile) -> None:
        self._finish = finish
        arrays = {"bias": finish.bias, **finish.clamps}
        if finish.shift.any():
            arrays["shift"] = finish.shift
        if finish.lift is not None:
            arrays["lift"] = finish.lift
        self.fields = Fields(arrays, len(finish.bias), tile.channels)

    def fetch(self, fields: tir.Pointer, name: str, channel: int) -> tir.Value:
        return tir.let(name, _read(fields, *self.fields.place(name, channel)))

    def __call__(
        self,
        fields: tir.Pointer,
        channel: int,
        sums: Sequence[tir.Value],
        residuals: Sequence[tir.Value] = (),
    ) -> list[tir.Value]:
        """The codes for one channel's sums, which already hold the bias."""
        finish, limits = self._finish, np.iinfo(self._finish.dtype)
        names = (name for name in self.fields.names() if name != "bias")
        fetched = {name: self.fetch(fields, name, channel) for name in names}
        codes = []
        for pixel, value in enumerate(sums):
            if residuals:
                value = value + (residuals[pixel] << fetched["lift"])
            value = _lifted(value, finish.left)
            if "shift" in fetched:
                value = value >> fetched["shift"]
            if finish.saturates or finish.clamps:
                low, high = fetched.get("low", limits.min), fetched.get("high", limits.max)
                value = tir.clamp(value, low, high)
            codes.append(value)
        return codes


class _DenseSteps:
    def __init__(self, layer: Dense) -> None:
        self._layer, self._finisher = layer, _Finisher(layer.finish, layer.tile)
        weight = layer.weight.reshape(-1, layer.tile.channels, layer.depth).transpose(0, 2, 1)
        self.records = Records.of(weight, self._finisher.fields)

    def step(self, pixels: int) -> Step:
        return Step(partial(self._run, pixels))

    def _run(
        self,
        pixels: int,
        x: tir.Pointer,
        records: tir.Pointer,
        output: tir.Pointer,
        residual: tir.Pointer | None = None,
    ) -> None:
        layer, channels = self._layer, self._layer.tile.channels
        record, output = tir.cursor("record", records), tir.cursor("y", output)
        skip = None if residual is None else tir.cursor("skip", residual)
        with tir.repeat(layer.channels // channels):
            fields = record + self.records.weights.shape[1]
            biases = [self._finisher.fetch(fields, "bias", c) for c in range(channels)]
            sums = [[tir.register("sum", bias) for _ in range(pixels)] for bias in biases]
            unroll = max(1, _PRODUCTS_A_TURN // (pixels * channels))
            walks = (record, channels), (x, width(layer.dtype))
            sweep(layer.depth, min(unroll, 8), partial(self._accumulate, sums), *walks)
            for channel, totals in enumerate(sums):
                self._store(fields, channel, [total.value for total in totals], output, skip)
            record.advance(self.records.size)
            output.advance(channels)
            if skip:
                skip.advance(channels)

    def _accumulate(
        self, sums: list[list[tir.Register]], weights: tir.Pointer, x: tir.Pointer
    ) -> None:
        dtype = self._layer.dtype
        patch = self._layer.depth * width(dtype)
        inputs = [tir.let("x", _read(x, pixel * patch, dtype)) for pixel in range(len(sums[0]))]
        for channel, totals in enumerate(sums):
            weight = tir.let("weight", _read(weights, channel, "int8"))
            for total, value in zip(totals, inputs, strict=True):
                total.value += value * weight

    def _store(
        self,
        fields: tir.Pointer,
        channel: int,
        sums: list[tir.Value],
        output: tir.Pointer,
        skip: tir.Pointer | None,
    ) -> None:
        layer, residuals = self._layer, []
        if skip:
            stride = layer.residual_stride // width(skip.dtype)
            residuals = [tir.cast(skip[p * stride + channel], "int32") for p in range(len(sums))]
        for pixel, code in enumerate(self._finisher(fields, channel, sums, residuals)):
            output[pixel * layer.output_stride // width(output.dtype) + channel] = code


class _ChannelwiseSteps:
    def __init__(self, layer: Channelwise) -> None:
        self._layer, self._finisher = layer, _Finisher(layer.finish, layer.tile)
        self.records = Records.of(layer.weight, self._finisher.fields)

    def step(self, reads: Reads) -> Step:
        return Step(partial(self._run, reads))

    def _run(
        self,
        reads: Reads,
        x: tir.Pointer,
        records: tir.Pointer,
        output: tir.Pointer,
        tiles: int,
        second: tir.Pointer | None = None,
    ) -> None:
        layer, channels = self._layer, self._layer.tile.channels
        size = width(layer.dtypes[0])
        source, y = tir.cursor("source", x), tir.cursor("y", output)
        other = None if second is None else tir.cursor("other", second)
        with tir.repeat(tiles):
            record = tir.cursor("record", records)
            with tir.until(record, records + layer.channels // channels * self.records.size):
                for channel in range(channels):
                    self._channel(reads, channel, (source + channel * size, other), record, y)
                record.advance(self.records.size)
                source.advance(channels * size)
                y.advance(channels)
                if other:
                    other.advance(channels)
            source.advance(reads.pixels * reads.stride - layer.channels * size)
            y.advance((reads.pixels - 1) * layer.channels)
            if other and not layer.second_stride:
                other.advance(-layer.channels)

    def _channel(
        self,
        reads: Reads,
        channel: int,
        inputs: tuple[tir.Pointer, tir.Pointer | None],
        record: tir.Pointer,
        y: tir.Pointer,
    ) -> None:
        layer, (source, other) = self._layer, inputs
        fields = record + self.records.weights.shape[1]
        bias = self._finisher.fetch(fields, "bias", channel)
        sums = []
        for pixel in range(reads.pixels):
            taps = [_read(source, pixel * reads.stride + t, layer.dtypes[0]) for t in reads.taps]
            second = other[channel] if other else None
            sums.append(tir.let("sum", bias + self._combine(taps, record + channel, second)))
        for pixel, code in enumerate(self._finisher(fields, channel, sums)):
            y[pixel * layer.channels + channel] = code

    def _combine(self, taps: list[tir.Value], weights: tir.Pointer, second: tir.Value) -> tir.Value:
        node, spacing = self._layer.node, self._layer.tile.channels
        match node:
            case ir.IntConv():
                terms = (x * _read(weights, n * spacing, "int8") for n, x in enumerate(taps))
                return reduce(add, terms)
            case ir.IntPool() if node.weight is not None:
                return _lifted(reduce(add, taps), node.lift) * int(node.weight.flat[0])
            case ir.IntBinary():
                operands = map(_lifted, (taps[0], tir.cast(second, "int32")), node.lifts)
                return _BINARY[node.kind](*operands)
        return _lifted(reduce(tir.maximum, taps), node.lift)
