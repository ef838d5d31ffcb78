"""Which rows of its inputs a node needs for a row of its output."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from .. import ir


@dataclass(frozen=True)
class Reach:
    """Output row `r` reads, of the input rows that exist, `span` from `start(r)` on."""

    stride: int | Fraction = 1
    first: int = 0
    span: int = 1

    def start(self, row: int) -> int:
        return math.floor(row * self.stride) + self.first


def row_size(tensor: ir.Tensor) -> int:
    return tensor.shape[1] * tensor.shape[2]


def row_bytes(tensor: ir.Tensor) -> int:
    return tensor.nbytes // tensor.shape[0]


def reach(node: ir.Node, number: int, source: ir.Tensor, output: ir.Tensor) -> Reach | None:
    """How a node reads its input of that number; None if a row may need any part of it."""
    match node:
        case ir.IntConv() | ir.IntPool() if number == 0:
            return Reach(node.window.strides[0], -node.window.pads[0], node.window.span[0])
        case ir.IntConv() | ir.IntMap() | ir.IntBinary() | ir.IntSoftmax() | ir.IntArgMax():
            return Reach() if source.shape[0] == output.shape[0] else None
        case ir.IntResize():
            old, new = source.shape[0], output.shape[0]
            drift = node.rows.indices - (np.arange(new) * old // new)[:, None]
            return Reach(Fraction(old, new), int(drift.min()), int(np.ptp(drift)) + 1)
        case ir.IntMove():
            return _move_reach([p for p in node.pieces if p.source == number], source, output)
    return None


def is_elementwise(node: ir.Node, number: int, source: ir.Tensor, output: ir.Tensor) -> bool:
    """Whether each element of that input is needed just for the output bytes at its own offset."""
    residual = isinstance(node, ir.IntConv) and number == 1
    alike = source.shape == output.shape and source.nbytes == output.nbytes
    return alike and (residual or isinstance(node, ir.IntMap | ir.IntBinary))


def simplified(piece: ir.Piece) -> ir.Piece:
    """The same copy in the order of the output, with the fewest axes, and at least one."""
    axes = zip(piece.extents, piece.source_strides, piece.strides, strict=True)
    merged: list[tuple[int, int, int]] = []
    for extent, step, stride in sorted((a for a in axes if a[0] != 1), key=lambda a: -abs(a[2])):
        if merged and merged[-1][1:] == (extent * step, extent * stride):
            extent *= merged.pop()[0]
        merged.append((extent, step, stride))
    extents, steps, strides = zip(*(merged or [(1, 1, 1)]), strict=True)
    return replace(piece, extents=extents, source_strides=steps, strides=strides)


def first_row(piece: ir.Piece, output: ir.Tensor) -> tuple[ir.Piece, int] | None:
    """If a piece does the same in every output row: its part in the first, and its source's step
    from one row to the next."""
    piece = simplified(piece)
    count, rest = divmod(row_size(output), piece.strides[0])
    if rest or piece.extents[0] != count * output.shape[0]:
        return None
    part = simplified(replace(piece, extents=(count, *piece.extents[1:])))
    lowest, highest = _range(part.offset, part.extents, part.strides)
    if lowest < 0 or highest >= row_size(output):
        return None
    return part, count * piece.source_strides[0]


def _move_reach(pieces: list[ir.Piece], source: ir.Tensor, output: ir.Tensor) -> Reach | None:
    splits = [split for piece in pieces if (split := first_row(piece, output))]
    steps = {step for _, step in splits}
    if len(splits) < len(pieces) or len(steps) != 1:
        return None
    stride, rest = divmod(steps.pop(), row_size(source))
    if stride < 1 or rest:
        return None
    ends = [_range(part.source_offset, part.extents, part.source_strides) for part, _ in splits]
    rows = np.array(ends) // row_size(source)
    return Reach(stride, int(rows.min()), int(np.ptp(rows)) + 1)


def _range(offset: int, extents: tuple[int, ...], strides: tuple[int, ...]) -> tuple[int, int]:
    """The lowest and the highest index of a strided walk."""
    ends = [(extent - 1) * stride for extent, stride in zip(extents, strides, strict=True)]
    return offset + sum(min(end, 0) for end in ends), offset + sum(max(end, 0) for end in ends)
