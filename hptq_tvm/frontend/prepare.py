"""Brings a model from any exporter to one form, which the importer takes.

In that form the nodes are in order, have distinct names, and all lead to an output. Constants are
dense initializers, every float is float32, and no shape is declared but those of the inputs.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from ..errors import HptqError
from ..ir import Array
from .files import check_weight_count, stored_tensors
from .functions import inline
from .limits import IR_VERSION, MAX_NODES, OLDEST_OPSET
from .topology import given_names, imported_opsets, needed_nodes, opset_of, reads, subgraphs

_OTHER_FLOATS = (TensorProto.FLOAT16, TensorProto.BFLOAT16, TensorProto.DOUBLE)
_INPUT_TYPES = {
    helper.np_dtype_to_tensor_dtype(np.dtype(name))
    for name in (
        "float32",
        "bool",
        *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
    )
}
_AGAIN = "Export the model again."


def prepare(model: onnx.ModelProto, outputs: Sequence[str] | None, source: str) -> onnx.ModelProto:
    """A new model that computes `outputs`, or else the model's own outputs."""
    _check_limits(model, source)
    _check_names(model, source)
    if model.functions:
        model = inline(model, source)
        _check_names(model, source)
    opsets = imported_opsets(model)
    graph = model.graph
    if (opset := opsets.get("", 0)) < OLDEST_OPSET and _means_the_same(graph, opset):
        opsets[""] = opset = OLDEST_OPSET
    _check_opset(opset, source)
    wanted = list(dict.fromkeys(outputs or [value.name for value in graph.output]))
    nodes = needed_nodes(graph.node, given_names(graph), wanted, source)
    for pinned in {opset_of(node, opset) for node in nodes}:
        _check_opset(pinned, f"{source}: a function")
    used = {*wanted, *(name for node in nodes for name in reads(node))}
    constants = {tensor.name: tensor for tensor in graph.initializer}
    result = onnx.ModelProto(ir_version=IR_VERSION)
    result.graph.name = "model"
    result.graph.initializer.extend(t for name, t in constants.items() if name in used)
    sparse = {tensor.values.name: tensor for tensor in graph.sparse_initializer}
    result.graph.initializer.extend(_dense(t, n, source) for n, t in sparse.items() if n in used)
    inputs = [v for v in graph.input if v.name not in constants and v.name not in sparse]
    result.graph.input.extend(value for value in inputs if value.name in used or not outputs)
    result.graph.output.extend(map(helper.make_empty_tensor_value_info, wanted))
    _add_nodes(result.graph, nodes, source)
    domains = {"", *(node.domain for node in result.graph.node)}
    result.opset_import.extend(helper.make_opsetid(d, v) for d, v in opsets.items() if d in domains)
    _clean_inputs(result.graph, source)
    _clean_constants(result.graph, source)
    return result


def _check_limits(model: onnx.ModelProto, source: str) -> None:
    check_weight_count(model, source)
    if len(model.graph.node) > MAX_NODES:
        raise HptqError(
            f"{source} has more nodes than the limit of {MAX_NODES:,}. Split the model."
        )


def _check_names(model: onnx.ModelProto, source: str) -> None:
    """Protobuf hands over as bytes a name that is not UTF-8."""
    graph = model.graph
    names = [*given_names(graph), *(value.name for value in graph.output)]
    names += [e.domain for owner in (model, *model.functions) for e in owner.opset_import]
    for function in model.functions:
        names += [function.name, *function.input, *function.output]
    for node in (*graph.node, *(node for function in model.functions for node in function.node)):
        names += [node.name, node.op_type, node.domain, *node.input, *node.output]
        names += [attribute.name for attribute in node.attribute]
    if not all(isinstance(name, str) for name in names):
        raise HptqError(f"{source} is damaged: it holds a name that is not UTF-8. {_AGAIN}")
    counts = Counter(name for node in graph.node for name in node.output if name)
    counts.update(given_names(graph))
    if twice := [name for name, count in counts.items() if count > 1]:
        raise HptqError(f"{source}: the tensor {twice[0]!r} is written twice. {_AGAIN}")


def _means_the_same(graph: onnx.GraphProto, opset: int) -> bool:
    """Whether no node has changed between an opset and the oldest that is read.

    scikit-learn's exporter names the oldest opset that serves, or none.
    """
    kinds = {node.op_type for node in graph.node if node.domain in ("", "ai.onnx")}
    try:
        return all(
            onnx.defs.get_schema(kind, OLDEST_OPSET).since_version <= opset for kind in kinds
        )
    except onnx.defs.SchemaError:
        return False


def _check_opset(opset: int, source: str) -> None:
    newest = onnx.defs.onnx_opset_version()
    if not OLDEST_OPSET <= opset <= newest:
        raise HptqError(
            f"{source} uses ONNX opset {opset}, and hptq reads {OLDEST_OPSET} to {newest}."
            " Export it with one of those, or convert it with onnx.version_converter."
        )


def _add_nodes(graph: onnx.GraphProto, nodes: Sequence[onnx.NodeProto], source: str) -> None:
    names: set[str] = set()
    for original in nodes:
        is_constant = original.op_type == "Constant" and original.domain in ("", "ai.onnx")
        value = original.attribute[0] if is_constant and original.attribute else None
        if value and value.HasField("t"):
            graph.initializer.append(value.t)
            graph.initializer[-1].name = original.output[0]
            continue
        if value and value.HasField("sparse_tensor"):
            graph.initializer.append(_dense(value.sparse_tensor, original.output[0], source))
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
        for inner in subgraphs(node):
            _prepare_subgraph(inner, source)


def _prepare_subgraph(graph: onnx.GraphProto, source: str) -> None:
    """In place. What it takes from the graphs around it counts as given."""
    nodes = [onnx.NodeProto.FromString(node.SerializeToString()) for node in graph.node]
    wanted = [value.name for value in graph.output]
    written = {name for node in nodes for name in node.output}
    given = {*wanted, *(name for node in nodes for name in reads(node))} - written
    graph.ClearField("node")
    graph.initializer.extend(_dense(t, t.values.name, source) for t in graph.sparse_initializer)
    graph.ClearField("sparse_initializer")
    _add_nodes(graph, needed_nodes(nodes, given, wanted, source), source)
    _clean_constants(graph, source)


def _clean_inputs(graph: onnx.GraphProto, source: str) -> None:
    if not graph.input:
        raise HptqError(f"{source}: the outputs depend on no input. Choose others with --outputs.")
    for value in graph.input:
        tensor = value.type.tensor_type
        if tensor.elem_type in _OTHER_FLOATS:
            tensor.elem_type = TensorProto.FLOAT
        if tensor.elem_type not in _INPUT_TYPES:
            raise HptqError(
                f"{source}: input {value.name!r} is not a tensor of numbers, or has a type of 8"
                f" bits or fewer other than bool, int8 and uint8. {_AGAIN}"
            )
        if not tensor.HasField("shape"):
            raise HptqError(
                f"{source}: input {value.name!r} declares no shape, not even a number of axes."
                " Export the model with one."
            )
        for dim in tensor.shape.dim:
            if dim.dim_value < 1:
                dim.Clear()


def _values(tensor: onnx.TensorProto, where: str) -> Array:
    if tensor.data_location == TensorProto.EXTERNAL:
        raise HptqError(f"{where} are in an external file. Give the model's path instead.")
    try:
        return numpy_helper.to_array(tensor)
    except (ValueError, TypeError, KeyError):
        raise HptqError(f"{where} are damaged: they do not fit their shape. {_AGAIN}") from None


def _dense(sparse: onnx.SparseTensorProto, name: str, source: str) -> onnx.TensorProto:
    """The indices are either flat, or one row of coordinates a value."""
    where, shape = f"{source}: the sparse weights {name!r}", tuple(sparse.dims)
    values = _values(sparse.values, where)
    places = _values(sparse.indices, where) if values.size else np.zeros(0, np.int64)
    try:
        dense = np.zeros(shape, values.dtype)
        flat = np.ravel_multi_index(tuple(places.T), shape) if places.ndim == 2 else places
        if flat.shape != values.shape or len(np.unique(flat)) != values.size:
            raise ValueError
        np.put(dense, np.ravel_multi_index((flat,), (dense.size,)), values)
    except (ValueError, TypeError):
        raise HptqError(
            f"{where} are damaged: their indices do not give each value a place of its own in the"
            f" shape {list(shape)}. {_AGAIN}"
        ) from None
    return numpy_helper.from_array(dense, name)


def _clean_constants(graph: onnx.GraphProto, source: str) -> None:
    # Elsewhere infinity may be a mask, or a bound that is not there. The importer tells which.
    products = ("BatchNormalization", "Conv", "ConvTranspose", "Gemm", "MatMul")
    factors = {name for node in graph.node if node.op_type in products for name in node.input[:2]}
    for tensor in stored_tensors(graph):
        where = f"{source}: the weights {tensor.name!r}"
        array = _values(tensor, where)
        if tensor.data_type in _OTHER_FLOATS:
            with np.errstate(over="ignore"):
                array = array.astype(np.float32)
            tensor.CopyFrom(numpy_helper.from_array(array, tensor.name))
        if array.dtype.kind == "f" and np.any(
            ~np.isfinite(array) if tensor.name in factors else np.isnan(array)
        ):
            raise HptqError(f"{where} hold NaN or infinity. Check the training and the export.")
