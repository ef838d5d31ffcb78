"""Dense and grouped convolutions, and so matrix products.

    for each band of pixels:           stage its input, if that needs padding or another type
        for each block of channels:    unpack its weights, if they have 4 bits
            for each tile of pixels:   accumulate in registers, then run the epilogue

There is no im2col copy: each pixel of a tile has its own address, and reads its window in place.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Operands, tir
from hptq_tvm.backend.tir import Pointer, Register, Value

from ._conv_plan import ConvPlan, plan_conv
from ._epilogue import Epilogue
from ._isa import Isa, Tile
from ._staging import Staging
from ._vectors import (
    bytes_of,
    ceil_div,
    code_offset,
    cover,
    load,
    load_parts,
    round_up,
    view,
)
from ._weights import Weights
from ._work import Work

_LEAST_PREFETCH = 4  # bytes a turn; slower than that, the hardware keeps up by itself


def conv_kernel(isa: Isa, request: KernelRequest) -> Kernel:
    assert isinstance(request.node, ir.IntConv)
    return _Conv(plan_conv(isa, request.node, request.inputs[0], request.output), request).kernel()


class _Conv:
    def __init__(self, plan: ConvPlan, request: KernelRequest) -> None:
        self.plan, self.x = plan, request.inputs[0]
        offset = code_offset(self.x.grid.dtype, plan.dot.operand)
        correction = -offset * plan.node.weight.sum(axis=(1, 2, 3), dtype=np.int64)
        self.epilogue = Epilogue(plan.isa, request, plan.channels, correction)
        self.weights = Weights(plan.packed_weights(), plan.node.weight_bits, plan.isa.width)
        staged_size = self.x.size * bytes_of(plan.dot.operand)
        #: Threads share out whichever is larger, the weights or the input, and all read the other.
        self.by_blocks = plan.blocks >= 4 and plan.blocks * plan.block_size > 2 * staged_size
        self.work = Work(plan.shape[0], plan.columns, plan.pixels)
        self.band = self._band_pixels(request.output)
        self.staging = Staging(plan, self.x, self.band)

    def _band_pixels(self, output: ir.Tensor) -> int:
        """So many that the band stays in a cache while all the blocks pass over it."""
        plan, isa = self.plan, self.plan.isa
        pixels = plan.shape[0] * plan.columns
        if self.by_blocks:
            return plan.tiles * plan.pixels
        footprint = (self.x.size * bytes_of(plan.dot.operand) + output.nbytes) / pixels
        few_weights = plan.blocks * plan.block_size <= isa.near_cache
        band = int((isa.near_cache // 2 if few_weights else isa.far_cache) / footprint)
        # Neighbouring bands stage their shared rows twice.
        band = max(band, 4 * (plan.window.span[0] - 1) * plan.columns, 1)
        return round_up(ceil_div(pixels, ceil_div(pixels, band)), plan.pixels)

    def kernel(self) -> Kernel:
        plan = self.plan
        merged = f"_by{plan.merged}" if plan.merged > 1 else ""
        whole_blocks = plan.channels // plan.width
        return Kernel(
            name=f"conv_{plan.dot.name}_{plan.pixels}x{plan.vectors}{merged}",
            body=self.body,
            constants=self.weights.constants | self.staging.constants | self.epilogue.constants,
            scratch=self.weights.scratch + self.staging.scratch,
            overread=2 * plan.isa.width,
            tasks=whole_blocks if self.by_blocks else self.work.tasks,
        )

    def body(self, operands: Operands) -> None:
        plan = self.plan
        if self.by_blocks:
            first, stop = 0, plan.shape[0] * plan.columns
            # A block that steps back goes with the one whose channels it repeats.
            last = operands.end == plan.channels // plan.width
            blocks = operands.begin, tir.select(last, plan.blocks, operands.end)
        else:
            (first, stop), blocks = self.work.span(operands), (0, plan.blocks)
        with tir.loop(first, stop, self.band, name="band") as band:
            band_stop = tir.let("band_stop", tir.minimum(band + self.band, stop))
            band = tir.let("band", tir.minimum(band, band_stop - plan.pixels))
            scratch = operands.scratch + self.weights.scratch
            source = self.staging.stage(operands, scratch, band, band_stop)
            with tir.loop(*blocks, name="block") as block:
                weights = self.weights.block(operands, block)
                ahead = tir.cursor("ahead", self.weights.stored(operands, block + 1))
                channel = tir.let(
                    "channel", tir.minimum(block * plan.width, plan.channels - plan.width)
                )
                with cover(band, band_stop, plan.pixels, "pixel") as pixel:
                    self._tile(operands, source, weights, ahead, pixel, channel)

    def _tile(
        self,
        operands: Operands,
        source: Pointer,
        weights: Pointer,
        ahead: tir.Cursor,
        pixel: Value,
        channel: Value,
    ) -> None:
        plan = self.plan
        if plan.groups > 1:
            source += tir.divide(channel, plan.channels // plan.groups) * plan.run
        windows = [tir.let("window", source + at) for at in self.staging.offsets(pixel)]
        place = tir.let("place", pixel * plan.channels + channel)
        places = [place + number * plan.channels for number in range(plan.pixels)]
        start = self._arrange(self.epilogue.start(operands, channel, places, plan.vectors))
        totals = [[tir.register("total", value) for value in row] for row in start]
        turn_size = plan.depth * plan.vectors * plan.isa.lanes
        down, across = self.staging.tap_strides
        with (
            tir.loop(plan.runs[0], name="row") as row,
            tir.loop(plan.runs[1], name="column") as column,
            tir.loop(plan.turns, name="turn") as turn,
        ):
            at = tir.let("at", row * down + column * across + turn * plan.depth)
            done = (row * plan.runs[1] + column) * plan.turns + turn
            self._prefetch(ahead)
            codes = [load(window, at, plan.depth) for window in windows]
            multiply = self._multiply_pairs if plan.dot.pairs else self._multiply
            multiply(totals, codes, tir.let("weights", weights + done * turn_size))
        tile = self._arrange([[tir.let("sum", total.value) for total in row] for row in totals])
        self.epilogue.store(
            operands, tile[: plan.pixels], channel, places, plan.width, plan.blocks == 1
        )

    def _prefetch(self, ahead: tir.Cursor) -> None:
        """Ask for the next block's weights, evenly over the time that this block takes."""
        plan = self.plan
        tiles = min(plan.tiles, self.band // plan.pixels)
        stride = ceil_div(self.weights.block_bytes, tiles * math.prod(plan.runs) * plan.turns)
        if _LEAST_PREFETCH <= stride <= 128 and plan.tiles > 1:
            for line in range(0, stride, 64):
                tir.do(tir.intrinsic("void", "llvm.prefetch", ahead + line, 0, 2, 1))
            ahead.advance(stride)

    def _multiply(self, totals: list[list[Register]], codes: list[Value], weights: Pointer) -> None:
        plan, dot, lanes = self.plan, self.plan.dot, self.plan.isa.lanes
        word = f"int{8 * dot.group * bytes_of(dot.operand)}"
        for group in range(plan.depth // dot.group):
            size = lanes * dot.group
            row = load_parts(weights, group * plan.vectors * size, plan.vectors, size, dot.weight)
            for own, pixel in zip(totals, codes, strict=True):
                words = view(pixel, word)
                one = words if plan.depth == dot.group else tir.shuffle([words], [group])
                x = tir.let("x", view(tir.broadcast(one, lanes), dot.operand))
                for total, w in zip(own, row, strict=True):
                    total.value = dot.step(total.value, x, w)

    def _multiply_pairs(
        self, totals: list[list[Register]], codes: list[Value], weights: Pointer
    ) -> None:
        plan, dot = self.plan, self.plan.dot
        pairs = [tir.let("pair", tir.concatenate(pair)) for pair in _in_pairs(codes)]
        for column in range(2 * plan.vectors):
            w = load(weights, column * 2 * dot.group, 2 * dot.group)
            for number, x in enumerate(pairs):
                total = totals[2 * number + column % 2][column // 2]
                total.value = dot.step(total.value, x, w)

    def _arrange(self, tile: Tile) -> Tile:
        """Swap between rows of four channels and the 2 x 2 blocks of a matrix instruction."""
        if not self.plan.dot.pairs:
            return tile
        return [
            [tir.shuffle(both, order) for both in zip(*pair, strict=True)]
            for pair in _in_pairs(tile)
            for order in ((0, 1, 4, 5), (2, 3, 6, 7))
        ]


def _in_pairs(items: Sequence[Value]) -> list[tuple[Value, Value]]:
    """An odd last item is paired with itself."""
    return [(items[i], items[min(i + 1, len(items) - 1)]) for i in range(0, len(items), 2)]
