"""Gives a dense convolution its input with the padding in place, in the type that it multiplies."""

import math

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import Operands, tir
from hptq_tvm.backend.tir import Pointer, Value
from hptq_tvm.ir import Array

from ..sizes import bytes_of, ceil_div, round_up
from .conv_plan import ConvPlan
from .vectors import PLANE_TYPES, code_offset, convert, copy_converted, load


class Staging:
    """Copies what a band of `band` pixels reads, unless the input will do as it is."""

    def __init__(self, plan: ConvPlan, x: ir.Tensor, band: int) -> None:
        self._plan, self._x, self._width = plan, x, plan.isa.width
        window, operand = plan.window, plan.dot.operand
        _, left, _, right = window.pads
        self._pitch = (left + x.shape[1] + right) * x.channels
        self._step = window.strides[1] * x.channels
        self._needed = any(window.pads) or operand != x.grid.dtype or bool(plan.order)
        self.tap_strides = window.dilations[0] * self._pitch, window.dilations[1] * x.channels
        self.constants: dict[str, Array] = {}
        self._planes = [None] if plan.dot.planes == 1 else list(range(plan.dot.planes))
        if any(window.pads):
            # Whole pixels, and enough of them to fill a register.
            self._padding = round_up(self._width, x.channels)
            codes = np.resize(plan.node.pad_value.astype(np.int32), self._padding)
            parts = [(codes, x.grid.dtype)]
            if plan.dot.planes > 1:
                parts = list(zip((codes & 255, codes >> 8), PLANE_TYPES, strict=True))
            padding = [part + code_offset(dtype, operand) for part, dtype in parts]
            self.constants["padding"] = np.concatenate(padding).astype(operand)
        #: The bytes after which the registers of a reordering repeat.
        self._period = math.lcm(x.channels, self._width) if plan.order else 0
        if plan.order:
            sources = np.arange(0, self._period, x.channels)[:, None] + plan.order
            self.constants["order"] = (sources.ravel() % 16).astype(np.uint8)
        rows = min(ceil_div(band - 1, plan.columns) + 1, plan.shape[0])
        size = band * self._step if plan.is_pointwise else self._rows_for(rows) * self._pitch
        self._plane_size = round_up(
            size + self._width + self._period, self._width if plan.dot.planes > 1 else 1
        )
        self.scratch = plan.dot.planes * self._plane_size * bytes_of(operand) * self._needed

    def _rows_for(self, output_rows: Value) -> Value:
        return (output_rows - 1) * self._plan.window.strides[0] + self._plan.window.span[0]

    def windows(self, source: Pointer, pixel: Value) -> list[tuple[Pointer, int]]:
        """Return where each window of a tile starts in each plane: a pointer and an offset."""
        plan = self._plan
        skip = plan.window.strides[0] * self._pitch - plan.columns * self._step

        def window(pixel: Value) -> Pointer:
            row = _row_of(pixel, plan.columns)
            return tir.let("window", source + pixel * self._step + row * skip)

        if plan.evenly_spaced:
            first = window(pixel)
            starts = [(first, number * self._step) for number in range(plan.pixels)]
        else:
            starts = [(window(pixel + number), 0) for number in range(plan.pixels)]
        planes = range(0, plan.dot.planes * self._plane_size, self._plane_size)
        return [(pointer, offset + plane) for pointer, offset in starts for plane in planes]

    def stage(self, operands: Operands, scratch: Pointer, first: Value, stop: Value) -> Pointer:
        """Stage what these output pixels read. The result is indexed like the whole input."""
        x = operands.inputs[0]
        if not self._needed:
            return x
        staged = scratch.view(self._plan.dot.operand, "staged")
        if self._plan.is_pointwise:
            source = tir.let("source", x + first * self._step)
            with tir.loop(0, (stop - first) * self._step, self._width) as at:
                codes = load(source, at, self._width)
                for number, plane in enumerate(self._planes):
                    staged.store(
                        number * self._plane_size + at, convert(codes, staged.dtype, plane)
                    )
            self._reorder(operands, staged, (stop - first) * self._step)
            return staged - first * self._step
        first_row = tir.let("first_row", tir.divide(first, self._plan.columns))
        rows = self._rows_for(tir.divide(stop - 1, self._plan.columns) + 1 - first_row)
        top = tir.let("top", first_row * self._plan.window.strides[0])
        with tir.loop(rows, name="row") as row:
            for number, plane in enumerate(self._planes):
                line = tir.let("line", staged + number * self._plane_size + row * self._pitch)
                self._stage_row(operands, line, top + row, plane)
        self._reorder(operands, staged, rows * self._pitch)
        return staged - top * self._pitch

    def _reorder(self, operands: Operands, staged: Pointer, size: Value) -> None:
        if not self._period:
            return
        width = self._width
        with tir.loop(0, size, self._period) as start, tir.loop(0, self._period, width) as at:
            codes, order = load(staged, start + at, width), operands.constants["order"]
            staged.store(start + at, self._plan.isa.shuffle_bytes(codes, load(order, at, width)))

    def _stage_row(
        self, operands: Operands, line: Pointer, padded_row: Value, plane: int | None
    ) -> None:
        top, left, _, right = self._plan.window.pads
        rows, columns, channels = self._x.shape
        row, length = tir.let("row", padded_row - top), columns * channels
        source = operands.inputs[0] + row * length
        if "padding" not in self.constants:
            copy_converted(line, source, length, self._width, plane)
            return
        padding = operands.constants["padding"] + (plane or 0) * self._padding
        with tir.when(tir.all_of(row >= 0, row < rows)):
            self._pad(line, padding, left * channels)
            copy_converted(line + left * channels, source, length, self._width, plane)
            self._pad(line + left * channels + length, padding, right * channels)
        with tir.otherwise():
            self._pad(line, padding, self._pitch)

    def _pad(self, line: Pointer, padding: Pointer, count: int) -> None:
        if count:
            piece = min(self._padding, count)
            with tir.loop(0, count, piece) as at:
                copy_converted(line + tir.minimum(at, count - piece), padding, piece, self._width)


def _row_of(pixel: Value, columns: int) -> Value:
    """Divide as unsigned, which takes fewer instructions."""
    if isinstance(pixel, int):
        return pixel // columns
    return tir.cast(tir.divide(tir.cast(pixel, "uint32"), columns), "int32")
