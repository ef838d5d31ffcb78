"""Joins each node that the converters emitted alone to the layer before it, where it can."""

from collections import Counter
from dataclasses import replace

import numpy as np

from ..ir import ChannelScaling, Graph, Layer, Linear, Node


def fuse(graph: Graph) -> Graph:
    """Give layers their biases and activations, where nothing else reads what lies between."""
    readers = Counter(name for node in graph.nodes for name in node.inputs)
    readers.update(port.tensor for port in graph.outputs)
    nodes: dict[str, Node] = {}
    places: dict[str, int] = {}
    for place, node in enumerate(graph.nodes):
        before = nodes.get(node.input) if node.inputs and readers[node.input] == 1 else None
        if before and isinstance(node, Layer) and (joined := _join(before, node)):
            names = tuple(dict.fromkeys((*before.fused, *node.fused, node.name)))
            place = places[nodes.pop(node.input).output]
            node = replace(joined, output=node.output, fused=names)
        nodes[node.output], places[node.output] = node, place
    return graph.with_nodes(sorted(nodes.values(), key=lambda node: places[node.output]))


def _join(before: Node, layer: Layer) -> Node | None:
    if isinstance(layer, ChannelScaling) and np.all(layer.scale == 1):
        if isinstance(before, Linear) and not before.elementwise and before.activation.is_identity:
            return replace(before, bias=before.bias + layer.bias, activation=layer.activation)
    elif layer.only_activates and layer.activation.is_identity:
        return before
    elif layer.only_activates and isinstance(before, Layer):
        return before.followed_by(layer.activation)
    return None
