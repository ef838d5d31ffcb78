"""Replaces each call of a model's local functions by the function's nodes."""

from collections import deque
from collections.abc import Iterable, Iterator

import onnx
import onnx.inliner
from onnx import helper

from ..errors import HptqError
from .files import weight_count
from .limits import MAX_NODES, MAX_WEIGHTS
from .topology import all_opsets, imported_opsets, pin_opset, subgraphs


def inline(model: onnx.ModelProto, source: str) -> onnx.ModelProto:
    """A model without functions. A node whose function has another opset is pinned to that.

    ONNX's inliner drops default attributes and passes over functions of another opset. So each call
    first gets a function of its own, which has the model's opsets and no attributes left to bind.
    """
    result = onnx.ModelProto()
    result.CopyFrom(model)
    del result.functions[:]
    opsets = all_opsets(model)
    imports = [helper.make_opsetid(*entry) for entry in opsets.items()]
    result.ClearField("opset_import")
    result.opset_import.extend(imports)
    functions = {(f.domain, f.name, f.overload): f for f in model.functions}
    pending, nodes, weights = deque(_all_nodes(result.graph.node)), 0, 0
    while pending:
        call, nodes = pending.popleft(), nodes + 1
        if called := functions.get((call.domain, call.op_type, call.overload)):
            own = result.functions.add()
            _specialize(own, called, call, opsets.get("", 0))
            own.name = call.op_type = f"{called.name}_{nodes}_"
            own.opset_import.extend(imports)
            pending += _all_nodes(own.node)
            weights += weight_count(own)
        # A function that calls itself ends here too.
        if nodes + len(pending) > MAX_NODES or weights > MAX_WEIGHTS:
            raise HptqError(
                f"{source} has more nodes than the limit of {MAX_NODES:,}, or more weights than"
                f" that of {MAX_WEIGHTS:,}, once its functions are inlined. Split the model."
            )
    try:
        return onnx.inliner.inline_local_functions(result)
    except (RuntimeError, ValueError, onnx.checker.ValidationError) as error:
        raise HptqError(
            f"{source}: its functions cannot be inlined ({error}). Export the model again."
        ) from None


def _all_nodes(nodes: Iterable[onnx.NodeProto]) -> Iterator[onnx.NodeProto]:
    for node in nodes:
        yield node
        for graph in subgraphs(node):
            yield from _all_nodes(graph.node)


def _specialize(
    own: onnx.FunctionProto, called: onnx.FunctionProto, call: onnx.NodeProto, opset: int
) -> None:
    """Make `own` the function that `called` is for this one call."""
    own.CopyFrom(called)
    for field in ("attribute", "attribute_proto", "opset_import", "value_info"):
        own.ClearField(field)
    values = {attribute.name: attribute for attribute in (*called.attribute_proto, *call.attribute)}
    own_opset = imported_opsets(called).get("", opset)
    for node in list(_all_nodes(own.node)):
        for attribute in [a for a in node.attribute if a.ref_attr_name]:
            if (name := attribute.name) and attribute.ref_attr_name in values:
                attribute.CopyFrom(values[attribute.ref_attr_name])
                attribute.name = name
            else:
                node.attribute.remove(attribute)
        if own_opset != opset:
            pin_opset(node, own_opset)
    del call.attribute[:]
    # The inliner only renames, so it cannot return an input, or one tensor twice.
    for position, name in enumerate(called.output):
        if name in (*called.input, *called.output[:position]):
            own.output[position] = f"{name}/output_{position}"
            own.node.append(helper.make_node("Identity", [name], [own.output[position]]))
