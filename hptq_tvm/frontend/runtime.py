"""onnxruntime, which folds constants and is the witness that imports are checked against."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import onnx
import onnx.version_converter
import onnxruntime
from onnx import helper

from ..ir import Array
from .limits import OLDEST_OPSET, Unsupported


def open_session(model: onnx.ModelProto) -> Any:
    """A quiet session on one thread. It runs each node as written, with no rewrite of its own."""
    opset = next((entry.version for entry in model.opset_import if not entry.domain), 0)
    if opset > _newest_opset():
        model = onnx.version_converter.convert_version(model, _newest_opset())
    return _session(model)


@cache
def _newest_opset() -> int:
    """onnxruntime lags behind the `onnx` package, and has no call that says by how much."""
    value = helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, [1])
    graph = helper.make_graph([], "probe", [value], [value])
    for opset in range(onnx.defs.onnx_opset_version(), OLDEST_OPSET, -1):
        with suppress(Exception):  # onnxruntime's errors share no narrower class
            imports = [helper.make_opsetid("", opset)]
            _session(helper.make_model(graph, opset_imports=imports, ir_version=10))
            return opset
    return OLDEST_OPSET


def _session(model: onnx.ModelProto) -> Any:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(
        model.SerializeToString(), options, providers=["CPUExecutionProvider"]
    )


def type_of(array: Array) -> onnx.TypeProto:
    return helper.make_tensor_type_proto(helper.np_dtype_to_tensor_dtype(array.dtype), array.shape)


def fold(node: onnx.NodeProto, inputs: Mapping[str, Array], like: onnx.ModelProto) -> list[Array]:
    """The results of a node whose inputs are all constants."""
    graph = helper.make_graph(
        [node],
        "fold",
        [helper.make_value_info(name, type_of(array)) for name, array in inputs.items()],
        [helper.make_empty_tensor_value_info(name) for name in node.output if name],
    )
    model = helper.make_model(graph, opset_imports=like.opset_import, ir_version=like.ir_version)
    try:
        feed = {name: np.asarray(array, order="C") for name, array in inputs.items()}
        results = open_session(model).run(None, feed)
    except Exception as error:  # onnxruntime's errors share no narrower class
        raise Unsupported(f"its constant result cannot be computed ({error})") from None
    if not all(isinstance(result, np.ndarray) for result in results):
        raise Unsupported("its result is not a tensor")
    return list(results)
