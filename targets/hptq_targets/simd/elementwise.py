"""Maps and binary operators, over the flat tensor: any number of channels fills every lane."""

import operator
from collections.abc import Callable

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Operands, tir
from hptq_tvm.backend.tir import Pointer, Value

from ..sizes import bytes_of, ceil_div, round_up
from .epilogue import VectorEpilogue
from .isa import Isa
from .vectors import copy_converted, cover, load_parts, shifted, type_of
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
    shape = request.output.shape
    is_flat = all(x.shape in (shape, (1, 1, shape[2])) for x in request.inputs)
    nest = _FlatNest(isa, request) if is_flat else _PixelNest(isa, request)
    return Kernel(
        name=f"{nest.kind}_{isa.name}",
        body=nest.body,
        constants=nest.epilogue.constants,
        scratch=nest.scratch,
        overread=isa.width,
        tasks=nest.tasks,
    )


class _PixelNest:
    """Goes pixel by pixel, and so serves any broadcast."""

    scratch = 0
    tasks: int | None = None

    def __init__(self, isa: Isa, request: KernelRequest) -> None:
        node = request.node
        assert isinstance(node, ir.IntMap | ir.IntBinary)
        self._isa, self._request, self.epilogue = isa, request, VectorEpilogue(isa, request)
        self.kind = "map" if isinstance(node, ir.IntMap) else node.kind
        self._shifts = (node.lift,) if isinstance(node, ir.IntMap) else node.lifts

    def _combine(self, inputs: list[list[Value]]) -> list[Value]:
        """Align the vectors of each input with its shift, and apply the operator."""
        operation = _OPERATIONS[self.kind]
        return [operation(*map(shifted, own, self._shifts)) for own in zip(*inputs, strict=True)]

    def body(self, operands: Operands) -> None:
        _, columns, channels = self._request.output.shape
        width, lanes = min(self._isa.width, channels), self._isa.lanes
        count = ceil_div(width, lanes)
        with (
            tir.loop(operands.begin, operands.end, name="row") as row,
            tir.loop(columns, name="column") as column,
            cover(0, channels, width, "channel") as channel,
        ):
            inputs = []
            for x, tensor in zip(operands.inputs, self._request.inputs, strict=True):
                tall, wide, deep = tensor.shape
                pixel = (row if tall > 1 else 0) * wide + (column if wide > 1 else 0)
                if deep > 1:
                    inputs.append(load_parts(x, pixel * channels + channel, count, lanes, "int32"))
                else:
                    one = tir.let("one", tir.cast(x[pixel], type_of("int32", lanes)))
                    inputs.append([one] * count)
            place = (row * columns + column) * channels + channel
            self.epilogue.apply(operands, self._combine(inputs), channel, place, width)


class _FlatNest(_PixelNest):
    """Each input has the output's shape, or is a single pixel, which is repeated in scratch."""

    def __init__(self, isa: Isa, request: KernelRequest) -> None:
        super().__init__(isa, request)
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
            x if is_whole else self._repeat(operands, x)
            for x, is_whole in zip(operands.inputs, whole, strict=True)
        ]
        count = ceil_div(self._width, lanes)
        with cover(*self._work.span(operands), self._width) as at:
            channel = 0
            if self._width % channels:
                channel = tir.let("channel", at - tir.divide(at, channels) * channels)
            inputs = [
                load_parts(source, at if is_whole else channel, count, lanes, "int32")
                for source, is_whole in zip(sources, whole, strict=True)
            ]
            self.epilogue.apply(operands, self._combine(inputs), channel, at, self._width)

    def _repeat(self, operands: Operands, pixel: Pointer) -> Pointer:
        repeated = operands.scratch.view(pixel.dtype, "repeated")
        with tir.loop(0, self._repeated, self._channels) as at:
            copy_converted(repeated + at, pixel, self._channels, self._isa.width)
        return repeated
