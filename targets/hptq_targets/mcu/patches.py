"""Finds the input under a window, and puts the padding in its place."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Pointer, Value
from hptq_tvm.ir import Array

from ..sizes import bytes_of, ceil_div

#: Copies a piece of a patch, given its offset in the patch, its source and its size.
CopyPiece = Callable[[Value, Pointer, int], None]
#: The input at a window's first tap, and the padding.
_Sources = tuple[Pointer, Pointer]
#: The number of a row of taps, and whether that row lies inside the input.
_TapRow = tuple[Value, Value]

# These limits trade code size for speed. A small patch is copied with no loop over its rows. Where
# a row of taps is short, testing each tap costs more than copying it, so each column at an edge
# gets its own code, if there are few.
_MOST_UNROLLED_BYTES = 192
_LONGEST_SHORT_RUN = 48
_MOST_EDGE_COLUMNS = 4


@dataclass(frozen=True)
class PixelPosition:
    """An output pixel, as variables of the kernel."""

    column: tir.Register
    x: Pointer
    #: The bytes from `x` to the first tap of the pixel's window, where C may allow no pointer.
    offset: tir.Register
    #: These two are None unless some window holds padding.
    row: tir.Register | None
    padding: Pointer | None

    @property
    def corner(self) -> Pointer:
        return self.x + self.offset.value


class Patches:
    """A patch is what one pixel of one group reads: (tap row, tap column, channel), as bytes."""

    def __init__(self, x: ir.Tensor, conv: ir.IntConv, overrun: int) -> None:
        self._window = window = conv.window
        self._shape, self._is_grouped = x.shape, conv.groups > 1
        self._pitch = x.channels * bytes_of(x.grid.dtype)
        self.pixel_size = self._pitch // conv.groups
        self._has_runs = window.dilations[1] == 1 and not self._is_grouped
        self.size = window.taps * self.pixel_size
        self.aligned = self.pixel_size % 4 == 0
        self._run = window.size[1] * self.pixel_size
        (rows, columns), inner = window.output_size(x.shape), self._inner(1)
        self._edge_columns = [column for column in range(columns) if column not in inner]
        few_edges = len(self._edge_columns) <= _MOST_EDGE_COLUMNS
        self._is_short = self._has_runs and self._run <= _LONGEST_SHORT_RUN and few_edges
        self.constants: dict[str, Array] = {}
        if self._edge_columns or len(self._inner(0)) < rows:
            pixels = window.size[1] if self._is_short else 1
            self.constants["padding"] = padding_bytes(x, conv.pad_value, pixels, overrun)

    @property
    def are_in_place(self) -> bool:
        """Whether the input already holds the patches, end to end."""
        window = self._window
        if any(window.pads) or window.dilations != (1, 1) or self._is_grouped:
            return False
        return window.size == self._shape[:2] or (window.taps == 1 and window.strides == (1, 1))

    def _offset(self, tap_row: Value, tap_column: Value) -> Value:
        down, across = self._window.dilations
        row_size = self._shape[1] * self._pitch
        return tap_row * (down * row_size) + tap_column * (across * self._pitch)

    def _inner(self, axis: int) -> range:
        """The output rows, or the output columns, whose windows hold no padding."""
        window = self._window
        pad, stride = window.pads[axis], window.strides[axis]
        last = (self._shape[axis] + pad - window.span[axis]) // stride
        return range(ceil_div(pad, stride), last + 1)

    def _is_inner(self, axis: int, index: Value) -> Value:
        inner = self._inner(axis)
        if not inner or len(inner) == self._window.output_size(self._shape)[axis]:
            return bool(inner)
        return within(index - inner.start, len(inner))

    def start(self, x: Pointer, first: Value, padding: Pointer | None, row: Value) -> PixelPosition:
        """Return the position of a row's first pixel, for the group that starts at byte `first`."""
        top, left = self._window.pads[:2]
        pixel = (row * self._window.strides[0] - top) * self._shape[1] - left
        corner = tir.register("corner", pixel * self._pitch + first)
        counter = tir.register("row", row) if padding else None
        return PixelPosition(tir.register("column", 0), x, corner, counter, padding)

    def advance(self, position: PixelPosition) -> None:
        down, across = self._window.strides
        columns = self._window.output_size(self._shape)[1]
        position.column.value += 1
        position.offset.value += across * self._pitch
        with tir.when(position.column.value == columns):
            position.column.value = 0
            if position.row:
                position.row.value += 1
            position.offset.value += (down * self._shape[1] - across * columns) * self._pitch

    def gather(self, position: PixelPosition, take: CopyPiece) -> None:
        """Hand an output pixel's patch to `take`, piece by piece and in order."""
        if position.row is None or position.padding is None:
            self._gather_inner(position.corner, take)
            return
        window, row, column = self._window, position.row.value, position.column.value
        with tir.when(tir.all_of(self._is_inner(0, row), self._is_inner(1, column))):
            self._gather_inner(position.corner, take)
        with tir.otherwise(), tir.loop(window.size[0], name="tap_row") as tap_row:
            input_row = row * window.strides[0] - window.pads[0] + tap_row * window.dilations[0]
            edge = self._gather_short_edge if self._is_short else self._gather_edge
            inside = within(input_row, self._shape[0])
            edge((position.corner, position.padding), (tap_row, inside), column, take)

    def _gather_inner(self, corner: Pointer, take: CopyPiece) -> None:
        rows, corner = self._window.size[0], tir.let("inner", corner)
        if self.size <= _MOST_UNROLLED_BYTES:
            for tap_row in range(rows):
                self._gather_row(corner, tap_row, take)
        else:
            with tir.loop(rows, name="tap_row") as tap_row:
                self._gather_row(corner, tap_row, take)

    def _gather_row(self, corner: Pointer, tap_row: Value, take: CopyPiece) -> None:
        if self._has_runs:
            take(tap_row * self._run, corner + self._offset(tap_row, 0), self._run)
            return
        with tir.loop(self._window.size[1], name="tap") as tap:
            source = corner + self._offset(tap_row, tap)
            take(tap_row * self._run + tap * self.pixel_size, source, self.pixel_size)

    def _gather_edge(self, sources: _Sources, row: _TapRow, column: Value, take: CopyPiece) -> None:
        window, (corner, padding), (tap_row, row_inside) = self._window, sources, row
        with tir.when(tir.all_of(row_inside, self._is_inner(1, column))):
            self._gather_row(corner, tap_row, take)
        with tir.otherwise(), tir.loop(window.size[1], name="tap") as tap:
            input_column = column * window.strides[1] - window.pads[1] + tap * window.dilations[1]
            inside = tir.all_of(row_inside, within(input_column, self._shape[1]))
            source = tir.select(inside, corner + self._offset(tap_row, tap), padding)
            take(tap_row * self._run + tap * self.pixel_size, source, self.pixel_size)

    def _gather_short_edge(
        self, sources: _Sources, row: _TapRow, column: Value, take: CopyPiece
    ) -> None:
        window, (corner, padding), (tap_row, row_inside) = self._window, sources, row
        with tir.when(row_inside), ExitStack() as others:
            for edge in self._edge_columns:
                left = edge * window.strides[1] - window.pads[1]
                bounds = np.array([-left, self._shape[1] - left]).clip(0, window.size[1])
                first, stop = map(int, bounds * self.pixel_size)
                pieces = (
                    (0, padding, first),
                    (first, corner + self._offset(tap_row, 0) + first, stop - first),
                    (stop, padding, self._run - stop),
                )
                with tir.when(column == edge):
                    for offset, source, size in filter(lambda piece: piece[2], pieces):
                        take(tap_row * self._run + offset, source, size)
                others.enter_context(tir.otherwise())
            self._gather_row(corner, tap_row, take)
        with tir.otherwise():
            take(tap_row * self._run, padding, self._run)


def padding_bytes(x: ir.Tensor, pad_value: Array, pixels: int, overrun: int) -> Array:
    """Return the bytes of `pixels` pixels of padding, and then room for copies that overrun."""
    codes = np.broadcast_to(pad_value, (pixels, x.channels)).astype(x.grid.dtype, order="C")
    return np.pad(codes.ravel().view(np.uint8), (0, overrun))


def within(index: Value, extent: int) -> Value:
    if isinstance(index, int):
        return 0 <= index < extent
    return tir.cast(index, "uint32") < tir.const(extent, "uint32")
