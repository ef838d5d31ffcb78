"""Which channels a node copies to which, and the connected components that such links make."""

from collections.abc import Sequence

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array, Graph

#: Two arrays of one length; each element of the first is linked to its partner in the second.
Links = tuple[Array, Array]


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


def components(count: int, links: Sequence[Links]) -> Array:
    """For each of `count` items, the least item that it is connected to."""
    root = np.arange(count)
    if not links:
        return root
    first, second = (np.concatenate(ends) for ends in zip(*links, strict=True))
    while np.any(root[first] != root[second]):
        a, b = root[first], root[second]
        np.minimum.at(root, np.maximum(a, b), np.minimum(a, b))
        while not np.array_equal(root[root], root):
            root = root[root]
    return root


def over_components(reduction: np.ufunc, root: Array, values: Array) -> Array:
    """For each item, the minimum, maximum or `logical_or` of the values in its component."""
    result = values.copy()
    reduction.at(result, root, values)
    return result[root]
