"""What follows a model's last linear layers."""

from collections.abc import Sequence

from hptq_tvm import ir
from hptq_tvm.ir import Graph

from .copies import is_copy

#: A tensor is large if it has more than this share of the largest tensor's elements. At 16 bits
#: a smaller one, and another beside it, take no more RAM than the largest does at 8.
_SMALL = 1 / 4


class Tails:
    """The tensors after the last layers that average, whose noise reaches the outputs in full."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._small = _SMALL * max(tensor.size for tensor in graph.tensors.values())
        self._body = {port.tensor for port in graph.inputs}
        for node in reversed(graph.nodes):
            if node.output in self._body or node.averages:
                self._body.update(node.inputs)

    def include(self, group: Sequence[str]) -> bool:
        """Whether these tensors are no inputs, and no linear layer or average follows them."""
        return self._body.isdisjoint(group)

    def is_large_and_plain(self, group: Sequence[str]) -> bool:
        """Whether they are one linear layer's result, which 16 bits would make costly to hold."""
        graph = self._graph
        sources = [node for node in map(graph.producer, group) if not is_copy(node)]
        if len(sources) != 1 or not isinstance(source := sources[0], ir.Layer):
            return False
        if not (source.interpolates or (isinstance(source, ir.Linear) and source.averages)):
            return False
        readers = [node for name in group for node in graph.consumers(name)]
        passed_on = all(node.copies or node.interpolates for node in readers)
        large = any(graph[name].size > self._small for name in group)
        return large and passed_on and source.activation.function is None
