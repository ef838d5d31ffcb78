"""Register-tiled kernels for whatever slides a window: convolutions and pools.

Tables carry the geometry. `pixels` holds where each output pixel's window starts in the padded
input, `taps` where each tap lies from there, and `starts` the first channel of each vector.
There are no remainders: a last tile or vector overlaps its neighbour, and writes the same values.
"""

from __future__ import annotations

from tvm import tirx
from tvm.tirx.script import builder as T

from .kernel import Expr, Floats, Int, Ints, Register, at_least, at_most, chunks, once, store, when


def _span(start: Expr, lanes: int) -> Expr:
    return tirx.Ramp(start, 1, lanes) if lanes > 1 else start


def _wide(index: Expr) -> Expr:
    """An index of a pointer's width, which an inner loop need not extend again and again."""
    return index.astype("int64")


def _splat(value: Expr, lanes: int) -> Expr:
    return tirx.Broadcast(value, lanes) if lanes > 1 else value


def pad(
    x: Floats,
    fill: Floats,
    y: Floats,
    rows: Int,
    row: Int,
    top: Int,
    left: Int,
    height: Int,
    width: Int,
) -> None:
    """Put `x` into `y`, amid copies of `fill`, which is one row of `y`. Widths count floats."""
    with T.serial(height) as i:
        inside = tirx.all(i >= top, i < top + rows)
        begin, length = once(tirx.Select(inside, left, width)), once(tirx.Select(inside, row, 0))
        with T.serial(begin) as j:
            store(y, i * width + j, fill[j])
        with T.serial(length) as j:
            store(y, i * width + left + j, x[(i - top) * row + j])
        with T.serial(begin + length, width) as j:
            store(y, i * width + j, fill[j])


def dense(
    x: Floats,
    weight: Floats,
    ends: Floats,
    residual: Floats,
    y: Floats,
    pixels: Ints,
    taps: Ints,
    starts: Ints,
    sources: Ints,
    depth: Int,
    channels: Int,
    band: Int,
    has_residual: Int,
    *,
    lanes: int,
    vectors: int,
    rows: int,
) -> None:
    """A tile is `rows` pixels by a block of `vectors` vectors; a tap reads `depth` floats.

    `weight` is (block, tap, depth, vector, lane), `ends` is (bias, low, high) by channel, and
    `sources` holds each block's first input channel. A `band` of pixels stays in the cache while
    every block passes over it.
    """
    count, steps = pixels.shape[0], taps.shape[0]
    with (
        chunks(count, band) as (first, length),
        T.serial(sources.shape[0]) as block,
        T.serial(tirx.truncdiv(length + rows - 1, rows)) as tile,
    ):
        numbers = [once(tirx.min(first + tile * rows + r, count - 1)) for r in range(rows)]
        corners = [once(pixels[number] + sources[block]) for number in numbers]
        columns = [once(starts[block * vectors + v]) for v in range(vectors)]
        sums = [[Register(ends[_span(c, lanes)]) for c in columns] for _ in numbers]
        with T.grid(_wide(steps), _wide(depth)) as (tap, k):
            place = ((_wide(block * steps) + tap) * _wide(depth) + k) * (vectors * lanes)
            weights = [once(weight[_span(place + v * lanes, lanes)]) for v in range(vectors)]
            for corner, row in zip(corners, sums, strict=True):
                value = once(_splat(x[_wide(corner) + _wide(taps[tap]) + k], lanes))
                for total, factor in zip(row, weights, strict=True):
                    total.set(value * factor + total.value)
        cells = [
            (total, _span(number * channels + column, lanes), column)
            for number, row in zip(numbers, sums, strict=True)
            for total, column in zip(row, columns, strict=True)
        ]
        with when(has_residual != 0):
            for total, where, _ in cells:
                total.set(total.value + residual[where])
        for total, where, column in cells:
            store(y, where, _clipped(total.value, ends, channels, column, lanes))


def channelwise(
    x: Floats,
    weight: Floats,
    ends: Floats,
    y: Floats,
    pixels: Ints,
    taps: Ints,
    channels: Int,
    *,
    kind: str,
    lanes: int,
    rows: int,
) -> None:
    """The `max`, or the `sum` weighted by (tap, channel), of each channel's own window."""
    count = pixels.shape[0]
    with T.serial(tirx.truncdiv(count + rows - 1, rows)) as tile:
        numbers = [once(tirx.min(tile * rows + r, count - 1)) for r in range(rows)]
        corners = [once(pixels[number]) for number in numbers]
        with T.serial(tirx.truncdiv(channels + lanes - 1, lanes)) as vector:
            column = once(tirx.min(vector * lanes, channels - lanes))
            totals = [Register(ends[_span(column, lanes)]) for _ in numbers]
            with T.serial(taps.shape[0]) as tap:
                for corner, total in zip(corners, totals, strict=True):
                    value = x[_span(corner + taps[tap] + column, lanes)]
                    if kind == "max":
                        total.set(at_least(value, total.value))
                    else:
                        factor = weight[_span(tap * channels + column, lanes)]
                        total.set(value * factor + total.value)
            for number, total in zip(numbers, totals, strict=True):
                result = _clipped(total.value, ends, channels, column, lanes)
                store(y, _span(number * channels + column, lanes), result)


def _clipped(value: Expr, ends: Floats, channels: Int, column: Expr, lanes: int) -> Expr:
    low, high = (ends[_span(part * channels + column, lanes)] for part in (1, 2))
    return at_most(at_least(value, low), high)
