"""Brings a model from any exporter to one form, which the importer and onnxruntime both take.

In that form the nodes are in order, have distinct names, and all lead to an output. Constants are
initializers, every float is float32, and no shape is declared but those of the inputs.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import onnx
import onnx.inliner
from onnx import TensorProto, helper, numpy_helper

from ..errors import HptqError, suggestion
from .files import check_weight_count, stored_tensors
from .limits import MAX_NODES, OLDEST_OPSET
from .topology import consumers, is_only_cast, reads

_OTHER_FLOATS = (TensorProto.FLOAT16, TensorProto.BFLOAT16, TensorProto.DOUBLE)
_INTEGERS = (TensorProto.UINT8, TensorProto.INT8, TensorProto.INT16, TensorProto.INT32)
_AGAIN = "Export the model again."
#: New enough for every type that hptq reads, and old enough for every onnxruntime it runs with.
_IR_VERSION = 10


def prepare(model: onnx.ModelProto, outputs: Sequence[str] | None, source: str) -> onnx.ModelProto:
    """A new model that computes `outputs`, or else the model's own outputs."""
    _check_limits(model, source)
    _check_names(model, source)
    if model.functions:
        model = _inline(model, source)
    opsets = {"" if o.domain == "ai.onnx" else o.domain: o.version for o in model.opset_import}
    _check_opset(opsets.get("", 0), source)
    graph = model.graph
    wanted = list(dict.fromkeys(outputs or [value.name for value in graph.output]))
    nodes = _needed_nodes(graph, wanted, source)
    used = {*wanted, *(name for node in nodes for name in reads(node))}
    constants = {tensor.name: tensor for tensor in graph.initializer}
    result = onnx.ModelProto(ir_version=_IR_VERSION)
    result.graph.name = "model"
    result.graph.initializer.extend(t for name, t in constants.items() if name in used)
    inputs = [value for value in graph.input if value.name not in constants]
    result.graph.input.extend(value for value in inputs if value.name in used or not outputs)
    result.graph.output.extend(map(helper.make_empty_tensor_value_info, wanted))
    _add_nodes(result.graph, nodes)
    domains = {"", *(node.domain for node in result.graph.node)}
    result.opset_import.extend(helper.make_opsetid(d, v) for d, v in opsets.items() if d in domains)
    _clean_inputs(result.graph, source)
    _clean_constants(result.graph, source)
    return result


def _check_limits(model: onnx.ModelProto, source: str) -> None:
    check_weight_count(model, source)
    functions = {(function.domain, function.name): function for function in model.functions}
    count, calls = 0, [model.graph.node]
    while calls and count <= MAX_NODES:
        nodes = calls.pop()
        count += len(nodes)
        calls += [f.node for node in nodes if (f := functions.get((node.domain, node.op_type)))]
    if count > MAX_NODES:
        raise HptqError(
            f"{source} has more nodes than the limit of {MAX_NODES:,}. Split the model."
        )


def _check_names(model: onnx.ModelProto, source: str) -> None:
    """Protobuf hands over as bytes a name that is not UTF-8."""
    graph = model.graph
    names = [value.name for value in (*graph.input, *graph.output, *graph.initializer)]
    names += [entry.domain for entry in model.opset_import]
    for node in graph.node:
        names += [node.name, node.op_type, node.domain, *node.input, *node.output]
    if not all(isinstance(name, str) for name in names):
        raise HptqError(f"{source} is damaged: it holds a name that is not UTF-8. {_AGAIN}")
    counts = Counter(name for node in graph.node for name in node.output if name)
    counts.update({value.name for value in (*graph.input, *graph.initializer)})
    if twice := [name for name, count in counts.items() if count > 1]:
        raise HptqError(f"{source}: the tensor {twice[0]!r} is written twice. {_AGAIN}")


def _inline(model: onnx.ModelProto, source: str) -> onnx.ModelProto:
    try:
        return onnx.inliner.inline_local_functions(model)
    except (RuntimeError, ValueError, onnx.checker.ValidationError) as error:
        raise HptqError(f"{source}: its functions cannot be inlined ({error}). {_AGAIN}") from None


def _check_opset(opset: int, source: str) -> None:
    newest = onnx.defs.onnx_opset_version()
    if not OLDEST_OPSET <= opset <= newest:
        raise HptqError(
            f"{source} uses ONNX opset {opset}, and hptq reads {OLDEST_OPSET} to {newest}."
            " Export it with one of those, or convert it with onnx.version_converter."
        )


def _needed_nodes(
    graph: onnx.GraphProto, outputs: Sequence[str], source: str
) -> list[onnx.NodeProto]:
    """The nodes that lead to the outputs: in the file's order, but each after those it reads."""
    nodes = list(graph.node)
    writer = {name: i for i, node in enumerate(nodes) for name in node.output if name}
    given = {value.name for value in (*graph.input, *graph.initializer)}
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


def _add_nodes(graph: onnx.GraphProto, nodes: Sequence[onnx.NodeProto]) -> None:
    names: set[str] = set()
    for original in nodes:
        if (
            original.op_type == "Constant"
            and original.attribute
            and original.attribute[0].HasField("t")
        ):
            graph.initializer.append(original.attribute[0].t)
            graph.initializer[-1].name = original.output[0]
            continue
        graph.node.append(original)
        node = graph.node[-1]
        node.domain = "" if node.domain == "ai.onnx" else node.domain
        node.name = node.name or next(filter(None, node.output))
        while node.name in names:
            node.name += f".{len(names)}"
        names.add(node.name)
        for attribute in node.attribute:
            if attribute.name in ("to", "dtype") and attribute.i in _OTHER_FLOATS:
                attribute.i = TensorProto.FLOAT


def _clean_inputs(graph: onnx.GraphProto, source: str) -> None:
    if not graph.input:
        raise HptqError(f"{source}: the outputs depend on no input. Choose others with --outputs.")
    readers = consumers(graph)
    for value in graph.input:
        tensor = value.type.tensor_type
        pixels = tensor.elem_type in _INTEGERS and is_only_cast(readers, value.name)
        if pixels or tensor.elem_type in _OTHER_FLOATS:
            tensor.elem_type = TensorProto.FLOAT
        known = tensor.elem_type in helper.get_all_tensor_dtypes()
        if not known or helper.tensor_dtype_to_np_dtype(tensor.elem_type).kind not in "fiub":
            raise HptqError(f"{source}: input {value.name!r} is not a tensor of numbers. {_AGAIN}")
        if not tensor.HasField("shape"):
            raise HptqError(
                f"{source}: input {value.name!r} declares no shape, not even a number of axes."
                " Export the model with one."
            )
        for dim in tensor.shape.dim:
            if dim.dim_value < 1:
                dim.Clear()


def _clean_constants(graph: onnx.GraphProto, source: str) -> None:
    for tensor in stored_tensors(graph):
        where = f"{source}: the weights {tensor.name!r}"
        if tensor.data_location == TensorProto.EXTERNAL:
            raise HptqError(f"{where} are in an external file. Give the model's path instead.")
        try:
            array = numpy_helper.to_array(tensor)
        except (ValueError, TypeError, KeyError):
            raise HptqError(f"{where} are damaged: they do not fit their shape. {_AGAIN}") from None
        if tensor.data_type in _OTHER_FLOATS:
            with np.errstate(over="ignore"):
                array = array.astype(np.float32)
            tensor.CopyFrom(numpy_helper.from_array(array, tensor.name))
        # One infinity alone is how exporters write a bound that is not there.
        if array.dtype.kind == "f" and np.any(
            ~np.isfinite(array) & ((array.size > 1) | np.isnan(array))
        ):
            raise HptqError(f"{where} hold NaN or infinity. Check the training and the export.")
