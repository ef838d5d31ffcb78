"""Resizes, in two passes for each output row: between input rows, then between columns."""

import operator
from functools import reduce

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Operands, tir
from hptq_tvm.backend.tir import Pointer, Value

from ..sizes import round_up
from .epilogue import VectorEpilogue
from .isa import Isa
from .vectors import cover, load, split

_MOST_TAPS = 8  # Taps are unrolled, so a resize with more is left to the portable kernel.


def resize_kernel(isa: Isa, request: KernelRequest) -> Kernel | None:
    node, x = request.node, request.inputs[0]
    assert isinstance(node, ir.IntResize)
    axes = {"row": node.rows, "column": node.columns}
    if any(axis.indices.shape[1] > _MOST_TAPS for axis in axes.values()):
        return None
    epilogue = VectorEpilogue(isa, request)
    _, columns, channels = request.output.shape
    length = x.shape[1] * channels
    width = min(isa.width, channels)
    is_copy = all(np.array_equal(a.weights, np.ones((len(a.weights), 1))) for a in axes.values())
    is_copy = is_copy and epilogue.keeps(x.grid.dtype, 0)
    constants = {} if is_copy else dict(epilogue.constants)
    for name, stride in ("row", length), ("column", channels):
        constants[f"{name}_offsets"] = (axes[name].indices.astype(np.int32) * stride).ravel()
        constants[f"{name}_weights"] = axes[name].weights.astype(np.int32).ravel()

    def taps(operands: Operands, name: str, number: Value) -> list[tuple[Value, Value]]:
        count = axes[name].indices.shape[1]
        offsets, weights = (operands.constants[f"{name}_{key}"] for key in ("offsets", "weights"))
        return [
            (tir.let("offset", offsets[at]), tir.let("weight", weights[at]))
            for at in (number * count + tap for tap in range(count))
        ]

    def copy(operands: Operands) -> None:
        with tir.loop(operands.begin, operands.end, name="row") as row:
            ((above, _),) = taps(operands, "row", row)
            with tir.loop(columns, name="column") as column:
                ((left, _),) = taps(operands, "column", column)
                with cover(0, channels, width) as channel:
                    codes = load(operands.inputs[0], above + left + channel, width)
                    operands.output.store((row * columns + column) * channels + channel, codes)

    def interpolate(operands: Operands) -> None:
        line = operands.scratch.view("int32", "line")
        with tir.loop(operands.begin, operands.end, name="row") as row:
            rows = taps(operands, "row", row)
            with tir.loop(0, length, isa.width) as at:
                line.store(at, _blend(operands.inputs[0] + at, rows, isa.width))
            with tir.loop(columns, name="column") as column:
                neighbours = taps(operands, "column", column)
                with cover(0, channels, width) as channel:
                    value = _blend(line + channel, neighbours, round_up(width, isa.lanes))
                    place = (row * columns + column) * channels + channel
                    epilogue.apply(operands, split(value, isa.lanes), channel, place, width)

    return Kernel(
        name=f"resize_{isa.name}",
        body=copy if is_copy else interpolate,
        constants=constants,
        scratch=0 if is_copy else 4 * (length + isa.width),
        overread=2 * isa.width,
    )


def _blend(source: Pointer, taps: list[tuple[Value, Value]], lanes: int) -> Value:
    terms = (
        tir.cast(load(source, offset, lanes), "int32") * tir.broadcast(weight, lanes)
        for offset, weight in taps
    )
    return reduce(operator.add, terms)
