"""Residual fusion."""

from dataclasses import dataclass, replace

from hptq_tvm.ir import Conv, Graph, Layer, Node
from hptq_tvm.pipeline import Pass


@dataclass(frozen=True)
class FuseResiduals(Pass):
    """Add a residual into the accumulator of the convolution that it joins.

    That saves a tensor, a pass over memory and a rounding. It applies where a convolution without
    an activation is read only by an addition of two tensors of one shape.
    """

    name = "fuse-residuals"

    def apply(self, graph: Graph) -> Graph:
        position = {node.output: n for n, node in enumerate(graph.nodes)}
        states = {start.tensor for start, _ in graph.states}

        def fuse(node: Node) -> Node:
            if not isinstance(node, Layer) or not (convs := _fusable(graph, node)):
                return node
            # The convolution moves to the addition's place; the later of two moves the least.
            # A state's product is bounded, and so suits a grid better than an input's does.
            conv = max(convs, key=lambda conv: (conv.input not in states, position[conv.output]))
            (residual,) = (name for name in node.inputs if name != conv.output)
            return replace(
                conv,
                inputs=(conv.input, residual),
                output=node.output,
                activation=node.activation,
                fused=(*conv.fused, node.name, *node.fused),
            )

        return graph.with_nodes(map(fuse, graph.nodes))


def _fusable(graph: Graph, node: Node) -> list[Conv]:
    if not node.adds_inputs or len({graph[name].shape for name in node.inputs}) > 1:
        return []
    return [
        conv
        for conv in map(graph.producer, node.inputs)
        if isinstance(conv, Conv) and conv.activation.is_identity and conv.residual is None
        if graph.sole_consumer(conv.output) is node
    ]
