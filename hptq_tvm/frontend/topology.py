"""What the wiring of an ONNX graph tells before any shape is known."""

from collections import defaultdict
from collections.abc import Iterator

import onnx

#: Their results depend on a tensor's shape, and not on its values.
SHAPE_READERS = ("Shape", "Size")


def subgraphs(node: onnx.NodeProto) -> Iterator[onnx.GraphProto]:
    for attribute in node.attribute:
        if attribute.HasField("g"):
            yield attribute.g
        yield from attribute.graphs


def reads(node: onnx.NodeProto) -> list[str]:
    """A node's inputs, and the names that its branches or its body take from outside."""
    names = [name for name in node.input if name]
    for graph in subgraphs(node):
        own = {value.name for value in (*graph.input, *graph.initializer)}
        own.update(name for inner in graph.node for name in inner.output)
        used = [name for inner in graph.node for name in reads(inner)]
        names += [name for name in (*used, *(v.name for v in graph.output)) if name not in own]
    return names


def consumers(graph: onnx.GraphProto) -> dict[str, list[onnx.NodeProto]]:
    found = defaultdict(list)
    for node in graph.node:
        for name in reads(node):
            found[name].append(node)
    return found


def variables(graph: onnx.GraphProto) -> set[str]:
    """The tensors whose values depend on those of the inputs."""
    found = {value.name for value in graph.input}
    for node in graph.node:
        names = node.input[:1] if node.op_type == "CastLike" else reads(node)
        if node.op_type not in SHAPE_READERS and found.intersection(names):
            found.update(filter(None, node.output))
    return found


def is_only_cast(readers: dict[str, list[onnx.NodeProto]], name: str) -> bool:
    """Whether an input is made float before anything computes with it, as raw pixels are."""
    names = [name]
    while names:
        for node in readers.get(names.pop(), ()):
            if node.op_type in ("Identity", "Reshape", "Squeeze", "Transpose", "Unsqueeze"):
                names += node.output
            elif node.op_type not in ("Cast", *SHAPE_READERS):
                return False
    return True
