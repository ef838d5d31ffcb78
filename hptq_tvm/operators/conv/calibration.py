"""The float kernel of dense and grouped convolutions, in register tiles."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ... import ir
from ...backend import tir
from ...calibration import Buffer
from ...calibration.elementwise import chunks, once
from ...calibration.program import aligned
from ...calibration.windows import WindowPlan, clipped, lanes_for, load
from ...ir import Array

#: The floats of input that a band of pixels may read: a part of any level-2 cache.
_BAND_FLOATS = 32 * 1024


def emit_dense(
    plan: WindowPlan,
    window: ir.Window,
    weight: Array,
    ends: Array,
    residual: Sequence[Buffer],
    y: Buffer,
) -> None:
    """`ends` is (bias, low, high) by channel."""
    channels, depth, taps = len(weight), weight.shape[3], plan.taps
    groups = plan.channels // depth
    if groups == 1 and window.dilations[1] == 1:  # A row of taps is one run of floats.
        depth, taps = depth * weight.shape[2], taps[:, 0].copy()
    width = channels // groups
    lanes = lanes_for(width)
    vectors, rows = _tile(-(-width // lanes), lanes)
    blocks = -(-width // (lanes * vectors))
    within = np.minimum(np.arange(blocks * vectors) * lanes, width - lanes)
    starts = np.add.outer(np.arange(groups) * width, within).astype(np.int32)
    sources = np.repeat(np.arange(groups, dtype=np.int32) * weight.shape[3], blocks)
    packed = _packed(weight, np.add.outer(starts, np.arange(lanes)).reshape(len(sources), -1))
    band = rows * max(_BAND_FLOATS // (plan.channels * rows), 16)
    tables = (plan.pixels, taps, starts, sources)
    arrays = (plan.x, packed, ends, residual[0] if residual else ends, y, *tables)
    sizes = (plan.pixels.size, taps.size, len(sources), depth, channels, band, len(residual))
    plan.program.call(_dense, *arrays, *sizes, lanes=lanes, vectors=vectors, rows=rows)


def _tile(needed: int, lanes: int) -> tuple[int, int]:
    """The vectors and the pixels of the tile that covers `needed` vectors in the least time."""
    from ...calibration.library import vector_registers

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


def _dense(*arguments: Any, lanes: int, vectors: int, rows: int) -> None:
    """A tile is `rows` pixels by a block of `vectors` vectors; a tap reads `depth` floats.

    `weight` is (block, tap, depth, vector, lane). `starts` holds the first output channel of each
    vector, and `sources` the first input channel of each block. A `band` of pixels stays in the
    cache while every block passes over it.
    """
    x, weight, ends, residual, y, pixels, taps, starts, sources = arguments[:9]
    count, steps, blocks, depth, channels, band, has_residual = arguments[9:]
    wide = partial(tir.cast, dtype="int64")  # The inner loop then need not extend its indices.
    with (
        chunks(count, band) as (first, length),
        tir.loop(blocks) as block,
        tir.loop(tir.divide(length + rows - 1, rows)) as tile,
    ):
        numbers = [once(tir.minimum(first + tile * rows + r, count - 1)) for r in range(rows)]
        corners = [once(pixels[number] + sources[block]) for number in numbers]
        columns = [once(starts[block * vectors + v]) for v in range(vectors)]
        sums = [[tir.register("sum", load(ends, c, lanes)) for c in columns] for _ in numbers]
        with tir.loop(wide(steps)) as tap, tir.loop(wide(depth)) as k:
            place = ((wide(block * steps) + tap) * wide(depth) + k) * (vectors * lanes)
            weights = [once(load(weight, place + v * lanes, lanes)) for v in range(vectors)]
            for corner, row in zip(corners, sums, strict=True):
                value = once(tir.broadcast(x[wide(corner) + wide(taps[tap]) + k], lanes))
                for total, factor in zip(row, weights, strict=True):
                    total.value = value * factor + total.value
        cells = [
            (total, number * channels + column, column)
            for number, row in zip(numbers, sums, strict=True)
            for total, column in zip(row, columns, strict=True)
        ]
        with tir.when(has_residual != 0):
            for total, where, _ in cells:
                total.value += load(residual, where, lanes)
        for total, where, column in cells:
            y.store(where, clipped(total.value, ends, channels, column, lanes))
