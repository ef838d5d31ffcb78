"""Which tensors need no grid of their own, and what a grid has to hold."""

from __future__ import annotations

import numpy as np

from hptq_tvm.ir import Array, Conv, Graph, Move, Node, Pool, Resize


def selects(node: Node) -> bool:
    """Whether each value that a node writes is one that it read, or a move's fill."""
    match node:
        case Move():
            return True
        case Pool():
            return node.kind == "max" and node.activation.is_identity
        case Resize():
            axes = (node.rows.weights, node.columns.weights)
            nearest = all(weights.shape[1] == 1 and (weights == 1).all() for weights in axes)
            return nearest and node.activation.is_identity
    return False


def is_concat(node: Node | None) -> bool:
    return isinstance(node, Move) and len(set(node.inputs)) > 1


def keeps_grid(graph: Graph, node: Node) -> bool:
    """Whether a node only picks values of one tensor, so that the same grid serves its output."""
    if not selects(node) or len(set(node.inputs)) != 1:
        return False
    added = [*pad_values(graph, node.output)]
    if isinstance(node, Move) and node.fill is not None:
        added.append(node.fill)
    if not added:
        return True
    seen, values = graph[node.input].observed, np.concatenate(added)
    within = (seen.minimum.min() <= values) & (values <= seen.maximum.max())
    return bool(np.all(within | (values == 0)))


def pad_values(graph: Graph, tensor: str) -> list[Array]:
    """What convolutions pad a tensor with. No sample shows these, but its grid must hold them."""
    return [
        node.pad_value
        for node in graph.consumers(tensor)
        if isinstance(node, Conv) and node.input == tensor and node.pad_value is not None
        if any(node.window.pads)
    ]


def only_convolved(graph: Graph, tensor: str) -> list[Conv]:
    """A tensor's readers, if all are convolutions of it and the caller is none; else nothing."""
    readers = graph.consumers(tensor)
    convs = [node for node in readers if isinstance(node, Conv) and node.residual != tensor]
    return convs if len(convs) == len(readers) and not graph.is_output(tensor) else []
