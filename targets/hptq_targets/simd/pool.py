"""Pools, in two passes for each output row: down the window's rows, then along its columns."""

import operator
from collections.abc import Callable

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Operands, tir
from hptq_tvm.backend.tir import Pointer, Value

from ..sizes import bytes_of, round_up
from .epilogue import VectorEpilogue
from .isa import Isa
from .vectors import cover, load, part, shifted, split, type_of


class PoolNest:
    def __init__(self, isa: Isa, request: KernelRequest) -> None:
        assert isinstance(request.node, ir.IntPool)
        self.isa, self.node, self.window = isa, request.node, request.node.window
        self.x, self.shape = request.inputs[0], request.output.shape
        self.epilogue = VectorEpilogue(isa, request)
        grid = self.x.grid
        self.combine: Callable[[Value, Value], Value]
        if self.node.weight is None:
            self.combine, self.neutral = tir.maximum, grid.lowest
            self.line_type = self.total_type = grid.dtype
        else:
            self.combine, self.neutral, self.total_type = operator.add, 0, "int32"
            self.line_type = "int16" if grid.magnitude * self.window.size[0] < 2**15 else "int32"
        self.is_copy = self.node.weight is None and self.epilogue.keeps(grid.dtype, self.node.lift)
        _, left, _, right = self.window.pads
        padded_row = (left + self.x.shape[1] + right) * self.x.channels
        self.line_size = round_up(padded_row + isa.width, isa.width)

    def kernel(self) -> Kernel:
        constants = {} if self.is_copy else dict(self.epilogue.constants)
        if self.node.weight is not None:
            constants["weight"] = self.node.weight.astype(np.int32).ravel()
        return Kernel(
            name=f"{self.node.kind}_pool_{self.isa.name}",
            body=self.body,
            constants=constants,
            scratch=self.line_size * bytes_of(self.line_type),
            overread=2 * self.isa.width,
        )

    def body(self, operands: Operands) -> None:
        line, width = operands.scratch.view(self.line_type, "line"), self.isa.width
        if any(self.window.pads[1::2]):
            with tir.loop(0, self.line_size, width) as at:
                line.store(at, tir.const(self.neutral, type_of(self.line_type, width)))
        with tir.loop(operands.begin, operands.end, name="row") as row:
            self._down(operands.inputs[0], line + self.window.pads[1] * self.x.channels, row)
            self._along(operands, line, row)

    def _down(self, x: Pointer, line: Pointer, row: Value) -> None:
        window, (rows, columns, channels) = self.window, self.x.shape
        length, dilation = columns * channels, window.dilations[0]
        top = tir.let("top", row * window.strides[0] - window.pads[0])
        first, stop = 0, window.size[0]
        if any(window.pads[::2]):
            first = tir.let("first", tir.divide(tir.maximum(-top, 0) + dilation - 1, dilation))
            below = tir.divide(tir.maximum(rows - top, 0) + dilation - 1, dilation)
            stop = tir.let("stop", tir.minimum(below, stop))
        width = min(4 * self.isa.width // bytes_of(self.line_type), length)
        with cover(0, length, width) as at:
            total = tir.register("total", tir.const(self.neutral, type_of(self.line_type, width)))
            with tir.loop(first, stop, name="tap") as tap:
                codes = load(x, (top + tap * dilation) * length + at, width)
                total.value = self.combine(total.value, tir.cast(codes, self.line_type))
            line.store(at, total.value)

    def _along(self, operands: Operands, line: Pointer, row: Value) -> None:
        window, (_, columns, channels) = self.window, self.shape
        width = min(self.isa.width, channels)
        lanes = round_up(width, self.isa.lanes)
        with tir.loop(columns, name="column") as column, cover(0, channels, width) as channel:
            total = tir.register("total", tir.const(self.neutral, type_of(self.total_type, lanes)))
            with tir.loop(window.size[1], name="tap") as tap:
                at = (column * window.strides[1] + tap * window.dilations[1]) * channels + channel
                codes = load(line, at, lanes)
                total.value = self.combine(total.value, tir.cast(codes, self.total_type))
            place = (row * columns + column) * channels + channel
            if self.is_copy:
                operands.output.store(place, part(total.value, 0, width))
                return
            value = shifted(tir.cast(total.value, "int32"), self.node.lift)
            if self.node.weight is not None:
                tall, wide = self.node.weight.shape
                index = (row if tall > 1 else 0) * wide + (column if wide > 1 else 0)
                value = value * tir.broadcast(operands.constants["weight"][index], lanes)
            self.epilogue.apply(operands, split(value, self.isa.lanes), channel, place, width)
