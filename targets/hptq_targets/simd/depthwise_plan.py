"""Chooses the tile of a depthwise convolution, and lays out its weights."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array

from ..sizes import bytes_of, ceil_div, round_up
from .isa import Isa
from .tiling import Tiling

_MOST_PIXELS, _MOST_VECTORS = 12, 4  # These bound the search for a tile, and so the code's size.
_MOST_UNROLLED_TAPS = 9  # Each unrolled tap keeps its weights in registers.
_TILE_CYCLES = 10  # The cost model charges this for each tile, which favours large tiles.
_MOST_REAL_LINES = 0.85  # A loop with varying bounds costs about the rest.


@dataclass(frozen=True)
class DepthwisePlan(Tiling):
    """A *line* interleaves `dot.group` input rows, so that one step takes that many taps.

    A line starts at every `pitch`-th padded row. An output row whose window starts between two
    lines uses another *variant* of the weights, with zeros on top. The channels are taken in
    *chunks*, whose lines stay in the cache. Pixels are merged only if a chunk is all the channels.
    """

    input_rows: int

    @property
    def pitch(self) -> int:
        window, group = self.node.window, self.dot.group
        spare_row = window.size[0] % group or window.strides[0] % 2 == 0
        return 2 if group > 1 and window.dilations[0] == 1 and spare_row else 1

    @property
    def variants(self) -> int:
        return self.pitch if self.node.window.strides[0] % 2 else 1

    @property
    def lines(self) -> int:
        """The number of lines that an output row reads."""
        return ceil_div(self.node.window.size[0], self.dot.group)

    @property
    def line_step(self) -> int:
        """The distance, in lines, between two that an output row reads in turn."""
        return self.dot.group * self.node.window.dilations[0] // self.pitch

    @property
    def slots(self) -> int:
        """The number of lines that the ring buffer holds."""
        return (self.lines - 1) * self.line_step + 1

    @cached_property
    def real_lines(self) -> range:
        """The lines that hold some row of the input, and not just padding."""
        window = self.node.window
        last_row = window.pads[0] + self.input_rows - 1
        above = window.pads[0] - (self.dot.group - 1) * window.dilations[0]
        return range(max(ceil_div(above, self.pitch), 0), last_row // self.pitch + 1)

    @cached_property
    def read_lines(self) -> Array | None:
        """For each output row, the range of its own lines that are real.

        It is None where so few are padding that the others are better unrolled.
        """
        firsts = np.arange(self.shape[0]) * self.node.window.strides[0] // self.pitch
        ends = np.array([self.real_lines.start, self.real_lines.stop])
        bounds = (-((firsts[:, None] - ends) // self.line_step)).clip(0, self.lines)
        return bounds if np.diff(bounds).mean() <= _MOST_REAL_LINES * self.lines else None

    def skipped_sums(self, padding: Array) -> Array:
        """For each output row and channel: what the lines that it skips would have added."""
        assert self.read_lines is not None
        rows, window = np.arange(self.shape[0])[:, None], self.node.window
        variants = rows * window.strides[0] % self.variants
        lines = (np.arange(window.size[0]) + variants) // self.dot.group
        skipped = (lines < self.read_lines[:, :1]) | (lines >= self.read_lines[:, 1:])
        return skipped @ self.node.weight.sum(axis=(2, 3), dtype=np.int64).T * padding

    @property
    def line_columns(self) -> int:
        return (self.shape[1] - 1) * self.node.window.strides[1] + self.node.window.span[1]

    @property
    def line_size(self) -> int:
        """The codes of a line, with room for a tile's idle lanes."""
        codes_a_row = round_up(self.line_columns * self.chunk + self.isa.lanes, self.isa.width)
        return codes_a_row * self.dot.group

    @property
    def ring_bytes(self) -> int:
        return self.slots * self.line_size * bytes_of(self.dot.operand)

    @property
    def chunks(self) -> int:
        return ceil_div(self.shape[2], self.chunk)

    @property
    def unrolled_taps(self) -> int:
        taps = self.node.window.size[1]
        return taps if taps <= _MOST_UNROLLED_TAPS else 1

    @property
    def tap_size(self) -> int:
        """The weights of a block for one column of one line."""
        return self.lanes * self.dot.group

    def offset(self, pixel: int, tap: int) -> int:
        """The column that a tap reads, from the first column of its tile."""
        window = self.node.window
        return pixel * self.merged * window.strides[1] + tap * window.dilations[1]

    def fits(self) -> bool:
        registers = (self.pixels + self.unrolled_taps + 1) * self.vectors + self.dot.temporaries
        is_smallest = self.pixels * self.vectors == 1
        return not self.has_idle_vector and (registers <= self.isa.registers or is_smallest)

    def cycles(self) -> float:
        taps, accumulators = self.unrolled_taps, self.pixels * self.vectors
        columns = len({self.offset(p, t) for p in range(self.pixels) for t in range(taps)})
        memory = (columns + taps) * self.vectors * self.isa.load_cycles
        arithmetic = taps * max(accumulators * self.dot.cycles, self.isa.latency)
        trip = max(arithmetic, memory) + memory * self.isa.exposed
        line = trip * self.node.window.size[1] / taps
        epilogue = 1.5 * round_up(accumulators, 4)  # It narrows four accumulators at a time.
        tile = self.lines * line + epilogue + self.stores + _TILE_CYCLES
        return ceil_div(self.columns, self.pixels) * self.blocks * tile

    def packed_weights(self) -> Array:
        """Lay each chunk's out as (variant, block, line, column, channel, row of the line)."""
        weight, group = self.node.weight[..., 0], self.dot.group
        count, rows, columns = weight.shape
        dtype = "int8" if self.node.weight_bits <= 4 else self.dot.weight  # to be packed further
        variants = np.zeros((self.variants, count, self.lines * group, columns), dtype)
        for variant in range(self.variants):
            variants[variant, :, variant : variant + rows] = weight
        chunks = np.minimum(np.arange(self.chunks) * self.chunk, count - self.chunk)
        blocks = np.minimum(np.arange(self.blocks) * self.width, self.channels - self.width)
        lanes = np.arange(self.lanes)
        picked = variants[:, (chunks[:, None, None] + blocks[:, None] + lanes) % count]
        picked = picked.reshape(*picked.shape[:4], self.lines, group, columns)
        return picked.transpose(1, 0, 2, 4, 6, 3, 5).reshape(self.chunks, -1)


def plan_depthwise(isa: Isa, node: ir.IntConv, x: ir.Tensor, output: ir.Tensor) -> DepthwisePlan:
    dot, (_, columns, channels) = isa.lanewise_dot(x.grid.dtype), output.shape
    whole = DepthwisePlan(isa, dot, node, output.shape, channels, 1, 1, 1, input_rows=x.shape[0])
    chunk = _chunk(whole)
    merges = [1]
    if chunk == channels and node.window.strides[1] == 1:
        filling = isa.lanes // math.gcd(isa.lanes, channels)
        merges += [m for m in range(2, filling + 1) if columns % m == 0]
    plans = (
        replace(whole, chunk=chunk, merged=merged, pixels=pixels, vectors=vectors)
        for merged in merges
        for pixels in range(1, min(_MOST_PIXELS, columns // merged) + 1)
        for vectors in range(1, _MOST_VECTORS + 1)
    )
    return min(filter(DepthwisePlan.fits, plans), key=DepthwisePlan.cycles)


def _chunk(whole: DepthwisePlan) -> int:
    """Take all channels if they are few or their lines fit L1, or else the cheapest part of them.

    The tuned cost counts the channels computed, with surcharges for a chunk that splits a 64-byte
    cache line, for one that overflows L1, and for the set-up of each chunk.
    """
    isa, channels = whole.isa, whole.shape[2]
    fitting = channels * isa.l1_bytes // whole.ring_bytes
    if channels <= max(fitting, 96):
        return channels
    sizes = range(48, max(fitting, 96) + 1, 16)

    def cost(size: int) -> float:
        ragged = 0.1 if size % 64 else 0
        return round_up(channels, size) * (1 + ragged + (size > fitting) * size / 512 + 2 / size)

    return min(sizes, key=cost)
