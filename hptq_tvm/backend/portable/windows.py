"""Operators that combine nearby pixels, each channel by itself."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ... import ir
from .. import tir
from ..kernel import Kernel, KernelRequest, Operands
from ..tir import Value
from .loops import (
    ConvEnd,
    Patch,
    blocks,
    indices,
    load,
    nibble,
    pack_nibbles,
    pixels,
    store,
    typed,
    vector_lanes,
)

_MOST_UNROLLED_TAPS = 9


def _taps(window: ir.Window, unrolled: bool) -> Iterator[tuple[Value, Value]]:
    unrolled = unrolled and window.taps <= _MOST_UNROLLED_TAPS
    for row in indices(window.size[0], "tap_row", unrolled):
        for column in indices(window.size[1], "tap_column", unrolled):
            yield row, column


def depthwise(node: ir.IntConv, request: KernelRequest) -> Kernel:
    source, end, channels = request.inputs[0], ConvEnd(node), len(node.weight)
    weights = node.weight.reshape(channels, -1).T
    if node.weight_bits == 4:
        weights = pack_nibbles(weights[::2], weights[1::2])
    padding = tir.ChannelValues("padding", node.pad_value)

    def weight(operands: Operands, tap: Value, channel: Value, lanes: int) -> Value:
        packed = operands.constants["weights"]
        if node.weight_bits == 4:
            return nibble(load(packed, (tap >> 1) * channels + channel, lanes), tap & 1)
        return load(packed, tap * channels + channel, lanes)

    def convolve(operands: Operands, patch: Patch, inside: bool, channel: Value, n: int) -> Value:
        total = tir.register("total", 0, typed("int32", n))
        for i, j in _taps(node.window, inside):
            factor = weight(operands, i * node.window.size[1] + j, channel, n)
            with tir.when(inside or patch.has(i, j)):
                total.value += load(operands.inputs[0], patch.offset(i, j) + channel, n) * factor
            if not inside and padding.uniform != 0:
                with tir.otherwise():
                    total.value += padding(operands.constants, channel, n) * factor
        return total.value

    def body(operands: Operands) -> None:
        for row, column, pixel in pixels(operands, request.output):
            patch = Patch(node.window, source, row, column)
            for inside in patch.cases():
                for channel, lanes in blocks(channels, vector_lanes(request)):
                    end(operands, convolve(operands, patch, inside, channel, lanes), pixel, channel)

    constants = {"weights": weights, **padding.constants, **end.constants}
    return Kernel("depthwise_portable", body, constants, lag=0)


def pool(node: ir.IntPool, request: KernelRequest) -> Kernel:
    source, finish = request.inputs[0], tir.Finisher(node.epilogue)
    lift = tir.Lift("lift", node.lift)
    weights = np.ones((1, 1), np.int32) if node.weight is None else node.weight
    weight = tir.ChannelValues("weights", weights.ravel())
    rows, columns = weights.shape

    def reduce(operands: Operands, patch: Patch, inside: bool, channel: Value, n: int) -> Value:
        start = source.grid.lowest if node.kind == "max" else 0
        total = tir.register("total", start, typed("int32", n))
        for i, j in _taps(node.window, inside):
            with tir.when(inside or patch.has(i, j)):
                x = load(operands.inputs[0], patch.offset(i, j) + channel, n)
                total.value = tir.maximum(total.value, x) if node.kind == "max" else total.value + x
        return lift(operands.constants, total.value)

    def body(operands: Operands) -> None:
        for row, column, pixel in pixels(operands, request.output):
            patch = Patch(node.window, source, row, column)
            which = (row * columns if rows > 1 else 0) + (column if columns > 1 else 0)
            factor = tir.let("factor", weight(operands.constants, which))
            for inside in patch.cases():
                for channel, lanes in blocks(source.channels, vector_lanes(request)):
                    total = reduce(operands, patch, inside, channel, lanes) * factor
                    codes = finish(operands.constants, total, channel)
                    store(operands.output, pixel * source.channels + channel, codes)

    return Kernel("pool_portable", body, finish.constants | weight.constants, lag=0)


class _Axis:
    """One axis of a resize."""

    def __init__(self, name: str, axis: ir.Interpolation, step: int) -> None:
        self._name, self._step, self._taps = name, step, axis.indices.shape[1]
        self._indices = tir.ChannelValues(f"{name}_indices", axis.indices.ravel())
        self._weights = tir.ChannelValues(f"{name}_weights", axis.weights.ravel())
        self.constants = self._indices.constants | self._weights.constants

    def taps(self, operands: Operands, position: Value) -> Iterator[tuple[Value, Value]]:
        """The offset in the input, and the weight, of each tap."""
        for tap in indices(self._taps, f"tap_{self._name}", self._taps <= 2):
            entry = position * self._taps + tap
            offset = self._indices(operands.constants, entry) * self._step
            yield offset, self._weights(operands.constants, entry)


def resize(node: ir.IntResize, request: KernelRequest) -> Kernel:
    _, width, channels = request.inputs[0].shape
    rows, columns = (
        _Axis("row", node.rows, width * channels),
        _Axis("column", node.columns, channels),
    )
    finish = tir.Finisher(node.epilogue)

    def body(operands: Operands) -> None:
        for row, column, pixel in pixels(operands, request.output):
            for channel, lanes in blocks(channels, vector_lanes(request)):
                total = tir.register("total", 0, typed("int32", lanes))
                for above, row_weight in rows.taps(operands, row):
                    for before, column_weight in columns.taps(operands, column):
                        x = load(operands.inputs[0], above + before + channel, lanes)
                        total.value += x * (row_weight * column_weight)
                codes = finish(operands.constants, total.value, channel)
                store(operands.output, pixel * channels + channel, codes)

    return Kernel("resize_portable", body, finish.constants | rows.constants | columns.constants)
