"""Maps and binary operators, over the flat tensor: any number of channels fills every lane."""

from __future__ import annotations

import operator
from collections.abc import Callable

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Operands, tir
from hptq_tvm.backend.tir import Pointer, Value

from .epilogue import VectorEpilogue
from .isa import Isa
from .vectors import (
    bytes_of,
    ceil_div,
    copy_converted,
    cover,
    load_parts,
    round_up,
    shifted,
    type_of,
)
from .work import Work

_OPERATIONS: dict[str, Callable[..., Value]] = {
    "map": lambda x: x,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "min": tir.minimum,
    "max": tir.maximum,
}


def elementwise_kernel(isa: Isa, request: KernelRequest) -> Kernel:
    node, output = request.node, request.output
    assert isinstance(node, ir.IntMap | ir.IntBinary)
    kind, shifts = ("map", (node.lift,)) if isinstance(node, ir.IntMap) else (node.kind, node.lifts)
    epilogue = VectorEpilogue(isa, request)

    def finish(
        operands: Operands, inputs: list[list[Value]], channel: Value, at: Value, width: int
    ) -> None:
        values = [
            _OPERATIONS[kind](*map(shifted, own, shifts)) for own in zip(*inputs, strict=True)
        ]
        epilogue.apply(operands, values, channel, at, width)

    is_flat = all(x.shape in (output.shape, (1, 1, output.channels)) for x in request.inputs)
    nest = _FlatNest(isa, request, finish) if is_flat else _PixelNest(isa, request, finish)
    return Kernel(
        name=f"{kind}_{isa.name}",
        body=nest.body,
        constants=epilogue.constants,
        scratch=nest.scratch,
        overread=isa.width,
        tasks=nest.tasks,
    )


Finish = Callable[[Operands, list[list[Value]], Value, Value, int], None]


class _FlatNest:
    """Each input has the output's shape, or is a single pixel, which is repeated in scratch."""

    def __init__(self, isa: Isa, request: KernelRequest, finish: Finish) -> None:
        self._isa, self._request, self._finish = isa, request, finish
        rows, columns, self._channels = request.output.shape
        self._width = min(isa.width, request.output.size)
        self._work = Work(rows, columns * self._channels, self._width)
        self._repeated = round_up(self._channels + isa.width, self._channels)
        small = [x for x in request.inputs if x.shape != request.output.shape]
        self.scratch = sum(self._repeated * bytes_of(x.grid.dtype) for x in small)
        self.tasks = self._work.tasks

    def body(self, operands: Operands) -> None:
        lanes, channels = self._isa.lanes, self._channels
        whole = [x.shape == self._request.output.shape for x in self._request.inputs]
        sources = [
            x if w else self._repeat(operands, x)
            for x, w in zip(operands.inputs, whole, strict=True)
        ]
        count = ceil_div(self._width, lanes)
        with cover(*self._work.span(operands), self._width) as at:
            channel = (
                0
                if self._width % channels == 0
                else tir.let("channel", at - tir.divide(at, channels) * channels)
            )
            inputs = [
                load_parts(source, at if is_whole else channel, count, lanes, "int32")
                for source, is_whole in zip(sources, whole, strict=True)
            ]
            self._finish(operands, inputs, channel, at, self._width)

    def _repeat(self, operands: Operands, pixel: Pointer) -> Pointer:
        repeated = operands.scratch.view(pixel.dtype, "repeated")
        with tir.loop(0, self._repeated, self._channels) as at:
            copy_converted(repeated + at, pixel, self._channels, self._isa.width)
        return repeated


class _PixelNest:
    """Any other broadcast."""

    scratch = 0
    tasks = None

    def __init__(self, isa: Isa, request: KernelRequest, finish: Finish) -> None:
        self._isa, self._request, self._finish = isa, request, finish

    def body(self, operands: Operands) -> None:
        _, columns, channels = self._request.output.shape
        width, lanes = min(self._isa.width, channels), self._isa.lanes
        count = ceil_div(width, lanes)

        def read(
            x: Pointer, shape: ir.Shape, row: Value, column: Value, channel: Value
        ) -> list[Value]:
            pixel = (row if shape[0] > 1 else 0) * shape[1] + (column if shape[1] > 1 else 0)
            if shape[2] == 1:
                return [tir.let("one", tir.cast(x[pixel], type_of("int32", lanes)))] * count
            return load_parts(x, pixel * channels + channel, count, lanes, "int32")

        with (
            tir.loop(operands.begin, operands.end, name="row") as row,
            tir.loop(columns, name="column") as column,
            cover(0, channels, width, "channel") as channel,
        ):
            inputs = [
                read(x, tensor.shape, row, column, channel)
                for x, tensor in zip(operands.inputs, self._request.inputs, strict=True)
            ]
            self._finish(
                operands, inputs, channel, (row * columns + column) * channels + channel, width
            )
