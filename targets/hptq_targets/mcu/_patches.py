"""Finds the input under a window, and puts the padding in its place."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import tir
from hptq_tvm.ir import Array

from ._steps import width

#: Takes an offset in the patch, where those bytes are, and how many.
Take = Callable[[tir.Value, tir.Pointer, int], None]

_MOST_UNROLLED_BYTES = 192


class Patches:
    """A patch is all that one output pixel reads: (tap row, tap column, channel), as bytes."""

    def __init__(self, x: ir.Tensor, window: ir.Window, pad_value: Array, overrun: int) -> None:
        self._window, self._shape = window, x.shape
        self.pixel_size = x.channels * width(x.grid.dtype)
        self.size = window.taps * self.pixel_size
        self.aligned = self.pixel_size % 4 == 0
        #: The output rows, and the output columns, whose windows hold no padding.
        self.inner_rows, self.inner_columns = self._inner(0), self._inner(1)
        self._extents = window.output_size(x.shape)
        self.constants: dict[str, Array] = {}
        if any(window.pads):
            codes = np.broadcast_to(pad_value, x.channels).astype(x.grid.dtype)
            self.constants["padding"] = np.pad(codes.view(np.uint8), (0, overrun))

    def _inner(self, axis: int) -> range:
        window = self._window
        pad, stride = window.pads[axis], window.strides[axis]
        first = -(-pad // stride)
        return range(first, max(first, (self._shape[axis] + pad - window.span[axis]) // stride + 1))

    @property
    def are_in_place(self) -> bool:
        """Whether the input already holds the patches, end to end."""
        window = self._window
        if any(window.pads) or window.dilations != (1, 1):
            return False
        return window.size == self._shape[:2] or (window.taps == 1 and window.strides == (1, 1))

    @property
    def taps(self) -> tuple[int, ...]:
        """Each tap's distance in the input from the first."""
        rows, columns = self._window.size
        return tuple(self._offset(*tap) for tap in product(range(rows), range(columns)))

    def _offset(self, tap_row: tir.Value, tap_column: tir.Value) -> tir.Value:
        down, across = self._window.dilations
        return tap_row * (down * self._shape[1] * self.pixel_size) + tap_column * (
            across * self.pixel_size
        )

    def corner(self, row: tir.Value, column: tir.Value) -> tir.Value:
        """The offset in the input of an output pixel's first tap."""
        down, across = self._window.strides
        top, left = self._window.pads[:2]
        pixel = row * (down * self._shape[1]) + column * across - (top * self._shape[1] + left)
        return pixel * self.pixel_size

    def is_inner(self, axis: int, index: tir.Value) -> tir.Value:
        inner = (self.inner_rows, self.inner_columns)[axis]
        if not inner or len(inner) == self._extents[axis]:
            return bool(inner)
        return _within(index - inner.start, len(inner))

    def gather(
        self,
        x: tir.Pointer,
        padding: tir.Pointer | None,
        place: tuple[tir.Value, tir.Value],
        take: Take,
        *,
        mostly_inner: bool = True,
    ) -> None:
        """Hand the patch of the output pixel at `place` to `take`, piece by piece and in order."""
        row, column = place
        corner = tir.let("corner", self.corner(row, column))
        if padding is None:
            self._gather_inner(x + corner, take)
        elif mostly_inner:
            with tir.when(tir.all_of(self.is_inner(0, row), self.is_inner(1, column))):
                self._gather_inner(x + corner, take)
            with tir.otherwise():
                self._gather_edge(x + corner, padding, place, take)
        else:
            self._gather_edge(x + corner, padding, place, take)

    def _gather_inner(self, corner: tir.Pointer, take: Take) -> None:
        rows = self._window.size[0]
        if self.size <= _MOST_UNROLLED_BYTES:
            for tap_row in range(rows):
                self._gather_row(corner, tap_row, take)
        else:
            with tir.loop(rows, name="tap_row") as tap_row:
                self._gather_row(corner, tap_row, take)

    def _gather_row(self, corner: tir.Pointer, tap_row: tir.Value, take: Take) -> None:
        columns = self._window.size[1]
        run = columns * self.pixel_size
        if self._window.dilations[1] == 1:
            take(tap_row * run, corner + self._offset(tap_row, 0), run)
            return
        with tir.loop(columns, name="tap") as tap:
            source = corner + self._offset(tap_row, tap)
            take(tap_row * run + tap * self.pixel_size, source, self.pixel_size)

    def _gather_edge(
        self,
        corner: tir.Pointer,
        padding: tir.Pointer,
        place: tuple[tir.Value, tir.Value],
        take: Take,
    ) -> None:
        window = self._window
        rows, columns = window.size
        top, left = (
            tir.let(name, place[axis] * window.strides[axis] - window.pads[axis])
            for axis, name in enumerate(("top", "left"))
        )
        with tir.loop(rows, name="tap_row") as tap_row:
            row_inside = _within(top + tap_row * window.dilations[0], self._shape[0])
            with tir.when(tir.all_of(row_inside, self.is_inner(1, place[1]))):
                self._gather_row(corner, tap_row, take)
            with tir.otherwise(), tir.loop(columns, name="tap") as tap:
                inside = _within(left + tap * window.dilations[1], self._shape[1])
                source = corner + self._offset(tap_row, tap)
                source = tir.select(tir.all_of(row_inside, inside), source, padding)
                take((tap_row * columns + tap) * self.pixel_size, source, self.pixel_size)


def _within(index: tir.Value, extent: int) -> tir.Value:
    if isinstance(index, int):
        return 0 <= index < extent
    return tir.cast(index, "uint32") < tir.const(extent, "uint32")
