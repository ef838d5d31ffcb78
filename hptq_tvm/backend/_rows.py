"""Which rows of its inputs a node needs for a row of its output."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .. import ir


@dataclass(frozen=True)
class Reach:
    """Output row `r` reads the `span` input rows from `r * stride + first` on, where they exist."""

    stride: int = 1
    first: int = 0
    span: int = 1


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
        case ir.IntMove():
            pieces = (piece for piece in node.pieces if piece.source == number)
            return Reach() if all(_keeps_rows(p, source, output) for p in pieces) else None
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
    if not _within(part.offset, part.extents, part.strides, row_size(output)):
        return None
    return part, count * piece.source_strides[0]


def _keeps_rows(piece: ir.Piece, source: ir.Tensor, output: ir.Tensor) -> bool:
    if not (split := first_row(piece, output)):
        return False
    part, step = split
    return step == row_size(source) and _within(
        part.source_offset, part.extents, part.source_strides, step
    )


def _within(offset: int, extents: tuple[int, ...], strides: tuple[int, ...], size: int) -> bool:
    ends = [(extent - 1) * stride for extent, stride in zip(extents, strides, strict=True)]
    lowest, highest = sum(min(end, 0) for end in ends), sum(max(end, 0) for end in ends)
    return offset + lowest >= 0 and offset + highest < size
