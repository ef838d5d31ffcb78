"""Dense and grouped convolution: gather a pixel's patch, then dot it with a few filters at once."""

from __future__ import annotations

from ... import ir
from .. import tir
from ..kernel import Kernel, KernelRequest, Operands
from ..tir import Pointer, Value
from .loops import ConvEnd, Patch, blocks, load, nibble, pack_nibbles, pixels

_FILTERS = 4


def dense(node: ir.IntConv, request: KernelRequest) -> Kernel:
    source, end = request.inputs[0], ConvEnd(node)
    weights = node.weight.reshape(len(node.weight), -1)
    depth, filters = weights.shape[1], len(weights) // node.groups
    if node.weight_bits == 4:  # byte k holds weights k and k + half, so both halves read in order
        half = (depth + 1) // 2
        weights = pack_nibbles(weights[:, :half], weights[:, half:])
    constants = {"weights": weights, **end.constants}
    if any(node.window.pads):
        constants["padding"] = node.pad_value.astype(source.grid.dtype)
    gathers = node.window.taps > 1 or any(node.window.pads)

    def body(operands: Operands) -> None:
        for row, column, pixel in pixels(operands, request.output):
            patch = Patch(node.window, source, row, column)
            with tir.loop(node.groups, name="group") as group:
                first = group * node.weight.shape[3]
                if gathers:
                    values = operands.scratch.view(source.grid.dtype, "patch")
                    _gather(node, patch, operands, first, values)
                else:
                    values = tir.let("patch", operands.inputs[0] + patch.offset(0, 0) + first)
                for start, count in blocks(filters, _FILTERS):
                    channel = group * filters + start
                    rows = operands.constants["weights"] + channel * weights.shape[1]
                    totals = _dot(values, tir.let("filters", rows), count, depth, node.weight_bits)
                    for i, total in enumerate(totals):
                        end(operands, total, pixel, channel + i)

    scratch = depth * source.grid.bits // 8 if gathers else 0
    return Kernel("conv_portable", body, constants, scratch, lag=0)


def _gather(node: ir.IntConv, patch: Patch, operands: Operands, first: Value, to: Pointer) -> None:
    _, rows, columns, channels = node.weight.shape
    source = operands.inputs[0] + first
    rows_are_runs = node.groups == 1 and node.window.dilations[1] == 1
    for inside in patch.cases():
        with tir.loop(rows, name="tap_row") as i:
            if inside and rows_are_runs:
                run = columns * channels
                tir.copy(to + i * run, source + patch.offset(i, 0), run)
                continue
            with tir.loop(columns, name="tap_column") as j:
                slot = to + (i * columns + j) * channels
                if inside:
                    tir.copy(slot, source + patch.offset(i, j), channels)
                    continue
                with tir.when(patch.has(i, j)):
                    tir.copy(slot, source + patch.offset(i, j), channels)
                with tir.otherwise():
                    tir.copy(slot, operands.constants["padding"] + first, channels)


def _dot(values: Pointer, filters: Pointer, count: int, depth: int, bits: int) -> list[Value]:
    totals = [tir.register("total", 0) for _ in range(count)]
    if bits == 8:
        with tir.loop(depth, name="k") as k:
            x = tir.let("x", load(values, k, 1))
            for i, total in enumerate(totals):
                total.value += x * load(filters, i * depth + k, 1)
        return [total.value for total in totals]
    half = (depth + 1) // 2
    with tir.loop(depth // 2, name="k") as k:
        x, y = tir.let("x", load(values, k, 1)), tir.let("y", load(values, half + k, 1))
        for i, total in enumerate(totals):
            pair = tir.let("pair", load(filters, i * half + k, 1))
            total.value += x * nibble(pair, 0) + y * nibble(pair, 1)
    if depth % 2:
        for i, total in enumerate(totals):
            last = nibble(load(filters, i * half + half - 1, 1), 0)
            total.value += load(values, half - 1, 1) * last
    return [total.value for total in totals]
