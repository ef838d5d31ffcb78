"""Runs a whole integer graph."""

from __future__ import annotations

from collections.abc import Mapping

from ..ir import Array, Graph
from .operators import run_node


def quantize_inputs(graph: Graph, sample: Mapping[str, Array]) -> dict[str, Array]:
    """The codes of the input tensors, for one float sample keyed by the model's input names."""
    return {name: graph[name].grid.encode(value) for name, value in graph.feed(sample).items()}


def trace(graph: Graph, inputs: Mapping[str, Array]) -> dict[str, Array]:
    """The codes of every tensor, given those of the input tensors."""
    codes = dict(inputs)
    for node in graph.nodes:
        codes[node.output] = run_node(node, [codes[n] for n in node.inputs], graph[node.output])
    return codes


def dequantize_outputs(graph: Graph, codes: Mapping[str, Array]) -> dict[str, Array]:
    """Float outputs in the model's shapes and under its names, from the output tensors' codes."""
    return {
        p.name: p.from_tensor(graph[p.tensor].grid.decode(codes[p.tensor])) for p in graph.outputs
    }


def run(graph: Graph, sample: Mapping[str, Array]) -> dict[str, Array]:
    """Quantize one sample, run the graph, and dequantize its outputs."""
    return dequantize_outputs(graph, trace(graph, quantize_inputs(graph, sample)))
