"""Replaces each node whose operator has a `decompose` by the nodes that it is written in."""

from dataclasses import replace

import numpy as np

from ..errors import HptqError
from ..ir import IDENTITY, Graph, Layer, Node, Port, as_list, operator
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
        names = (
            Names(taken=(n.name for n in graph.nodes if not n.decomposes)),
            Names(taken=graph.tensors),
        )
        parts = {node: _parts(graph, node, GraphBuilder(*names)) for node in pending}
        nodes = [
            new for node in graph.nodes for new in (parts[node].nodes if node in parts else [node])
        ]
        graph = graph.with_nodes(
            nodes, [x for part in parts.values() for x in part.tensors.values()]
        )
    raise HptqError(f"The operator {pending[0].full_name} decomposes into itself. Mend its plugin.")


def _parts(graph: Graph, node: Node, builder: GraphBuilder) -> Graph:
    """The graph that computes a node's outputs from its inputs."""
    build, builder.site = Composer(builder), Site(node.name, node.output)
    sources = {name: builder.adopt(graph[name]) for name in dict.fromkeys(node.inputs)}
    operands = [Symbol(build, View(builder.addresses(sources[name]))) for name in node.inputs]
    activation = node.activation if isinstance(node, Layer) else IDENTITY
    try:
        with np.errstate(all="ignore"):
            for name, result in zip(
                node.outputs, as_list(node.decompose(build, *operands)), strict=True
            ):
                last = builder.place(build._view(result).addresses.reshape(graph[name].shape), None)
                # Fusion joins this map to the part before it, which then writes the node's tensor.
                builder.nodes[name] = operator("hptq.map")(
                    name=node.name, inputs=(last.name,), output=name, activation=activation
                )
                builder.adopt(graph[name])
    except (Unsupported, ValueError) as error:
        raise HptqError(
            f"Node {node.name!r}, a {node.full_name}, cannot be decomposed: {error}."
        ) from None
    inputs, outputs = (
        [Port(name=name, shape=graph[name].shape, tensor=name) for name in names]
        for names in (sources, node.outputs)
    )
    parts = fuse(builder.graph(inputs, outputs))
    return parts.update(replace(part, fused=(node.name, *node.fused)) for part in parts.nodes)
