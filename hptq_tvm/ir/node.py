"""What the float and the integer operators share: the node, and the geometry of its reads."""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np

from .record import Array, Record, Shape


class Node(Record):
    """One operator, which reads tensors by name and writes one."""

    op: ClassVar[str]

    #: The node's name in the source model.
    name: str
    inputs: tuple[str, ...]
    output: str
    #: The names of the other source nodes that this one does the work of.
    fused: tuple[str, ...] = ()

    @property
    def input(self) -> str:
        return self.inputs[0]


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


class Interpolation(Record):
    """Along one axis, output `i` is the sum over `t` of `weights[i, t] * input[indices[i, t]]`."""

    indices: Array
    weights: Array
