"""Functions of one tensor, and of two that broadcast."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence

from ... import ir
from .. import tir
from ..kernel import Kernel, KernelRequest, Operands
from ..tir import Value
from .loops import blocks, load, store, vector_lanes

_BINARY: dict[str, Callable[..., Value]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "min": tir.minimum,
    "max": tir.maximum,
}


def elementwise(node: ir.IntMap, request: KernelRequest) -> Kernel:
    return _kernel("map_portable", node, request, [node.lift], lambda x: x)


def binary(node: ir.IntBinary, request: KernelRequest) -> Kernel:
    return _kernel(f"{node.kind}_portable", node, request, node.lifts, _BINARY[node.kind])


def _kernel(
    name: str,
    node: ir.IntLayer,
    request: KernelRequest,
    lifts: Sequence[int],
    combine: Callable[..., Value],
) -> Kernel:
    finish = tir.Finisher(node.epilogue)
    shapes = [tensor.shape for tensor in (*request.inputs, request.output)]
    channels_alike = finish.constants.keys() <= {"table"}
    if channels_alike and all(shape[1:] in (shapes[-1][1:], (1, 1)) for shape in shapes):
        shapes = [(rows, 1, columns * channels) for rows, columns, channels in shapes]
    _, columns, channels = shapes[-1]
    width = 1 if node.epilogue.table else vector_lanes(request)

    def body(operands: Operands) -> None:
        with (
            tir.loop(operands.begin, operands.end, name="row") as row,
            tir.loop(columns, name="column") as column,
        ):
            for channel, lanes in blocks(channels, width):
                values = []
                for source, shape, lift in zip(operands.inputs, shapes, lifts, strict=False):
                    index = _index(shape, (row, column, channel))
                    x = load(source, index, lanes if shape[2] > 1 else 1)
                    values.append(tir.Lift("lift", lift)({}, x))
                codes = finish(operands.constants, combine(*values), channel)
                store(operands.output, _index(shapes[-1], (row, column, channel)), codes)

    return Kernel(name, body, finish.constants, lag=0)


def _index(shape: ir.Shape, position: Sequence[Value]) -> Value:
    row, column, channel = (i if n > 1 else 0 for i, n in zip(position, shape, strict=True))
    return (row * shape[1] + column) * shape[2] + channel
