"""Dense and grouped convolutions, and so matrix products.

    for each band of pixels:           stage its input, if that needs padding or another type
        for each block of channels:    unpack its weights, if they have 4 bits
            for each tile of pixels:   accumulate in registers, then run the epilogue

There is no im2col copy: each pixel of a tile has its own address, and reads its window in place.
"""

import math

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Operands, tir
from hptq_tvm.backend.tir import Cursor, Pointer, Value

from ..sizes import bytes_of, ceil_div, round_up
from .conv_plan import ConvPlan
from .epilogue import VectorEpilogue
from .isa import Accumulators
from .products import Products, Weights
from .staging import Staging
from .vectors import cover, load
from .work import FEWEST_TASKS, Work, piece_start, stepping_back

# A trip prefetches between these numbers of bytes. With fewer, the hardware keeps up by itself, and
# more than two cache lines would crowd the inner loop.
_LEAST_PREFETCH, _MOST_PREFETCH, _CACHE_LINE = 4, 128, 64

#: Where the window of each pixel of a tile starts: a pointer, and an offset from it.
Windows = list[tuple[Pointer, int]]


class ConvNest:
    def __init__(self, plan: ConvPlan, request: KernelRequest) -> None:
        self.plan, self.x = plan, request.inputs[0]
        correction = plan.bias_correction(self.x.grid.dtype)
        self.epilogue = VectorEpilogue(plan.isa, request, plan.channels, correction)

        weight_size = plan.blocks * plan.block_size
        staged_size = self.x.size * bytes_of(plan.dot.operand)
        #: Threads share out whichever is larger, the weights or the input, and all read the other.
        self.by_blocks = plan.blocks >= FEWEST_TASKS and weight_size > 2 * staged_size
        self.work = Work(plan.shape[0], plan.columns, plan.pixels)
        self.band = self._band_pixels(request.output)
        self.staging = Staging(plan, self.x, self.band)
        self.constants = self.staging.constants | self.epilogue.constants
        self.weights = self._lay_out_weights()

    def _lay_out_weights(self) -> Weights:
        plan = self.plan
        return Weights(plan.in_blocks(plan.dense_weights()), plan.node.weight_bits, plan.isa.width)

    @property
    def _trips_a_tile(self) -> int:
        return math.prod(self.plan.runs) * self.plan.trips

    def _band_pixels(self, output: ir.Tensor) -> int:
        """Size a band so that it stays in a cache while all the blocks pass over it."""
        plan, isa = self.plan, self.plan.isa
        pixels = plan.shape[0] * plan.columns
        if self.by_blocks:
            return plan.tiles * plan.pixels
        footprint = (self.x.size * bytes_of(plan.dot.operand) + output.nbytes) / pixels
        few_weights = plan.blocks * plan.block_size <= isa.l1_bytes
        band = int((isa.l1_bytes // 2 if few_weights else isa.l2_bytes) / footprint)
        # Neighbouring bands both stage the rows that they share, so a band has 4 times as many.
        shared_rows = 0 if plan.is_pointwise else max(plan.window.span[0] - 1, 1)
        band = max(band, 4 * shared_rows * plan.columns, 1)
        return round_up(ceil_div(pixels, ceil_div(pixels, band)), plan.pixels)

    def kernel(self) -> Kernel:
        plan = self.plan
        return Kernel(
            name=f"conv_{plan.name}",
            body=self.body,
            constants=self.weights.constants | self.constants,
            scratch=self.weights.scratch + self.staging.scratch,
            overread=2 * plan.isa.width,
            tasks=plan.channels // plan.width if self.by_blocks else self.work.tasks,
        )

    def body(self, operands: Operands) -> None:
        plan = self.plan
        if self.by_blocks:
            first, stop = 0, plan.shape[0] * plan.columns
            blocks = stepping_back(operands, plan.channels, plan.width)
        else:
            (first, stop), blocks = self.work.span(operands), (0, plan.blocks)
        with tir.loop(first, stop, self.band, name="band") as band:
            band_stop = tir.let("band_stop", tir.minimum(band + self.band, stop))
            band = tir.let("band", tir.minimum(band, band_stop - plan.pixels))
            scratch = operands.scratch + self.weights.scratch
            source = self.staging.stage(operands, scratch, band, band_stop)
            with tir.loop(*blocks, name="block") as block:
                self._block(operands, source, block, (band, band_stop))

    def _block(
        self, operands: Operands, source: Pointer, block: Value, band: tuple[Value, Value]
    ) -> None:
        plan, weights = self.plan, self.weights.block(operands, block)
        ahead = tir.cursor("ahead", self.weights.stored(operands, block + 1))
        channel = tir.let("channel", piece_start(block, plan.width, plan.channels))
        if plan.groups > 1:
            source += tir.divide(channel, plan.channels // plan.groups) * plan.run
        with cover(*band, plan.pixels, "pixel") as pixel:
            windows = self.staging.windows(source, pixel)
            place = tir.let("place", pixel * plan.channels + channel)
            places = [place + number * plan.channels for number in range(plan.pixels)]
            start = self.epilogue.start(operands, channel, places, plan.vectors)
            tile = self._multiply(operands, block, start, windows, weights, ahead)
            self.epilogue.store(operands, tile, channel, places, plan.width, plan.blocks == 1)

    def _multiply(
        self,
        operands: Operands,
        block: Value,
        start: Accumulators,
        windows: Windows,
        weights: Pointer,
        ahead: Cursor,
    ) -> Accumulators:
        plan, (down, across) = self.plan, self.staging.tap_strides
        totals = Products(plan.dot, start)
        with (
            tir.loop(plan.runs[0], name="row") as row,
            tir.loop(plan.runs[1], name="column") as column,
            tir.loop(plan.trips, name="turn") as trip,
        ):
            at = tir.let("at", row * down + column * across + trip * plan.depth)
            done = (row * plan.runs[1] + column) * plan.trips + trip
            self._prefetch(ahead)
            codes = [load(tir.let("run", w + at), offset, plan.depth) for w, offset in windows]
            totals.add(codes, weights + done * (plan.depth * plan.lanes))
        return totals.tile()

    def _prefetch(self, ahead: Cursor) -> None:
        """Ask for the next block's weights, evenly over the time that this block takes."""
        plan = self.plan
        tiles = min(plan.tiles, self.band // plan.pixels)
        stride = ceil_div(self.weights.block_bytes, tiles * self._trips_a_tile)
        if _LEAST_PREFETCH <= stride <= _MOST_PREFETCH and plan.tiles > 1:
            for line in range(0, stride, _CACHE_LINE):  # The flags mean: read, keep in L2, data.
                tir.do(tir.intrinsic("void", "llvm.prefetch", ahead + line, 0, 2, 1))
            ahead.advance(stride)
