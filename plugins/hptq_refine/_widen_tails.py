"""The `widen-tails` pass."""

from __future__ import annotations

from dataclasses import dataclass

from hptq_tvm import ir
from hptq_tvm.ir import Graph, Level
from hptq_tvm.pipeline import Pass

from ._copies import is_copy
from ._spans import with_spans
from ._widths import Family, describe, grid_families, widened

#: A plain result is widened if it has no more than this share of the largest tensor's elements.
_SMALL = 1 / 4


@dataclass(frozen=True)
class WidenTails(Pass):
    """Run what follows the last linear layers at 16 bits: softmax, sigmoid, box decoding, concat.

    So boxes and scores in one output both survive. A large tensor that is only averaged, or that
    is a linear layer's plain result, stays at 8 bits: `widen-sensitive` takes it if it matters.
    """

    name = "widen-tails"
    needs = Level.FLOAT | Level.ACTIVATIONS

    def apply(self, graph: Graph) -> Graph:
        graph = with_spans(graph)
        body, largest = _body(graph), max(tensor.size for tensor in graph.tensors.values())
        chosen = [
            family
            for family in grid_families(graph)
            if family.may_widen and body.isdisjoint(family.tensors)
            if family.size <= _SMALL * largest or not _is_plain_result(graph, family)
        ]
        if not chosen:
            return graph
        result = widened(graph, chosen)
        return result.with_note(f"Widened the tails {describe(graph, result, chosen)}.")


def _body(graph: Graph) -> set[str]:
    """The inputs, and the tensors from which a linear layer or an average follows."""
    body = {port.tensor for port in graph.inputs}
    for node in reversed(graph.nodes):
        if node.output in body or _mixes(node):
            body.update(node.inputs)
    return body


def _mixes(node: ir.Node) -> bool:
    """A convolution with one weight a channel is only arithmetic with a constant."""
    if isinstance(node, ir.Conv):
        return node.weight[0].size > 1 or len(node.weight) > node.groups
    return isinstance(node, ir.Pool) and node.kind == "sum"


def _is_plain_result(graph: Graph, family: Family) -> bool:
    sources = [node for node in map(graph.producer, family.tensors) if node and not is_copy(node)]
    readers = [node for name in family.tensors for node in graph.consumers(name)]
    curved = any(isinstance(node, ir.Layer) and node.activation.function for node in sources)
    linear = all(isinstance(node, ir.Conv | ir.Resize) for node in sources)
    passed_on = all(is_copy(node) or isinstance(node, ir.Resize) for node in readers)
    return len(sources) == 1 and linear and not curved and passed_on
