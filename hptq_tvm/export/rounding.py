"""Makes QuantizeLinear, which rounds halves to even, round them up as the generated code does.

An accumulator is a whole number, so it often gives an exact half. One code that differs changes
several in the next layer, and after a few layers the two models' errors have little in common.

A scale that is one ulp too small turns every half away from zero, and costs no operator. That is
all that values from zero on need, so signed results are made unsigned where their readers can
follow. What stays signed needs a small Add, and gets it unless that would part a fused operator.
"""

from dataclasses import replace
from itertools import takewhile
from typing import Protocol, Self, TypeVar, runtime_checkable

import numpy as np

from .. import ir
from .writer import OnnxWriter

L = TypeVar("L", bound=ir.IntLayer)

#: What turns an int8 code into a uint8 one.
RAISE = 128
#: float32 holds every whole number up to this.
_EXACT = 2**24
#: An addend below this share of a float32 could be lost in the sum.
_EPSILON = float(np.finfo(np.float32).eps)


@runtime_checkable
class ReadsRaised(Protocol):
    """An integer operator whose QDQ form can take `RAISE` off an input's codes again."""

    def reading_raised(self, number: int) -> Self | None:
        """The node that gives the same codes once those of input `number` are raised, if any."""


def unsigned_where_possible(graph: ir.Graph) -> ir.Graph:
    """The same function, in which layers with weights write uint8 in place of int8."""
    nodes, tensors = {node.output: node for node in graph.nodes}, []
    for name in nodes:
        layer, tensor = nodes[name], graph[name]
        if not isinstance(layer, ir.IntLayer) or not _worth_raising(graph, layer):
            continue
        changed = [_raised(layer), *(_reader(nodes[n.output], name) for n in graph.consumers(name))]
        if len(known := [node for node in changed if node]) == len(changed):
            nodes.update({node.output: node for node in known})
            tensors.append(replace(tensor, quantizer=replace(tensor.grid, signed=False)))
    return graph.update(nodes.values(), tensors)


def _worth_raising(graph: ir.Graph, layer: ir.IntLayer) -> bool:
    """A layer with weights has a bias in its QDQ form, which takes the offset for nothing."""
    is_narrow = graph[layer.output].grid.dtype == "int8"
    has_halves = _fraction_bits(graph, layer) > 0 and layer.epilogue.low.min() < 0
    has_bias = layer.weight_storage[0] > 0
    return is_narrow and has_halves and has_bias and not graph.is_output(layer.output)


def _raised(layer: ir.IntLayer) -> ir.Node | None:
    epilogue = layer.epilogue
    raised = replace(epilogue, low=epilogue.low + RAISE, high=epilogue.high + RAISE)
    return with_more_bias(replace(layer, epilogue=raised), RAISE * np.exp2(epilogue.shift * 1.0))


def _reader(node: ir.Node, tensor: str) -> ir.Node | None:
    reader: ir.Node | None = node
    for number in (number for number, name in enumerate(node.inputs) if name == tensor):
        reader = reader.reading_raised(number) if isinstance(reader, ReadsRaised) else None
    return reader


def with_more_bias(layer: L, more: ir.Array) -> L | None:
    """None if float32 would not hold the new bias exactly, or if it is no whole number."""
    bias = layer.epilogue.bias + more
    if np.any(bias % 1) or np.any(np.abs(bias) > np.maximum(_EXACT, np.abs(layer.epilogue.bias))):
        return None
    return replace(layer, epilogue=replace(layer.epilogue, bias=bias.astype(np.int32)))


def rounded_half_up(writer: OnnxWriter, x: str, node: ir.Node, output: ir.Tensor) -> str:
    """The QuantizeLinear and DequantizeLinear pair that ends a node."""
    graph, grid = writer.graph, output.grid
    if (bits := _fraction_bits(graph, node)) <= 0:
        return writer.rounded(x, grid)
    least = node.epilogue.low.min() if isinstance(node, ir.IntLayer) else grid.lowest
    if least >= 0 or node.value_range[0] >= 0:
        return writer.rounded(x, grid, away_from_zero=True)
    narrow = all(graph[name].grid.bits == 8 for name in (*node.inputs, node.output))
    if narrow and _is_fusable(writer, node):
        return writer.rounded(x, grid)
    # Half of the distance between two values that the layer can give moves no other past a half.
    nudge = max(2.0 ** -(bits + 1), _EPSILON * grid.magnitude / 2)
    return writer.rounded(writer.plus(x, nudge * grid.step), grid)


def _is_fusable(writer: OnnxWriter, node: ir.Node) -> bool:
    """Whether the node became what runtimes do on codes: moves, or one operator and a clamp."""
    kinds = (given[0] for given, _ in reversed(writer.nodes))
    own = takewhile(lambda kind: kind != "DequantizeLinear", kinds)
    return isinstance(node, ir.Rearrangement) or sum(k not in ("Relu", "Clip") for k in own) == 1


def _fraction_bits(graph: ir.Graph, node: ir.Node) -> int:
    """The most bits that a node rounds off a value which its QDQ form computes exactly."""
    if isinstance(node, ir.Rearrangement):
        finest = min(graph[name].grid.exponent for name in node.inputs)
        return graph[node.output].grid.exponent - finest
    if not isinstance(node, ir.IntLayer) or node.epilogue.table or node.epilogue.leak:
        return 0
    return int(node.epilogue.shift.max())
