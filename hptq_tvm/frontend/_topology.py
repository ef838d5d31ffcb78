"""What the wiring of an ONNX graph tells before any shape is known."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterator

import onnx

#: Their results depend on a tensor's shape, and not on its values.
SHAPE_READERS = ("Shape", "Size")
_CHANNELS_FIRST = {
    *("Conv", "ConvTranspose", "MaxPool", "AveragePool", "GlobalAveragePool", "GlobalMaxPool"),
    *("DepthToSpace", "SpaceToDepth"),
}
#: Exporters write these for either order, so they count only where nothing else tells.
_MOSTLY_CHANNELS_FIRST = {"BatchNormalization", "Resize", "Upsample"}
_CHANGES_RANK = {"Reshape", "Flatten", "Squeeze", "Unsqueeze", "Gemm", "MatMul", *SHAPE_READERS}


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


def storage_axes(
    readers: dict[str, list[onnx.NodeProto]], name: str, rank: int
) -> tuple[int, ...] | None:
    """The order of an input's axes that puts the channels of the nearest image operator last."""
    for kinds in (_CHANNELS_FIRST, _MOSTLY_CHANNELS_FIRST) if rank in (3, 4) else ():
        for node, axes in _downstream(readers, name, rank):
            if node.op_type in kinds:
                stored = (axes[0], *axes[2:], axes[1])
                return None if stored == tuple(range(rank)) else stored
    return None


def _downstream(
    readers: dict[str, list[onnx.NodeProto]], name: str, rank: int
) -> Iterator[tuple[onnx.NodeProto, tuple[int, ...]]]:
    """The nodes that see a tensor's axes, nearest first, and the order in which they see them."""
    queue, seen = deque([(name, tuple(range(rank)))]), {name}
    while queue:
        tensor, axes = queue.popleft()
        for node in readers.get(tensor, ()):
            yield node, axes
            order = [list(a.ints) for a in node.attribute if a.name == "perm"]
            order = order or [list(range(rank))[:: -1 if node.op_type == "Transpose" else 1]]
            if node.op_type not in _CHANGES_RANK and sorted(order[0]) == list(range(rank)):
                fresh = [output for output in node.output if output not in seen]
                queue.extend((output, tuple(axes[i] for i in order[0])) for output in fresh)
                seen.update(fresh)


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
