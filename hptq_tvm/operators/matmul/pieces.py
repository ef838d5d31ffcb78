"""Finds attention in a product, a scale, a bias, a softmax and a second product."""

from typing import Protocol, runtime_checkable

import numpy as np

from ... import ir
from ...frontend.layout import compact
from ...frontend.masks import LEAST_SAMPLED
from ...ir import Array, Graph
from ..masking import Mask
from .attention import MOST_KEYS, Attention
from .nodes import MatMul


@runtime_checkable
class Weighs(Protocol):
    """A float operator that may be the softmax of attention."""

    @property
    def attention_mask(self) -> Mask | None:
        """Its mask, if it is just a softmax over the channels. A gate is its second input."""


def with_attention(graph: Graph) -> Graph:
    found = [node for second in graph.of_type(MatMul) if (node := _attention(graph, second))]
    return graph.with_nodes(graph.update(nodes=found).nodes) if found else graph


def _attention(graph: Graph, second: MatMul) -> Attention | None:
    weights = second.left
    shape = weights.count(graph[second.input].shape), weights.rows, weights.columns
    softmax, *steps = [*_only_feeding(graph, second.input, shape), None]
    if not isinstance(softmax, Weighs) or (mask := softmax.attention_mask) is None:
        return None
    assert isinstance(softmax, ir.Node)
    if weights.flipped or weights.heads > 1 or weights.columns > MOST_KEYS:
        return None
    if mask.hides_any and graph[softmax.output].shape != shape:
        return None
    scale, bias, names = 1.0, np.zeros((1, 1, 1)), [*softmax.fused, softmax.name]
    for node in steps:
        if not isinstance(node, ir.Layer) or not node.activation.is_identity:
            return None
        names = [*node.fused, node.name, *names]
        if isinstance(node, MatMul):
            break
        if isinstance(node, ir.ChannelScaling) and not np.ptp(node.scale) and node.scale[0] > 0:
            scale, bias = scale * float(node.scale[0]), bias + scale * node.bias
        elif node.adds_inputs and (term := _constant_of(graph, node)) is not None:
            bias = bias + scale * np.broadcast_to(term, graph[node.output].shape).reshape(shape)
        elif not _changes_only_hidden(graph, node, mask):
            return None
    assert isinstance(node, MatMul)
    # So great a bias may yet prove to be a mask, which must stay where the samples can show that.
    if node.result != weights or np.abs(bias).max() >= LEAST_SAMPLED:
        return None
    return Attention(
        name=second.name,
        inputs=(second.inputs[1], *node.inputs, *softmax.inputs[1:]),
        output=second.output,
        fused=(*names, *second.fused),
        activation=second.activation,
        values=second.right,
        queries=node.left,
        keys=node.right,
        heads=second.heads,
        mask=mask,
        scale=scale,
        bias=_one_period(compact(bias)).astype(np.float32) if bias.any() else None,
    )


def _only_feeding(graph: Graph, tensor: str, shape: ir.Shape) -> list[ir.Node]:
    """The nodes, last first, that compute these scores and nothing else, but for reshapes."""
    nodes = []
    while (node := graph.producer(tensor)) and node.inputs and graph.sole_consumer(tensor):
        if (graph[tensor].size, graph[tensor].channels) != (np.prod(shape), shape[2]):
            break
        varying = [x for x in node.inputs if not isinstance(graph.producer(x), ir.KnownValue)]
        tensor, result = (varying or node.inputs)[0], graph[tensor]
        if not (isinstance(node, ir.Rearrangement) and node.is_reshape(graph[tensor], result)):
            nodes.append(node)
    return nodes


def _constant_of(graph: Graph, node: ir.Node) -> Array | None:
    producers = map(graph.producer, node.inputs)
    return next((x.value for x in producers if isinstance(x, ir.KnownValue)), None)


def _changes_only_hidden(graph: Graph, node: ir.Node, mask: Mask) -> bool:
    """Whether it is a product with ones and zeros, whose zeros the mask hides in any case."""
    factors, is_open = _constant_of(graph, node), mask.depth == 0
    if factors is None or mask.gate_depth or not is_open.any(axis=2).all():
        return False
    multiplies = node.elementwise and node.arity == 2
    probe = np.full((1, 1, 1), 3.0)
    return (
        multiplies
        and np.array_equal(node.evaluate(probe, probe), probe * probe)
        and bool(np.all((factors == 1) | ~is_open))
    )


def _one_period(bias: Array) -> Array:
    """Each window or batch of a model has the same bias by head."""
    lengths = (n for n in range(1, len(bias) + 1) if len(bias) % n == 0)
    return next(bias[:n] for n in lengths if np.array_equal(bias[n:], bias[:-n]))
