"""onnxruntime, which folds constants and runs the witness, and ONNX's evaluator where it cannot."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
import onnx
import onnx.version_converter
import onnxruntime
from onnx import helper

from ..ir import Array
from .limits import IR_VERSION, OLDEST_OPSET, Unsupported


def open_session(model: onnx.ModelProto) -> Any:
    """A `plain_session`, for which a model that is too new for onnxruntime is converted first."""
    opset = next((entry.version for entry in model.opset_import if not entry.domain), 0)
    if opset > _newest_opset():
        model = onnx.version_converter.convert_version(model, _newest_opset())
    return plain_session(model)


@cache
def _newest_opset() -> int:
    """onnxruntime lags behind the `onnx` package, and has no call that says by how much."""
    value = helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, [1])
    graph = helper.make_graph([], "probe", [value], [value])
    for opset in range(onnx.defs.onnx_opset_version(), OLDEST_OPSET, -1):
        with suppress(Exception):  # onnxruntime's errors share no narrower class
            imports = [helper.make_opsetid("", opset)]
            plain_session(helper.make_model(graph, opset_imports=imports, ir_version=IR_VERSION))
            return opset
    return OLDEST_OPSET


def plain_session(model: onnx.ModelProto) -> Any:
    """A quiet session on one thread. It runs each node as written, with no rewrite of its own."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.enable_cpu_mem_arena = len(model.graph.node) > 1  # Each node's would keep its peak.
    options.log_severity_level = 4
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(
        model.SerializeToString(), options, providers=["CPUExecutionProvider"]
    )


def type_of(array: Array) -> onnx.TypeProto:
    return helper.make_tensor_type_proto(helper.np_dtype_to_tensor_dtype(array.dtype), array.shape)


class NodeRunner:
    """Runs one node: in onnxruntime, or by ONNX's reference evaluator if that has no kernel."""

    def __init__(self, node: onnx.NodeProto, opsets: Mapping[str, int]) -> None:
        self.node, self._opsets, self.by_reference = node, dict(opsets), False
        self._sessions: dict[tuple[Any, ...], Any] = {}

    def __call__(self, inputs: Mapping[str, Array]) -> list[Array]:
        feed = {name: np.asarray(array, order="C") for name, array in inputs.items()}
        key = tuple((array.dtype, array.ndim) for array in feed.values())
        if key not in self._sessions:
            self._sessions[key] = self._open(feed)
        results = self._sessions[key].run(None, feed)
        return [np.asarray(r) if isinstance(r, np.generic) else r for r in results]

    def _open(self, feed: Mapping[str, Array]) -> Any:
        model, opset = partial(self._model, feed), self._opsets[""]
        # An operator means the same since the opset that last changed it, and onnxruntime may know
        # it only there.
        with suppress(Exception):  # onnxruntime's errors share no narrower class
            since = onnx.defs.get_schema(self.node.op_type, opset).since_version
            return plain_session(model(max(since, OLDEST_OPSET)))
        try:
            return open_session(model(opset))
        except Exception as error:
            from onnx.reference import ReferenceEvaluator

            try:  # The evaluator would run an invalid node too.
                onnx.shape_inference.infer_shapes(model(opset), check_type=True, strict_mode=True)
                evaluator = ReferenceEvaluator(model(opset))
            except Exception:
                raise error from None
        self.by_reference = True
        return evaluator

    def _model(self, feed: Mapping[str, Array], opset: int) -> onnx.ModelProto:
        kinds = {name: helper.np_dtype_to_tensor_dtype(x.dtype) for name, x in feed.items()}
        graph = helper.make_graph(
            [self.node],
            "node",
            [helper.make_tensor_value_info(n, kinds[n], [None] * x.ndim) for n, x in feed.items()],
            [helper.make_empty_tensor_value_info(name) for name in self.node.output if name],
        )
        node = graph.node[0]
        node.domain = "" if node.domain == "ai.onnx" else node.domain
        versions = {node.domain: self._opsets.get(node.domain, 1), "": opset}
        imports = [helper.make_opsetid(*entry) for entry in versions.items()]
        return helper.make_model(graph, opset_imports=imports, ir_version=IR_VERSION)


def fold(runner: NodeRunner, inputs: Mapping[str, Array]) -> list[Array]:
    """The results of a node whose inputs are all constants."""
    try:
        results = runner(inputs)
    except Exception as error:  # onnxruntime's errors share no narrower class
        raise Unsupported(f"its constant result cannot be computed ({error})") from None
    if not all(isinstance(result, np.ndarray) for result in results):
        raise Unsupported("its result is not a tensor")
    return results
