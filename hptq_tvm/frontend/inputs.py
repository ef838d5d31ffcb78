"""Chooses how each input is stored, so that the first layers read it where it lies."""

from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import onnx

from ..ir import Graph, Port, Rearrangement
from .source_node import converter_for
from .topology import SHAPE_READERS

_CHANGES_RANK = {"Reshape", "Flatten", "Squeeze", "Unsqueeze", "Gemm", "MatMul", *SHAPE_READERS}


def storage_axes(
    readers: dict[str, list[onnx.NodeProto]], name: str, rank: int
) -> tuple[int, ...] | None:
    """The order of an input's axes that puts the channels of the nearest image operator last."""
    for certainty in ("always", "mostly") if rank in (3, 4, 5) else ():
        for node, axes in _downstream(readers, name, rank):
            converter = converter_for(node.op_type, node.domain)
            if converter and converter.channels_first == certainty:
                stored = (axes[0], *axes[2:], axes[1])
                return None if stored == tuple(range(rank)) else stored
    return None


def _downstream(
    readers: dict[str, list[onnx.NodeProto]], name: str, rank: int
) -> Iterator[tuple[onnx.NodeProto, tuple[int, ...]]]:
    """The nodes that see a tensor's axes, nearest first, and the order in which they see them."""
    queue, seen = deque([(name, tuple(range(rank)))]), {name}
    while queue:
        tensor, axes = queue.popleft()
        for node in readers.get(tensor, ()):
            yield node, axes
            order = [list(a.ints) for a in node.attribute if a.name == "perm"]
            order = order or [list(range(rank))[:: -1 if node.op_type == "Transpose" else 1]]
            if node.op_type not in _CHANGES_RANK and sorted(order[0]) == list(range(rank)):
                fresh = [output for output in node.output if output not in seen]
                queue.extend((output, tuple(axes[i] for i in order[0])) for output in fresh)
                seen.update(fresh)


def absorb_first_moves(graph: Graph, keep_axes: bool = False) -> Graph:
    """Store an input as its only move leaves it: reshaped, or transposed for a convolution."""
    for port in graph.plain_inputs:
        move = graph.sole_consumer(port.tensor)
        if not isinstance(move, Rearrangement) or graph.is_output(move.output):
            continue
        if (stored := _stored_as(graph, port, move)) and not (keep_axes and stored.axes):
            tensor = replace(graph[move.output], name=port.tensor)
            nodes = [
                replace(n, inputs=tuple(port.tensor if i == move.output else i for i in n.inputs))
                for n in graph.nodes
            ]
            inputs = tuple(stored if other is port else other for other in graph.inputs)
            graph = replace(graph, inputs=inputs).with_nodes(nodes, [tensor])
    return graph


def _stored_as(graph: Graph, port: Port, move: Rearrangement) -> Port | None:
    source, output, piece = graph[port.tensor], graph[move.output], move.pieces[0]
    if move.is_reshape(source, output):
        return port
    feeds_conv = any(map(graph.macs, graph.consumers(move.output)))
    if port.axes or not feeds_conv or not source.size == output.size == piece.size:
        return None
    read, written = piece.indices()
    places = np.zeros(source.size, int)
    places[read] = written
    places = places.reshape(port.shape)
    steps = [np.diff(places, axis=a).max(initial=0) or np.inf for a in range(places.ndim)]
    axes = tuple(sorted(range(places.ndim), key=lambda axis: -steps[axis]))
    in_order = np.array_equal(places.transpose(axes).ravel(), np.arange(source.size))
    return replace(port, axes=axes) if in_order else None
