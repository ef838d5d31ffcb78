"""Nodes that only copy values, and which channels they copy to which."""

from __future__ import annotations

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array, Graph

from .components import Links


def is_copy(node: ir.Node | None) -> bool:
    return node is not None and node.copies


def copied_channels(graph: Graph, node: ir.Node) -> list[tuple[str, Array, Array]]:
    """For a copy: an input, some of its channels, and the output channel that each goes to."""
    width = graph[node.output].channels
    if not isinstance(node, ir.Rearrangement):
        return [(node.input, np.arange(width), np.arange(width))]
    sources = [node.inputs[piece.source] for piece in node.pieces]
    return [
        (source, *_channel_pairs(piece, graph[source].channels, width))
        for source, piece in zip(sources, node.pieces, strict=True)
    ]


def _channel_pairs(piece: ir.Piece, source_width: int, width: int) -> Links:
    """`piece.indices()` modulo the channel counts, with repeats dropped after each axis."""

    def distinct(read: Array, written: Array) -> Links:
        return np.divmod(np.unique(read % source_width * width + written % width), width)

    read, written = distinct(np.array([piece.source_offset]), np.array([piece.offset]))
    for extent, *strides in zip(piece.extents, piece.source_strides, piece.strides, strict=True):
        source_steps, steps = distinct(*np.outer(strides, np.arange(extent)))
        read, written = distinct(np.add.outer(read, source_steps), np.add.outer(written, steps))
    return read, written
