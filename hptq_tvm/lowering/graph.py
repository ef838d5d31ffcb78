"""Lowers a whole graph, by asking each node for its integer form."""

from dataclasses import replace

from ..errors import HptqError
from ..ir import Graph, IntNode, Level, Node, Quantizer, Tensor
from ..ir.tensor import MOST_INDICES


def lower(graph: Graph) -> Graph:
    """Turn a quantized graph into integer operators. Its tensors keep their names and grids."""
    if Level.QUANTIZED not in graph.level:
        raise HptqError("Only a graph whose activations and weights are quantized can be lowered.")
    graph = graph.update(tensors=[_exact(graph, n) for n in graph.tensors if graph.index_count(n)])
    return graph.update(nodes=[_lowered(graph, node) for node in graph.nodes])


def _exact(graph: Graph, name: str) -> Tensor:
    """An index is exact, whatever grid a threshold search has found for it."""
    count = graph.index_count(name) or 0
    if count > MOST_INDICES:
        raise HptqError(f"{name!r} picks among {count} values; the limit is {MOST_INDICES}.")
    return replace(graph[name], quantizer=Quantizer.for_indices(count), indices=count)


def _lowered(graph: Graph, node: Node) -> IntNode:
    if node.decomposes:
        raise HptqError(f"Node {node.name!r} has no integer form. Run the pass 'decompose' first.")
    wiring = ("name", "inputs", "output", "more_outputs", "fused")
    return replace(node.lower(graph), **{name: getattr(node, name) for name in wiring})
