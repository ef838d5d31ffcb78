"""Finds the input under a window, and puts the padding in its place."""

from __future__ import annotations

from collections.abc import Callable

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
        self.constants = padding_constants(x, window, pad_value, overrun)

    @property
    def are_in_place(self) -> bool:
        """Whether the input already holds the patches, end to end."""
        window = self._window
        if any(window.pads) or window.dilations != (1, 1):
            return False
        return window.size == self._shape[:2] or (window.taps == 1 and window.strides == (1, 1))

    def _offset(self, tap_row: tir.Value, tap_column: tir.Value) -> tir.Value:
        down, across = self._window.dilations
        row_size = self._shape[1] * self.pixel_size
        return tap_row * (down * row_size) + tap_column * (across * self.pixel_size)

    def _is_inner(self, axis: int, index: tir.Value) -> tir.Value:
        """Whether the windows of an output row, or of an output column, hold no padding."""
        window = self._window
        pad, stride = window.pads[axis], window.strides[axis]
        inner = range(
            -(-pad // stride), (self._shape[axis] + pad - window.span[axis]) // stride + 1
        )
        if not inner or len(inner) == window.output_size(self._shape)[axis]:
            return bool(inner)
        return within(index - inner.start, len(inner))

    def gather(
        self,
        x: tir.Pointer,
        padding: tir.Pointer | None,
        place: tuple[tir.Value, tir.Value],
        take: Take,
    ) -> None:
        """Hand the patch of the output pixel at `place` to `take`, piece by piece and in order."""
        row, column = place
        (down, across), (top, left) = self._window.strides, self._window.pads[:2]
        pixel = row * (down * self._shape[1]) + column * across - (top * self._shape[1] + left)
        corner = x + tir.let("corner", pixel * self.pixel_size)
        if padding is None:
            self._gather_inner(corner, take)
            return
        with tir.when(tir.all_of(self._is_inner(0, row), self._is_inner(1, column))):
            self._gather_inner(corner, take)
        with tir.otherwise():
            self._gather_edge(corner, padding, place, take)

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
            row_inside = within(top + tap_row * window.dilations[0], self._shape[0])
            with tir.when(tir.all_of(row_inside, self._is_inner(1, place[1]))):
                self._gather_row(corner, tap_row, take)
            with tir.otherwise(), tir.loop(columns, name="tap") as tap:
                inside = within(left + tap * window.dilations[1], self._shape[1])
                source = corner + self._offset(tap_row, tap)
                source = tir.select(tir.all_of(row_inside, inside), source, padding)
                take((tap_row * columns + tap) * self.pixel_size, source, self.pixel_size)


def padding_constants(
    x: ir.Tensor, window: ir.Window, pad_value: Array, overrun: int
) -> dict[str, Array]:
    """The bytes of one pixel of padding, if there is any, and room for copies that overrun."""
    if not any(window.pads):
        return {}
    codes = np.broadcast_to(pad_value, x.channels).astype(x.grid.dtype)
    return {"padding": np.pad(codes.view(np.uint8), (0, overrun))}


def within(index: tir.Value, extent: int) -> tir.Value:
    if isinstance(index, int):
        return 0 <= index < extent
    return tir.cast(index, "uint32") < tir.const(extent, "uint32")
