"""The loops and steps that the portable kernels share.

Each is a generator that yields once for every copy of the loop's body that it wants.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ... import ir
from .. import tir
from ..kernel import KernelRequest, Operands
from ..tir import Pointer, Value


def vector_lanes(request: KernelRequest) -> int:
    """LLVM maps vectors onto any instruction set; C99 has none."""
    return 16 if request.target.llvm else 1


def pixels(operands: Operands, output: ir.Tensor) -> Iterator[tuple[Value, Value, Value]]:
    """The row, the column and the number of each output pixel of this call."""
    with (
        tir.loop(operands.begin, operands.end, name="row") as row,
        tir.loop(output.shape[1], name="column") as column,
    ):
        yield row, column, tir.let("pixel", row * output.shape[1] + column)


def blocks(count: int, width: int, name: str = "channel") -> Iterator[tuple[Value, int]]:
    """The start and the length of each block of `width`, and of what is left over."""
    whole = count - count % width
    if whole:
        with tir.loop(0, whole, width, name=name) as start:
            yield start, width
    if count > whole:
        yield whole, count - whole


def indices(count: int, name: str, unrolled: bool) -> Iterator[Value]:
    if unrolled:
        yield from range(count)
        return
    with tir.loop(count, name=name) as index:
        yield index


def typed(element: str, lanes: int) -> str:
    return element if lanes == 1 else f"{element}x{lanes}"


def load(source: Pointer, index: Value, lanes: int) -> Value:
    """Codes as int32."""
    return tir.cast(source.load(index, typed(source.dtype, lanes)), "int32")


def store(destination: Pointer, index: Value, value: Value) -> None:
    destination.store(index, tir.cast(value, destination.dtype))


def pack_nibbles(low: ir.Array, high: ir.Array) -> ir.Array:
    """Two arrays of 4-bit weights in one of bytes; `high` may be the shorter along any axis."""
    high = np.pad(high, [(0, a - b) for a, b in zip(low.shape, high.shape, strict=True)])
    return (low & 15) | (high << 4)


def nibble(byte: Value, half: Value) -> Value:
    """The signed value in the low (0) or the high (1) half of a byte that is widened to int32."""
    if isinstance(half, int) and half:
        return byte >> 4
    return (byte << (28 - 4 * half)) >> 28


class ConvEnd:
    """What follows a convolution's products: the residual, the epilogue and the store."""

    def __init__(self, node: ir.IntConv) -> None:
        self._finish = tir.Finisher(node.epilogue)
        self._lift = None if node.residual_lift is None else tir.Lift("lift", node.residual_lift)
        self._channels = len(node.weight)
        self.constants = self._finish.constants | (self._lift.constants if self._lift else {})

    def __call__(self, operands: Operands, total: Value, pixel: Value, channel: Value) -> None:
        index = pixel * self._channels + channel
        if self._lift:
            residual = load(operands.inputs[1], index, tir.lanes_of(total))
            total = total + self._lift(operands.constants, residual, channel)
        store(operands.output, index, self._finish(operands.constants, total, channel))


class Patch:
    """The input pixels under a window, for one output pixel."""

    def __init__(self, window: ir.Window, source: ir.Tensor, row: Value, column: Value) -> None:
        self._window, self._shape = window, source.shape
        self._corner = (
            tir.let("top", row * window.strides[0] - window.pads[0]),
            tir.let("left", column * window.strides[1] - window.pads[1]),
        )

    def offset(self, tap_row: Value, tap_column: Value) -> Value:
        """Of a tap's first channel in the input."""
        row, column = self._position(tap_row, tap_column)
        return (row * self._shape[1] + column) * self._shape[2]

    def has(self, tap_row: Value, tap_column: Value) -> Value:
        """Whether a tap is in the input, and not in the padding."""
        position = self._position(tap_row, tap_column)
        return self._between(position, position)

    @property
    def is_inside(self) -> Value:
        rows, columns = self._window.size
        return self._between(self._corner, self._position(rows - 1, columns - 1))

    def cases(self) -> Iterator[bool]:
        """Yields True for the code of a patch that is all inside, and False for any other."""
        inside = self.is_inside
        if isinstance(inside, bool):
            yield inside
            return
        with tir.when(inside):
            yield True
        with tir.otherwise():
            yield False

    def _position(self, *tap: Value) -> tuple[Value, ...]:
        return tuple(self._corner[i] + tap[i] * self._window.dilations[i] for i in range(2))

    def _between(self, first: tuple[Value, ...], last: tuple[Value, ...]) -> Value:
        pads = self._window.pads
        before = [first[i] >= 0 for i in range(2) if pads[i] > 0]
        after = [last[i] < self._shape[i] for i in range(2) if pads[i + 2] > 0]
        return tir.all_of(*before, *after)
