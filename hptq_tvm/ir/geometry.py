"""Where operators read: windows, strided copies, interpolations, and the rows that they need."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from .record import Array, Record, Shape


class Window(Record, eq=True):
    """A sliding window. Pairs are (rows, columns); `pads` is (top, left, bottom, right)."""

    size: tuple[int, int] = (1, 1)
    strides: tuple[int, int] = (1, 1)
    dilations: tuple[int, int] = (1, 1)
    pads: tuple[int, int, int, int] = (0, 0, 0, 0)

    @property
    def taps(self) -> int:
        return math.prod(self.size)

    @property
    def span(self) -> tuple[int, int]:
        """The rows and columns from the first tap to the last."""
        rows, columns = ((k - 1) * d + 1 for k, d in zip(self.size, self.dilations, strict=True))
        return rows, columns

    @property
    def rows_needed(self) -> Reach:
        return Reach(self.strides[0], -self.pads[0], self.span[0])

    def output_size(self, shape: Shape) -> tuple[int, int]:
        rows, columns = (
            (shape[i] + self.pads[i] + self.pads[i + 2] - self.span[i]) // self.strides[i] + 1
            for i in range(2)
        )
        return rows, columns

    def patches(self, x: Array, fill: Array | float) -> Array:
        """`x` padded with `fill`, seen as (row, column, tap row, tap column, channel)."""
        top, left, bottom, right = self.pads
        if any(self.pads):
            rows, columns, channels = x.shape
            padded = np.empty((top + rows + bottom, left + columns + right, channels), x.dtype)
            padded[:] = fill
            padded[top : top + rows, left : left + columns] = x
            x = padded
        view = np.lib.stride_tricks.sliding_window_view(x, self.span, (0, 1))
        (sy, sx), (dy, dx) = self.strides, self.dilations
        return view[::sy, ::sx, :, ::dy, ::dx].transpose(0, 1, 3, 4, 2)

    def overlap_add(self, shape: tuple[int, ...], taps: Array) -> Array:
        """The transpose of `patches`: each element of an input gets the taps that read it."""
        top, left, bottom, right = self.pads
        total = np.zeros((top + shape[0] + bottom, left + shape[1] + right, shape[2]), np.float32)
        outer, inner = self.dilations, self.strides
        if self.taps < taps.shape[0] * taps.shape[1]:
            taps = taps.transpose(2, 3, 0, 1, 4)
        else:  # Windows and taps play the same part, so the loop goes over whichever are fewer.
            outer, inner = inner, outer
        for i, j in np.ndindex(taps.shape[:2]):
            reached = total[i * outer[0] :: inner[0], j * outer[1] :: inner[1]]
            reached[: taps.shape[2], : taps.shape[3]] += taps[i, j]
        return total[top : top + shape[0], left : left + shape[1]]


POINTWISE = Window()


class Piece(Record, eq=True):
    """A strided copy from input number `source`. Offsets and strides count flat elements.

    For every index `i` within `extents`:
    `output[offset + i . strides] = input[source_offset + i . source_strides]`.
    A source stride may be zero or negative. Pieces never write an element twice.
    """

    source: int
    extents: tuple[int, ...]
    source_offset: int
    source_strides: tuple[int, ...]
    offset: int
    strides: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.extents)

    def indices(self) -> tuple[Array, Array]:
        """The flat indices that the piece reads, and those that it writes."""
        read, written = np.array([self.source_offset]), np.array([self.offset])
        for extent, step, stride in zip(
            self.extents, self.source_strides, self.strides, strict=True
        ):
            read = np.add.outer(read, np.arange(extent) * step).ravel()
            written = np.add.outer(written, np.arange(extent) * stride).ravel()
        return read, written

    def ends(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The lowest and the highest index that the piece reads, and those that it writes."""

        def of(offset: int, strides: tuple[int, ...]) -> tuple[int, int]:
            moves = [(n - 1) * stride for n, stride in zip(self.extents, strides, strict=True)]
            return offset + sum(min(m, 0) for m in moves), offset + sum(max(m, 0) for m in moves)

        return of(self.source_offset, self.source_strides), of(self.offset, self.strides)

    def simplified(self) -> Piece:
        """The same copy in the order of the output, with the fewest axes, and at least one."""
        axes = zip(self.extents, self.source_strides, self.strides, strict=True)
        merged: list[tuple[int, int, int]] = []
        for extent, step, stride in sorted(axes, key=lambda axis: -abs(axis[2])):
            if extent == 1:
                continue
            if merged and merged[-1][1:] == (extent * step, extent * stride):
                extent *= merged.pop()[0]
            merged.append((extent, step, stride))
        extents, steps, strides = zip(*(merged or [(1, 1, 1)]), strict=True)
        return replace(self, extents=extents, source_strides=steps, strides=strides)


class Interpolation(Record):
    """Along one axis, output `i` is the sum over `t` of `weights[i, t] * input[indices[i, t]]`."""

    indices: Array
    weights: Array

    def matrix(self, length: int) -> Array:
        """The same sums as a matrix of (input, output), for an input of this length."""
        matrix = np.zeros((length, len(self.indices)), np.float32)
        np.add.at(matrix, (self.indices, np.arange(len(self.indices))[:, None]), self.weights)
        return matrix


@dataclass(frozen=True)
class Reach:
    """Output row `r` needs the `span` input rows from `start(r)` on, as far as those exist."""

    stride: int | Fraction = 1
    first: int = 0
    span: int = 1

    def start(self, row: int) -> int:
        return math.floor(row * self.stride) + self.first
