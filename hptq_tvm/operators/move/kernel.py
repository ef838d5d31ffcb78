"""The portable move. Pieces of one form share a loop nest, and a table holds how they differ."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ... import ir
from ...backend import Kernel, KernelRequest, Operands, tir
from ...backend.loops import blocks, load, store, vector_lanes
from ...backend.tir import Pointer, Value
from ...ir import Tensor

if TYPE_CHECKING:
    from .nodes import IntMove

#: Up to this many pieces of one form get a loop nest each, which is faster than a table.
_MOST_SEPARATE_PIECES = 4
#: In C, a shorter run costs less as a loop than as a call of memcpy.
_LEAST_COPIED_RUN = 16
#: A piece, and its source's step from one output row to the next.
_Part = tuple[ir.Piece, int]


def row_size(tensor: Tensor) -> int:
    return tensor.shape[1] * tensor.shape[2]


def first_row(piece: ir.Piece, output: Tensor) -> tuple[ir.Piece, int] | None:
    """If a piece does the same in every output row: its part in the first, and its source's step
    from one row to the next."""
    piece = piece.simplified()
    count, rest = divmod(row_size(output), piece.strides[0])
    if rest or piece.extents[0] != count * output.shape[0]:
        return None
    part = replace(piece, extents=(count, *piece.extents[1:])).simplified()
    _, (lowest, highest) = part.ends()
    if lowest < 0 or highest >= row_size(output):
        return None
    return part, count * piece.source_strides[0]


def move_kernel(node: IntMove, request: KernelRequest) -> Kernel:
    output = request.output
    pieces = [piece for piece in node.pieces if piece.size]
    parts = [part for piece in pieces if (part := first_row(piece, output))]
    by_rows = len(parts) == len(pieces) and output.shape[0] > 1
    if not by_rows:
        parts = [(piece.simplified(), 0) for piece in pieces]
    span = row_size(output) if by_rows else output.size
    nests = [_Nest(f"pieces{i}", node, request, alike) for i, alike in enumerate(_grouped(parts))]
    constants = {name: values for nest in nests for name, values in nest.constants.items()}
    fill = None
    if node.fill is not None and node.has_gaps(output):
        fill = tir.ChannelValues("fill", node.fill.clip(output.grid.lowest, output.grid.highest))
        constants |= fill.constants

    def body(operands: Operands) -> None:
        with tir.loop(operands.begin, operands.end, name="row") as row:
            destination = operands.output + row * span
            if fill:
                _fill(operands, fill, destination, span, output.channels)
            for nest in nests:
                nest.copy(operands, row, destination)

    if by_rows:
        return Kernel("move_portable", body, constants, lag=0)
    return Kernel("move_portable", body, constants, tasks=1)


def _fill(operands: Operands, fill: tir.ChannelValues, to: Pointer, size: int, period: int) -> None:
    if fill.uniform == 0 or (fill.uniform is not None and to.dtype != "int16"):
        tir.fill(to, fill.uniform, size)
        return
    with tir.loop(0, size, period, name="start") as start, tir.loop(period, name="channel") as i:
        to[start + i] = fill(operands.constants, i)


def _ends_in_a_run(piece: ir.Piece) -> bool:
    return piece.source_strides[-1] == piece.strides[-1] == 1


def _grouped(parts: Sequence[_Part]) -> list[list[_Part]]:
    groups = defaultdict(list)
    for piece, step in parts:
        groups[piece.source, len(piece.extents), _ends_in_a_run(piece)].append((piece, step))
    few = [[p] for group in groups.values() if len(group) <= _MOST_SEPARATE_PIECES for p in group]
    return few + [group for group in groups.values() if len(group) > _MOST_SEPARATE_PIECES]


class _Nest:
    """Copies pieces that have one source and as many axes."""

    def __init__(
        self, name: str, node: IntMove, request: KernelRequest, parts: Sequence[_Part]
    ) -> None:
        self._piece, self._count, self._request = parts[0][0], len(parts), request
        self._shift = node.shifts[self._piece.source]
        table = np.array(
            [
                (step, p.source_offset, p.offset, *p.extents, *p.source_strides, *p.strides)
                for p, step in parts
            ]
        )
        self._fields = [tir.ChannelValues(f"{name}_{i}", field) for i, field in enumerate(table.T)]
        self.constants = {k: v for field in self._fields for k, v in field.constants.items()}

    def copy(self, operands: Operands, row: Value, destination: Pointer) -> None:
        with ExitStack() as loops:
            number = loops.enter_context(tir.loop(self._count, name="piece"))
            step, read, written, *rest = (
                tir.let("field", field(operands.constants, number)) for field in self._fields
            )
            rank = len(self._piece.extents)
            axes = [rest[axis::rank] for axis in range(rank)]
            run = axes.pop()[0] if _ends_in_a_run(self._piece) else 1
            read = read + row * step
            for extent, source_stride, stride in axes:
                index = loops.enter_context(tir.loop(extent))
                read, written = read + index * source_stride, written + index * stride
            self._copy_run(destination + written, operands.inputs[self._piece.source] + read, run)

    def _copy_run(self, destination: Pointer, source: Pointer, length: Value) -> None:
        unchanged = self._shift == 0 and source.dtype == destination.dtype
        lanes, known = vector_lanes(self._request), isinstance(length, int)
        if unchanged and (lanes > 1 or not known or length >= _LEAST_COPIED_RUN):
            tir.copy(destination, source, length)
        elif known:
            for start, count in blocks(length, lanes, "i"):
                store(destination, start, self._converted(load(source, start, count), unchanged))
        else:
            with tir.loop(length) as i:
                destination[i] = self._converted(load(source, i, 1), unchanged)

    def _converted(self, codes: Value, unchanged: bool) -> Value:
        if unchanged:
            return codes
        if self._shift > 0:
            codes = codes + (1 << (self._shift - 1))
        grid = self._request.output.grid
        return tir.clamp(tir.Lift("lift", -self._shift)({}, codes), grid.lowest, grid.highest)
