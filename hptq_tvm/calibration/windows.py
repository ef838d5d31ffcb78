"""What the float kernels of convolutions and pools share.

Tables carry the geometry. `pixels` holds where each output pixel's window starts in the padded
input, and `taps` where each tap lies from there. There are no remainders: a last tile or vector
overlaps its neighbour, and writes the same values.
"""

from typing import Any

import numpy as np

from ..backend import tir
from ..backend.tir import Pointer, Value
from ..backend.tir.values import vector_type
from ..ir import Array, Window
from .elementwise import at_least, at_most, once
from .program import Buffer, FloatProgram


class WindowPlan:
    """A window's way over an input, which it pads into the program's scratch if it must."""

    def __init__(
        self, program: FloatProgram, x: Buffer, window: Window, fill: Array | float
    ) -> None:
        rows, columns, channels = x.shape
        top, left, bottom, right = window.pads
        height, width = top + rows + bottom, (left + columns + right) * channels
        self.program, self.channels, self.x = program, channels, x
        if any(window.pads):
            self.x = program.scratch((height, width // channels, channels))
            row = np.full(self.x.shape[1:], fill, np.float32)
            sizes = (rows, columns * channels, top, left * channels, height, width)
            program.call(_pad, x, row, self.x, *sizes)
        self.pixels = _offsets(window.output_size(x.shape), window.strides, width, channels)
        self.taps = _offsets(window.size, window.dilations, width, channels)

    def channelwise(self, kind: str, weight: Array, ends: Array, y: Buffer) -> None:
        """`weight` is (tap, channel); `ends` is (first value, low, high) by channel."""
        arrays = (self.x, np.ascontiguousarray(weight, np.float32), ends, y, self.pixels, self.taps)
        # Six pixels at a time keep the adders busy while each sum waits for its last term.
        tile = {"lanes": lanes_for(self.channels), "rows": 6 if self.pixels.size > 2 else 1}
        sizes = (self.pixels.size, self.taps.size, self.channels)
        self.program.call(_channelwise, *arrays, *sizes, kind=kind, **tile)


def _offsets(counts: tuple[int, int], steps: tuple[int, int], width: int, channels: int) -> Array:
    rows = np.arange(counts[0]) * steps[0] * width
    return np.add.outer(rows, np.arange(counts[1]) * steps[1] * channels).astype(np.int32)


def lanes_for(channels: int) -> int:
    from .library import vector_registers

    return next(lanes for lanes in (16, 8, 4, 1) if lanes <= min(vector_registers()[0], channels))


def load(source: Pointer, start: Value, lanes: int) -> Value:
    return source.load(start, vector_type("float32", lanes))


def clipped(value: Value, ends: Pointer, channels: Value, column: Value, lanes: int) -> Value:
    low, high = (load(ends, part * channels + column, lanes) for part in (1, 2))
    return at_most(at_least(value, low), high)


def _pad(x: Pointer, fill: Pointer, y: Pointer, *sizes: Value) -> None:
    """Put `x` into `y`, amid copies of `fill`, which is one row of `y`. Widths count floats."""
    rows, row, top, left, height, width = sizes
    with tir.loop(height) as i:
        inside = tir.all_of(i >= top, i < top + rows)
        begin, length = once(tir.select(inside, left, width)), once(tir.select(inside, row, 0))
        with tir.loop(begin) as j:
            y[i * width + j] = fill[j]
        with tir.loop(length) as j:
            y[i * width + left + j] = x[(i - top) * row + j]
        with tir.loop(begin + length, width) as j:
            y[i * width + j] = fill[j]


def _channelwise(*arguments: Any, kind: str, lanes: int, rows: int) -> None:
    """The `max`, or the `sum` weighted by (tap, channel), of each channel's own window."""
    x, weight, ends, y, pixels, taps, count, steps, channels = arguments
    with tir.loop(tir.divide(count + rows - 1, rows)) as tile:
        numbers = [once(tir.minimum(tile * rows + r, count - 1)) for r in range(rows)]
        corners = [once(pixels[number]) for number in numbers]
        with tir.loop(tir.divide(channels + lanes - 1, lanes)) as vector:
            column = once(tir.minimum(vector * lanes, channels - lanes))
            totals = [tir.register("total", load(ends, column, lanes)) for _ in numbers]
            with tir.loop(steps) as tap:
                for corner, total in zip(corners, totals, strict=True):
                    value = load(x, corner + taps[tap] + column, lanes)
                    if kind == "max":
                        total.value = at_least(value, total.value)
                    else:
                        factor = load(weight, tap * channels + column, lanes)
                        total.value = value * factor + total.value
            for number, total in zip(numbers, totals, strict=True):
                result = clipped(total.value, ends, channels, column, lanes)
                y.store(number * channels + column, result)
