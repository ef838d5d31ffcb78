"""The portable convolutions.

A dense or grouped one gathers a pixel's patch, and multiplies it with a few filters at once.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...backend import Kernel, KernelRequest, Operands, tir
from ...backend.loops import Patch, blocks, load, pixels, store, taps, vector_lanes
from ...backend.tir import Pointer, Value
from ...backend.tir.values import vector_type
from ...ir import Array

if TYPE_CHECKING:
    from .nodes import IntConv

#: Four sums, an input and a weight fit the eight low registers of the smallest cores.
_FILTERS = 4


def dense(node: IntConv, request: KernelRequest) -> Kernel:
    source, epilogue = request.inputs[0], _ConvEpilogue(node)
    weights = node.weight.reshape(len(node.weight), -1)
    depth, filters = weights.shape[1], len(weights) // node.groups
    if node.weight_bits == 4:  # byte k holds weights k and k + half, so both halves read in order
        half = (depth + 1) // 2
        weights = _pack_nibbles(weights[:, :half], weights[:, half:])
    constants = {"weights": weights, **epilogue.constants}
    if any(node.window.pads):
        constants["padding"] = node.pad_value.astype(source.grid.dtype)
    gathers = node.window.taps > 1 or any(node.window.pads)

    def body(operands: Operands) -> None:
        for row, column, pixel in pixels(operands, request.output):
            patch = Patch(node.window, source, row, column)
            with tir.loop(node.groups, name="group") as group:
                first = group * node.weight.shape[3]
                if gathers:
                    values = operands.scratch.view(source.grid.dtype, "patch")
                    _gather(node, patch, operands, first, values)
                else:
                    values = tir.let("patch", operands.inputs[0] + patch.offset(0, 0) + first)
                for start, count in blocks(filters, _FILTERS):
                    channel = group * filters + start
                    rows = operands.constants["weights"] + channel * weights.shape[1]
                    totals = _dot(values, tir.let("filters", rows), count, depth, node.weight_bits)
                    for i, total in enumerate(totals):
                        epilogue(operands, total, pixel, channel + i)

    scratch = depth * source.grid.bits // 8 if gathers else 0
    return Kernel("conv_portable", body, constants, scratch, lag=0)


def _gather(node: IntConv, patch: Patch, operands: Operands, first: Value, to: Pointer) -> None:
    _, rows, columns, channels = node.weight.shape
    source = operands.inputs[0] + first
    rows_are_runs = node.groups == 1 and node.window.dilations[1] == 1
    for inside in patch.cases():
        with tir.loop(rows, name="tap_row") as i:
            if inside and rows_are_runs:
                run = columns * channels
                tir.copy(to + i * run, source + patch.offset(i, 0), run)
                continue
            with tir.loop(columns, name="tap_column") as j:
                slot = to + (i * columns + j) * channels
                if inside:
                    tir.copy(slot, source + patch.offset(i, j), channels)
                    continue
                with tir.when(patch.has(i, j)):
                    tir.copy(slot, source + patch.offset(i, j), channels)
                with tir.otherwise():
                    tir.copy(slot, operands.constants["padding"] + first, channels)


def _dot(values: Pointer, filters: Pointer, count: int, depth: int, bits: int) -> list[Value]:
    totals = [tir.register("total", 0) for _ in range(count)]
    if bits == 8:
        with tir.loop(depth, name="k") as k:
            x = tir.let("x", load(values, k, 1))
            for i, total in enumerate(totals):
                total.value += x * load(filters, i * depth + k, 1)
        return [total.value for total in totals]
    half = (depth + 1) // 2
    with tir.loop(depth // 2, name="k") as k:
        x, y = tir.let("x", load(values, k, 1)), tir.let("y", load(values, half + k, 1))
        for i, total in enumerate(totals):
            pair = tir.let("pair", load(filters, i * half + k, 1))
            total.value += x * _nibble(pair, 0) + y * _nibble(pair, 1)
    if depth % 2:
        for i, total in enumerate(totals):
            last = _nibble(load(filters, i * half + half - 1, 1), 0)
            total.value += load(values, half - 1, 1) * last
    return [total.value for total in totals]


def depthwise(node: IntConv, request: KernelRequest) -> Kernel:
    source, epilogue, channels = request.inputs[0], _ConvEpilogue(node), len(node.weight)
    weights = node.weight.reshape(channels, -1).T
    if node.weight_bits == 4:
        weights = _pack_nibbles(weights[::2], weights[1::2])
    padding = tir.ChannelValues("padding", node.pad_value)

    def weight(operands: Operands, tap: Value, channel: Value, lanes: int) -> Value:
        packed = operands.constants["weights"]
        if node.weight_bits == 4:
            return _nibble(load(packed, (tap >> 1) * channels + channel, lanes), tap & 1)
        return load(packed, tap * channels + channel, lanes)

    def convolve(operands: Operands, patch: Patch, inside: bool, channel: Value, n: int) -> Value:
        total = tir.register("total", 0, vector_type("int32", n))
        for i, j in taps(node.window, inside):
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
                    total = convolve(operands, patch, inside, channel, lanes)
                    epilogue(operands, total, pixel, channel)

    constants = {"weights": weights, **padding.constants, **epilogue.constants}
    return Kernel("depthwise_portable", body, constants, lag=0)


def _pack_nibbles(low: Array, high: Array) -> Array:
    """Two arrays of 4-bit weights in one of bytes; `high` may be the shorter along any axis."""
    high = np.pad(high, [(0, a - b) for a, b in zip(low.shape, high.shape, strict=True)])
    return (low & 15) | (high << 4)


def _nibble(byte: Value, half: Value) -> Value:
    """The signed value in the low (0) or the high (1) half of a byte that is widened to int32."""
    if isinstance(half, int) and half:
        return byte >> 4
    return (byte << (28 - 4 * half)) >> 28


class _ConvEpilogue:
    """What follows a convolution's products: the residual, the epilogue and the store."""

    def __init__(self, node: IntConv) -> None:
        self._finish = tir.Finisher(node.epilogue)
        self._lift = None if node.residual_lift is None else tir.Lift("lift", node.residual_lift)
        self._channels = len(node.weight)
        self.constants = self._finish.constants | (self._lift.constants if self._lift else {})

    def __call__(self, operands: Operands, total: Value, pixel: Value, channel: Value) -> None:
        index = pixel * self._channels + channel
        if self._lift:
            residual = load(operands.inputs[1], index, tir.lanes_of(total))
            total = total + self._lift(operands.constants, residual, channel)
        store(operands.output, index, self._finish(operands.constants, total, channel))
