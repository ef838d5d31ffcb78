"""Convolutions and pools as kernel calls: their tables, tiles and packed weights."""

from __future__ import annotations

import numpy as np

from ..ir import Array, Shape, Window
from . import window_kernels as kernels
from .library import vector_registers
from .program import Memory, Program, aligned

#: The floats of input that a band of pixels may read: a part of any level-2 cache.
_BAND_FLOATS = 32 * 1024


class Sweep:
    """A window's way over an input, which it pads into the program's scratch if it must."""

    def __init__(
        self, program: Program, x: Memory, shape: Shape, window: Window, fill: Array | float
    ) -> None:
        rows, columns, channels = shape
        top, left, bottom, right = window.pads
        height, width = top + rows + bottom, (left + columns + right) * channels
        self.program, self.window, self.channels, self.x = program, window, channels, x
        if any(window.pads):
            self.x = program.scratch(height * width)
            row = np.empty((width // channels, channels), np.float32)
            row[:] = fill
            sizes = (rows, columns * channels, top, left * channels, height, width)
            program.call(kernels.pad, x, row, self.x, *sizes)
        self.pixels = _lattice(window.output_size(shape), window.strides, width, channels)
        self.taps = _lattice(window.size, window.dilations, width, channels)

    def channelwise(self, kind: str, weight: Array, ends: Array, y: Memory) -> None:
        """`weight` is (tap, channel); `ends` is (first value, low, high) by channel."""
        weight = np.ascontiguousarray(weight, np.float32)
        arguments = (self.x, weight, ends, y, self.pixels, self.taps, self.channels)
        rows = 6 if self.pixels.size > 2 else 1
        lanes = _lanes_for(self.channels)
        self.program.call(kernels.channelwise, *arguments, kind=kind, lanes=lanes, rows=rows)

    def dense(self, weight: Array, ends: Array, residual: Memory | None, y: Memory) -> None:
        channels, depth, taps = len(weight), weight.shape[3], self.taps
        groups = self.channels // depth
        if groups == 1 and self.window.dilations[1] == 1:  # a row of taps is one run of floats
            depth, taps = depth * weight.shape[2], taps[:, 0].copy()
        width = channels // groups
        lanes = _lanes_for(width)
        vectors, rows = _tile(-(-width // lanes), lanes)
        blocks = -(-width // (lanes * vectors))
        within = np.minimum(np.arange(blocks * vectors) * lanes, width - lanes)
        starts = np.add.outer(np.arange(groups) * width, within).astype(np.int32)
        sources = np.repeat(np.arange(groups, dtype=np.int32) * weight.shape[3], blocks)
        packed = _packed(weight, np.add.outer(starts, np.arange(lanes)).reshape(len(sources), -1))
        band = rows * max(_BAND_FLOATS // (self.channels * rows), 16)
        self.program.call(
            kernels.dense,
            *(self.x, packed, ends, ends if residual is None else residual, y),
            *(self.pixels, taps, starts, sources, depth, channels, band, int(residual is not None)),
            lanes=lanes,
            vectors=vectors,
            rows=rows,
        )


def _lattice(counts: tuple[int, int], steps: tuple[int, int], width: int, channels: int) -> Array:
    rows = np.arange(counts[0]) * steps[0] * width
    return np.add.outer(rows, np.arange(counts[1]) * steps[1] * channels).astype(np.int32)


def _lanes_for(channels: int) -> int:
    widest = vector_registers()[0]
    return next(lanes for lanes in (16, 8, 4, 1) if lanes <= min(widest, channels))


def _tile(needed: int, lanes: int) -> tuple[int, int]:
    """The vectors and the pixels of the tile that covers `needed` vectors in the least time."""
    widest, registers = vector_registers()
    choices = [1] if lanes < widest else [4, 2, 1] if registers == 32 else [2, 1]
    # A narrow tile loads more for each product, which costs about half a vector a block.
    vectors = min(choices, key=lambda n: -(-needed // n) * (n + 0.5))
    # LLVM loads all of a tile's pixels before it multiplies, so each takes a register too.
    return vectors, min((registers - vectors) // (vectors + 1), 8)


def _packed(weight: Array, blocks: Array) -> Array:
    """The weight as (block, tap and input channel, output channel within the block)."""
    flat = weight.reshape(len(weight), -1)
    packed = aligned(blocks.size * flat.shape[1]).reshape(len(blocks), flat.shape[1], -1)
    for block, channels in zip(packed, blocks, strict=True):
        block[:] = flat[channels].T
    return packed
