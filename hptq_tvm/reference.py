"""Runs an integer graph in numpy. Generated code must equal it bit for bit."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial

from .ir import Array, Graph, IntNode, Node, Tensor, closed_loop

__all__ = ["dequantize_outputs", "quantize_inputs", "run", "run_node", "trace"]


def _codes(node: Node, inputs: Sequence[Array], outputs: Sequence[Tensor]) -> list[Array]:
    if not isinstance(node, IntNode):
        raise TypeError(f"{node.op} is not an integer operator")
    results = zip(node.run(inputs, outputs), outputs, strict=False)
    return [result.astype(tensor.grid.dtype) for result, tensor in results]


def run_node(node: Node, inputs: Sequence[Array], output: Tensor) -> Array:
    """The codes that an integer node writes to its first output, given the codes that it reads."""
    return _codes(node, inputs, [output])[0]


def quantize_inputs(graph: Graph, sample: Mapping[str, Array]) -> dict[str, Array]:
    """The codes of the input tensors, for one float sample keyed by the model's input names."""
    return {name: graph[name].grid.encode(value) for name, value in graph.feed(sample).items()}


def trace(graph: Graph, inputs: Mapping[str, Array]) -> dict[str, Array]:
    """The codes of every tensor, given those of the input tensors."""
    codes = dict(inputs)
    for node in graph.nodes:
        results = _codes(node, [codes[n] for n in node.inputs], [graph[n] for n in node.outputs])
        codes.update(zip(node.outputs, results, strict=True))
    return codes


def trace_steps(graph: Graph, steps: Iterable[Mapping[str, Array]]) -> Iterator[dict[str, Array]]:
    """`trace` for each float sample of a sequence, in which the graph meets its own state."""
    feeds = (quantize_inputs(graph, sample) for sample in steps)
    return closed_loop(graph, feeds, partial(trace, graph))


def dequantize_outputs(graph: Graph, codes: Mapping[str, Array]) -> dict[str, Array]:
    """Float outputs in the model's shapes and under its names, from the output tensors' codes."""
    ports = graph.plain_outputs
    return {p.name: p.from_tensor(graph[p.tensor].grid.decode(codes[p.tensor])) for p in ports}


def run(graph: Graph, sample: Mapping[str, Array]) -> dict[str, Array]:
    """Quantize one sample, run the graph, and dequantize its outputs."""
    return dequantize_outputs(graph, trace(graph, quantize_inputs(graph, sample)))
