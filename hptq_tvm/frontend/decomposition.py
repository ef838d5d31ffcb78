"""Replaces each node whose operator has a `decompose` by the nodes that it is written in."""

from dataclasses import replace

import numpy as np

from ..errors import HptqError
from ..ir import IDENTITY, Graph, Layer, Node, as_list, operator
from ..names import Names
from .builder import GraphBuilder, Site, View
from .canonical import fuse
from .limits import Unsupported
from .source_node import Composer, Symbol

#: A part may decompose in turn. Only an operator that is written in itself goes this deep.
_MOST_LEVELS = 16


def decompose(graph: Graph) -> Graph:
    """A node's outputs keep their tensors, and each of its parts answers to its name."""
    for _ in range(_MOST_LEVELS):
        if not (pending := [node for node in graph.nodes if node.decomposes]):
            return graph
        taken = [node.name for node in graph.nodes if not node.decomposes]
        names = Names(taken=taken), Names(taken=graph.tensors)
        parts = {node: _parts(graph, node, GraphBuilder(*names)) for node in pending}
        nodes = [new for n in graph.nodes for new in (parts[n].nodes if n in parts else [n])]
        graph = graph.with_nodes(nodes, [x for p in parts.values() for x in p.tensors.values()])
    raise HptqError(f"The operator {pending[0].full_name} decomposes into itself. Mend its plugin.")


def _parts(graph: Graph, node: Node, builder: GraphBuilder) -> Graph:
    """The graph that computes a node's outputs from its inputs."""
    build, builder.site = Composer(builder), Site(node.name, node.output)
    sources = {name: builder.adopt(graph[name]) for name in dict.fromkeys(node.inputs)}
    operands = [Symbol(build, View(builder.addresses(sources[name]))) for name in node.inputs]
    activation = node.activation if isinstance(node, Layer) else IDENTITY
    try:
        with np.errstate(all="ignore"):
            results = as_list(node.decompose(build, *operands))
            for name, result in zip(node.outputs, results, strict=True):
                last = builder.place(build._view(result).addresses.reshape(graph[name].shape), None)
                # Fusion joins this map to the part before it, which then writes the node's tensor.
                builder.nodes[name] = operator("hptq.map")(
                    name=node.name, inputs=(last.name,), output=name, activation=activation
                )
                builder.adopt(graph[name])
    except (Unsupported, ValueError) as error:
        raise HptqError(f"{node.full_name} {node.name!r} cannot be decomposed: {error}.") from None
    inputs, outputs = graph.ports_of(node)
    parts = fuse(builder.graph(inputs, outputs))
    return parts.update(replace(part, fused=(node.name, *node.fused)) for part in parts.nodes)
