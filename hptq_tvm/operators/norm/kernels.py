"""The kernels of a norm. Both have channels in the lanes, where the target has vectors."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from ... import ir
from ...backend import Kernel, KernelRequest, Operands, tir
from ...backend.loops import load, pixels, reduction, store, vector_lanes, vectors
from ...backend.tir import Pointer, Value
from ...backend.tir.values import vector_type
from ..fixed_point import ROOTS

if TYPE_CHECKING:
    from .nodes import IntNorm

#: For each channel, a norm over many pixels keeps two int64 sums and three int32 statistics.
_SCRATCH_A_CHANNEL = 2 * 8 + 3 * 4


def norm_kernel(node: IntNorm, request: KernelRequest) -> Kernel:
    nest = _NormNest(node, request)
    if node.pixels == 1:
        return Kernel("norm_portable", nest.by_pixel, nest.constants, lag=0)
    tensor = request.output
    scratch, runs = _SCRATCH_A_CHANNEL * tensor.channels, tensor.size // tensor.channels
    name, tasks = "group_norm_portable", runs // node.pixels
    return Kernel(name, nest.by_channel, nest.constants, scratch, tasks=tasks)


class _NormNest:
    def __init__(self, node: IntNorm, request: KernelRequest) -> None:
        self.node, self.source = node, request.inputs[0]
        self.lanes, self.channels = vector_lanes(request), self.source.channels
        self.wide_lanes = self.lanes if request.target.llvm else 1  # Helium has no int64 lanes.
        self.width = self.channels // node.groups
        self.finish, self.gain = tir.Finisher(node.epilogue), tir.ChannelValues("gain", node.gain)
        self.constants = {
            "roots": tir.narrowest(ROOTS.values),
            **self.finish.constants,
            **self.gain.constants,
        }

    def _sum_type(self, count: int, power: int) -> str:
        return "int32" if count * self.source.grid.magnitude**power <= ir.INT32_MAX else "int64"

    def _statistics(self, operands: Operands, sums: list[Value]) -> tuple[Value, Value, Value]:
        root_of = partial(tir.look_up, ROOTS, operands.constants["roots"])
        total, squares = (tir.cast(value, "int64") for value in sums)
        return self.node.statistics(tir, self.node.count(self.channels), total, squares, root_of)

    def _write(
        self, operands: Operands, at: Value, channel: Value, n: int, statistics: list[Value]
    ) -> None:
        mean, factor, shift = statistics
        deviation = load(operands.inputs[0], at, n) * (1 << self.node.lift) - mean
        value = ((deviation * factor) >> shift) * self.gain(operands.constants, channel, n)
        store(operands.output, at, self.finish(operands.constants, value, channel))

    def by_pixel(self, operands: Operands) -> None:
        for _, _, pixel in pixels(operands, self.source):
            with tir.loop(0, self.channels, self.width, name="first") as first:
                start = tir.let("start", pixel * self.channels + first)
                x, sums = tir.let("x", operands.inputs[0] + start), [0, 0]
                for power in (1, 2) if self.node.centred else (2,):
                    term, dtype = partial(_power, x, power), self._sum_type(self.width, power)
                    sums[power - 1] = reduction("add", self.width, self.lanes, term, dtype)
                statistics = list(self._statistics(operands, sums))
                for i, n in vectors(self.width, self.lanes):
                    self._write(operands, start + i, first + i, n, statistics)

    def by_channel(self, operands: Operands) -> None:
        channels, count = self.channels, self.node.pixels
        kept = (operands.scratch + 16 * channels).view("int32", "statistics")
        with tir.loop(operands.begin, operands.end, name="run") as run:
            start = tir.let("start", run * count * channels)
            self._sum_channels(operands, start)
            with tir.loop(0, channels, self.width, name="first") as first:
                starts = (operands.scratch + 8 * (k * channels + first) for k in range(2))
                sums = [reduction("add", self.width, 1, partial(_wide, x), "int64") for x in starts]
                statistics = self._statistics(operands, sums)
                with tir.loop(self.width, name="channel") as i:
                    for k, value in enumerate(statistics):
                        kept[k * channels + first + i] = value
            for channel, n in vectors(channels, self.lanes):
                own = [tir.let("own", load(kept, k * channels + channel, n)) for k in range(3)]
                with tir.loop(count, name="pixel") as pixel:
                    self._write(operands, start + pixel * channels + channel, channel, n, own)

    def _sum_channels(self, operands: Operands, start: Value) -> None:
        """Put each channel's sum into the scratch memory, and after those the sums of squares."""
        channels, count = self.channels, self.node.pixels
        for channel, n in vectors(channels, self.wide_lanes):
            types = (vector_type(self._sum_type(count, power), n) for power in (1, 2))
            sums = [tir.register("sum", tir.const(0, dtype)) for dtype in types]
            with tir.loop(count, name="pixel") as pixel:
                x = tir.let("x", load(operands.inputs[0], start + pixel * channels + channel, n))
                for total, term in zip(sums, (x, x * x), strict=True):
                    total.value += tir.cast(term, total.dtype)
            for k, total in enumerate(sums):
                operands.scratch.store(8 * (k * channels + channel), tir.cast(total.value, "int64"))


def _power(x: Pointer, power: int, at: Value, lanes: int) -> Value:
    codes = tir.let("code", load(x, at, lanes))
    return codes * codes if power == 2 else codes


def _wide(sums: Pointer, at: Value, _lanes: int) -> Value:
    return sums.load(8 * at, "int64")
