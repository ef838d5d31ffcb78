"""Joins each node that the converters emitted alone to the layer before it, where it can."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np

from ..ir import Affine, Conv, Graph, Layer, Map, Node, Softmax


def fuse(graph: Graph) -> Graph:
    """Give layers their biases and activations, where nothing else reads what lies between."""
    readers = Counter(name for node in graph.nodes for name in node.inputs)
    readers.update(port.tensor for port in graph.outputs)
    nodes: dict[str, Node] = {}
    places: dict[str, int] = {}
    for place, node in enumerate(graph.nodes):
        before = nodes.get(node.input) if node.inputs and readers[node.input] == 1 else None
        if isinstance(before, Layer) and (joined := _join(before, node)):
            names = tuple(dict.fromkeys((*before.fused, *node.fused, node.name)))
            place = places[nodes.pop(node.input).output]
            node = replace(joined, output=node.output, fused=names)
        nodes[node.output], places[node.output] = node, place
    return graph.with_nodes(sorted(nodes.values(), key=lambda node: places[node.output]))


def _join(layer: Layer, node: Node) -> Layer | None:
    if not isinstance(node, Map | Affine):
        return None
    first, second = layer.activation, node.activation
    if isinstance(node, Affine):
        if isinstance(layer, Conv) and first.is_identity and np.all(node.scale == 1):
            return replace(layer, bias=layer.bias + node.bias, activation=second)
        return None
    if second.is_identity:
        return layer
    if first.is_identity:
        is_log = second.function is not None and second.function.program == "log %0"
        if isinstance(layer, Softmax) and is_log and not layer.log:
            return replace(layer, log=True, activation=replace(second, function=None))
        return replace(layer, activation=second)
    only_clips = replace(second, low=None, high=None).is_identity
    if only_clips and first.low is None and first.high is None and first.function is None:
        return replace(layer, activation=replace(first, low=second.low, high=second.high))
    return None
