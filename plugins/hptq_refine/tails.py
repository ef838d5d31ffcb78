"""What follows a model's last linear layers."""

from __future__ import annotations

from collections.abc import Sequence

from hptq_tvm import ir
from hptq_tvm.ir import Graph

from .copies import is_copy

#: A tensor is large if it has more than this share of the largest tensor's elements.
_SMALL = 1 / 4


class Tails:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._small = _SMALL * max(tensor.size for tensor in graph.tensors.values())
        self._body = {port.tensor for port in graph.inputs}
        for node in reversed(graph.nodes):
            if node.output in self._body or _mixes(node):
                self._body.update(node.inputs)

    def include(self, family: Sequence[str]) -> bool:
        """Whether these tensors are no inputs, and no linear layer or average follows them."""
        return self._body.isdisjoint(family)

    def is_large_and_plain(self, family: Sequence[str]) -> bool:
        """Whether they are one linear layer's result, which 16 bits would make costly to hold."""
        graph = self._graph
        sources = [node for node in map(graph.producer, family) if not is_copy(node)]
        if len(sources) != 1 or not isinstance(source := sources[0], ir.Conv | ir.Resize):
            return False
        if isinstance(source, ir.Conv) and not _mixes(source):
            return False
        readers = [node for name in family for node in graph.consumers(name)]
        passed_on = all(is_copy(node) or isinstance(node, ir.Resize) for node in readers)
        large = any(graph[name].size > self._small for name in family)
        return large and passed_on and source.activation.function is None


def _mixes(node: ir.Node) -> bool:
    """A convolution with one weight a channel is only arithmetic with a constant."""
    if isinstance(node, ir.Conv):
        return node.weight[0].size > 1 or len(node.weight) > node.groups
    return isinstance(node, ir.Pool) and node.kind == "sum"
