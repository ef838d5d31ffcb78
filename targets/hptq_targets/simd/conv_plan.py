"""Chooses the tile of a dense convolution, and lays out its weights."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array

from ..sizes import bytes_of, ceil_div, round_up
from .epilogue import MOST_VECTORS
from .isa import Isa
from .tiling import Tiling

_MOST_PIXELS = 8  # Each pixel needs a general register for its address.
_EPILOGUE_CYCLES = 2  # The cost model charges this for each accumulator,
_TILE_CYCLES = 12  # and this for each tile, which favours large tiles.


@dataclass(frozen=True)
class ConvPlan(Tiling):
    """Groups that are thinner than a register are joined into fewer `groups`, with zero weights."""

    input_channels: int
    groups: int
    #: If it is not empty, staging puts the input's channels in this order.
    order: tuple[int, ...] = ()

    @property
    def name(self) -> str:
        return super().name + "_reordered" * bool(self.order)

    @cached_property
    def window(self) -> ir.Window:
        (rows, columns), (down, across) = self.node.window.size, self.node.window.strides
        size = rows, columns + (self.merged - 1) * across
        return replace(self.node.window, size=size, strides=(down, across * self.merged))

    @property
    def is_pointwise(self) -> bool:
        """Whether the windows of all pixels lie end to end, so that rows play no part."""
        return self.node.window == ir.Window()

    @property
    def evenly_spaced(self) -> bool:
        """Whether each tile's windows are evenly spaced, so that one address serves them all."""
        return self.is_pointwise or self.shape[0] == 1 or self.columns % self.pixels == 0

    @property
    def runs(self) -> tuple[int, int]:
        """A pixel reads runs of consecutive codes: a whole row of taps, if it can."""
        rows, columns = self.window.size
        return rows, 1 if self.groups == 1 and self.window.dilations[1] == 1 else columns

    @property
    def run(self) -> int:
        return self.input_channels // self.groups * self.window.size[1] // self.runs[1]

    @cached_property
    def depth(self) -> int:
        """The codes of a run that one trip of the inner loop takes."""
        depth = self.dot.group * self.dot.groups_a_load
        # A run is padded to whole trips. Shorten them until that wastes at most a tenth.
        while round_up(self.run, depth) > 1.1 * round_up(self.run, self.dot.group):
            depth //= 2
        return depth

    @property
    def trips(self) -> int:
        return ceil_div(self.run, self.depth)

    @property
    def block_size(self) -> int:
        """The number of weights in a block."""
        return math.prod(self.runs) * self.trips * self.depth * self.lanes

    @property
    def tiles(self) -> int:
        return ceil_div(self.shape[0] * self.columns, self.pixels)

    @property
    def rows(self) -> int:
        """The rows of accumulators: one for each plane of each pixel."""
        return self.pixels * self.dot.planes

    def fits(self) -> bool:
        dot = self.dot
        share = dot.group * bytes_of(dot.operand) / self.isa.width  # of a register, for one group
        codes = math.ceil(self.rows * dot.groups_a_load * share) if dot.groups_a_load > 1 else 1
        weights = 2 if dot.pairs else math.ceil(self.lanes * share)
        registers = self.accumulators + codes + weights + dot.temporaries
        whole_groups = self.groups == 1 or self.channels // self.groups % self.width == 0
        return registers <= self.isa.registers and whole_groups and not self.has_idle_vector

    @property
    def accumulators(self) -> int:
        """The number of registers that hold the tile's sums."""
        return (round_up(self.rows, 2) if self.dot.pairs else self.rows) * self.vectors

    def step_cycles(self) -> float:
        """Estimate the time of one step on every accumulator of the tile."""
        dot, isa = self.dot, self.isa
        # Weights are loaded 8 bytes at a time, at least.
        weight_loads = round_up(self.vectors, ceil_div(8, isa.lanes * dot.group)) * (1 + dot.pairs)
        loads = weight_loads + self.rows * dot.group / self.depth
        memory = loads * isa.load_cycles
        if not self.evenly_spaced:
            memory += self.pixels * isa.address_cycles * dot.group / self.depth
        return max(self.accumulators * dot.cycles, memory, isa.latency) + memory * isa.exposed

    def summing_cycles(self) -> float:
        return math.prod(self.runs) * self.trips * self.depth // self.dot.group * self.step_cycles()

    def cycles(self) -> float:
        addresses = 0 if self.evenly_spaced else 2 * self.pixels
        summing, epilogue = self.summing_cycles(), self.accumulators * _EPILOGUE_CYCLES
        tile = addresses + summing + epilogue + self.stores + _TILE_CYCLES
        return self.tiles * self.blocks * tile + self.staging_cycles()

    def staging_cycles(self) -> float:
        """Count a cycle for each register that is written. A copy for padding is left out."""
        codes = self.shape[0] * self.shape[1] * self.input_channels
        passes = bytes_of(self.dot.operand) + bool(self.order)
        return codes * math.prod(self.node.window.strides) / self.isa.width * passes * (passes > 1)

    def dense_weights(self) -> Array:
        """Lay the weights out as (channel, run row, run column, code), with zeros in the gaps."""
        weight, across = self.node.weight, self.node.window.strides[1]
        weight = weight[..., self.order] if self.order else weight
        count, rows, columns, depth = weight.shape
        joined = self.node.groups // self.groups
        wide = np.zeros((self.merged, count, rows, self.window.size[1], joined, depth), np.int8)
        own = np.arange(count) // (count // self.node.groups) % joined
        for pixel in range(self.merged):
            taps = wide[pixel, :, :, pixel * across : pixel * across + columns]
            taps[np.arange(count), :, :, own] = weight
        runs = wide.reshape(self.channels, *self.runs, self.run)
        return np.pad(runs, [(0, 0)] * 3 + [(0, self.trips * self.depth - self.run)])

    def in_blocks(self, weights: Array, stride: int = 1) -> Array:
        """Reorder (channel, ...) as the inner loop reads it: (block, group, channel, code).

        It keeps every `stride`-th block.
        """
        dense = weights.reshape(self.channels, -1, self.dot.group)
        if self.width < self.lanes:
            dense = np.pad(dense, ((0, self.lanes - self.width), (0, 0), (0, 0)))
        starts = np.arange(0, self.blocks, stride) * self.width
        starts = np.minimum(starts, self.channels - self.width)
        blocks = dense[starts[:, None] + np.arange(self.lanes)]
        return blocks.transpose(0, 2, 1, 3).reshape(len(starts), -1)


def conv_plans(isa: Isa, node: ir.IntConv, x: ir.Tensor, output: ir.Tensor) -> list[ConvPlan]:
    """Every tile that fits the registers."""
    groups = _joined_groups(node.groups, output.channels, isa.lanes)
    rows, columns, channels = shape = output.shape
    plans = (
        ConvPlan(isa, dot, node, shape, channels, merged, pixels, vectors, x.channels, groups)
        for dot in isa.dense_dots(x.grid.dtype, node.weight.shape)
        for merged in _merges(node, output, groups, isa.width)
        for pixels in range(1, min(_MOST_PIXELS, rows * columns // merged) + 1)
        for vectors in range(1, MOST_VECTORS + 1)
    )
    return list(filter(ConvPlan.fits, plans))


def _joined_groups(groups: int, channels: int, lanes: int) -> int:
    whole = (n for n in range(groups, 0, -1) if groups % n == 0 and channels // n % lanes == 0)
    return next(whole, 1)


def _merges(node: ir.IntConv, output: ir.Tensor, groups: int, most_channels: int) -> Iterator[int]:
    yield 1
    if groups == 1 and node.window.dilations[1] == 1:
        for merged in range(2, most_channels // output.channels + 1):
            if output.shape[1] % merged == 0:
                yield merged
