"""Nodes that only copy values, and so add no noise if both their ends have one grid."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array, Graph

from .components import Links, components


def is_copy(node: ir.Node | None) -> bool:
    match node:
        case ir.Pool():
            return node.kind == "max" and node.activation.is_identity
        case ir.Resize():
            nearest = all(np.all(axis.weights == 1) for axis in (node.rows, node.columns))
            single = node.rows.weights.shape[1] == node.columns.weights.shape[1] == 1
            return nearest and single and node.activation.is_identity
    return isinstance(node, ir.Move)


def copied_channels(graph: Graph, node: ir.Node) -> list[tuple[str, Array, Array]]:
    """For a copy: an input, some of its channels, and the output channel that each goes to."""
    width = graph[node.output].channels
    if not isinstance(node, ir.Move):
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


def families(graph: Graph, joins: Callable[[ir.Node, str], bool]) -> list[list[str]]:
    """The sets of tensors that share a grid, given which inputs of a copy share its output's."""
    number = {name: index for index, name in enumerate(graph.tensors)}
    links = [
        (np.array([number[name]]), np.array([number[node.output]]))
        for node in filter(is_copy, graph.nodes)
        for name in node.inputs
        if joins(node, name)
    ]
    members: dict[int, list[str]] = {}
    for name, root in zip(number, components(len(number), links), strict=True):
        members.setdefault(root, []).append(name)
    return list(members.values())
