"""What the wiring of an ONNX graph tells before any shape is known."""

from collections import defaultdict
from collections.abc import Iterator, Sequence, Set

import onnx

from ..errors import HptqError, suggestion

#: Their results depend on a tensor's shape, and not on its values.
SHAPE_READERS = ("Shape", "Size")
CONTROL_FLOW = ("If", "Loop", "Scan")
_OPSET_KEY = "hptq.opset"
_AGAIN = "Export the model again."


def subgraphs(node: onnx.NodeProto) -> Iterator[onnx.GraphProto]:
    for attribute in node.attribute:
        if attribute.HasField("g"):
            yield attribute.g
        yield from attribute.graphs


def reads(node: onnx.NodeProto) -> list[str]:
    """A node's inputs, and the names that its branches or its body take from outside."""
    names = [name for name in node.input if name]
    for graph in subgraphs(node):
        own = given_names(graph)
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


def variables(graph: onnx.GraphProto, given: Set[str] | None = None) -> set[str]:
    """The tensors whose values depend on those of the `given` ones, which are the inputs."""
    found = {value.name for value in graph.input} if given is None else set(given)
    for node in graph.node:
        names = node.input[:1] if node.op_type == "CastLike" else node.input
        inside = (
            not variables(inner, found).isdisjoint(value.name for value in inner.output)
            for inner in subgraphs(node)
        )
        if node.op_type not in SHAPE_READERS and (found.intersection(names) or any(inside)):
            found.update(filter(None, node.output))
    return found


def given_names(graph: onnx.GraphProto) -> set[str]:
    """The tensors that no node writes."""
    sparse = (tensor.values for tensor in graph.sparse_initializer)
    return {value.name for value in (*graph.input, *graph.initializer, *sparse)}


def needed_nodes(
    nodes: Sequence[onnx.NodeProto], given: Set[str], outputs: Sequence[str], source: str
) -> list[onnx.NodeProto]:
    """The nodes that lead to the outputs: in the file's order, but each after those it reads."""
    writer = {name: i for i, node in enumerate(nodes) for name in node.output if name}
    for name in outputs:
        if name not in writer and name not in given:
            raise HptqError(f"{source} has no tensor {name!r}. {suggestion(name, writer)}")
    needs: dict[int, list[int]] = {}
    stack = [writer[name] for name in outputs if name in writer]
    while stack:
        if (i := stack.pop()) not in needs:
            names = reads(nodes[i])
            if missing := [name for name in names if name not in writer and name not in given]:
                raise HptqError(f"{source}: nothing writes the tensor {missing[0]!r}. {_AGAIN}")
            needs[i] = [writer[name] for name in names if name in writer]
            stack += needs[i]
    return [nodes[i] for i in _in_order(needs, source)]


def _in_order(needs: dict[int, list[int]], source: str) -> list[int]:
    done: dict[int, None] = {}
    entered, stack = set(), sorted(needs, reverse=True)
    while stack:
        waiting = [i for i in needs[stack[-1]] if i not in done]
        if waiting and stack[-1] in entered:
            raise HptqError(f"{source}: its nodes form a cycle. {_AGAIN}")
        entered.add(stack[-1])
        stack += waiting
        if not waiting:
            done[stack.pop()] = None
    return list(done)


def imported_opsets(owner: onnx.ModelProto | onnx.FunctionProto) -> dict[str, int]:
    """Each domain's version. ONNX's own domain has two names, and gets the empty one."""
    return {"" if o.domain == "ai.onnx" else o.domain: o.version for o in owner.opset_import}


def all_opsets(model: onnx.ModelProto) -> dict[str, int]:
    """The model's opsets, and those of domains that only its functions import."""
    owners = (*model.functions, model)
    return {name: number for owner in owners for name, number in imported_opsets(owner).items()}


def pin_opset(node: onnx.NodeProto, opset: int) -> None:
    """Note that a node means what it does in this opset, whatever the model's is."""
    node.metadata_props.add(key=_OPSET_KEY, value=str(opset))


def opset_of(node: onnx.NodeProto, default: int) -> int:
    pins = [entry.value for entry in node.metadata_props if entry.key == _OPSET_KEY]
    return int(pins[-1]) if pins and pins[-1].isdecimal() else default
