"""Runs the user's own ONNX model, so that a fault in preparing or importing it shows.

onnxruntime takes the model whole where it can. Otherwise each node runs alone, in the opset that
the file gives it. Nothing here may use the prepared model.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from ..ir import Array
from .equal_forms import Run, needs_own_padding, with_own_padding
from .limits import IR_VERSION, OLDEST_OPSET
from .runtime import NodeRunner, plain_session
from .topology import (
    all_opsets,
    given_names,
    imported_opsets,
    needed_nodes,
    opset_of,
    pin_opset,
    reads,
)

#: Their rounding is far above what the check of the import allows, so they run as float32.
_HALVES = (TensorProto.FLOAT16, TensorProto.BFLOAT16)
_OTHER_FLOATS = (*_HALVES, TensorProto.DOUBLE)


class Witness:
    """The part of a model that leads to `outputs`."""

    def __init__(self, model: onnx.ModelProto, outputs: Sequence[str], source: str) -> None:
        graph, self._opsets = model.graph, all_opsets(model)
        self._opsets[""] = max(self._opsets.get("", 0), OLDEST_OPSET)
        self._model, self._outputs, self._source = model, list(outputs), source
        self._nodes = needed_nodes(list(_expanded(model)), given_names(graph), outputs, source)
        used = {*outputs, *(name for node in self._nodes for name in reads(node))}
        self._dense = [tensor for tensor in graph.initializer if tensor.name in used]
        self._sparse = [tensor for tensor in graph.sparse_initializer if tensor.values.name in used]
        used -= {tensor.name for tensor in (*self._dense, *(t.values for t in self._sparse))}
        self._types = {v.name: v.type.tensor_type.elem_type for v in graph.input if v.name in used}
        stored = (*self._dense, *(tensor.values for tensor in self._sparse))
        self._kinds = {*self._types.values(), *(tensor.data_type for tensor in stored)}
        self._kinds.update(kind for node in self._nodes for kind in _types_in(node))
        self._runners: list[NodeRunner] = []

    @property
    def name(self) -> str:
        """What computes the outputs. Only a run shows in full what onnxruntime refuses."""
        if self._whole is not None:
            return "onnxruntime"
        precision = " in float32" if self._kinds.intersection(_OTHER_FLOATS) else ""
        kinds = sorted({runner.node.op_type for runner in self._runners if runner.by_reference})
        others = f", with ONNX's reference evaluator for {', '.join(kinds)}" if kinds else ""
        return f"onnxruntime (node by node{precision}{others})"

    def run(self, sample: Mapping[str, Array]) -> dict[str, Array]:
        """A fraction in an integer input is not cut off: that input then counts as real numbers."""
        feed, typed = {}, True
        for name, kind in self._types.items():
            values = np.asarray(sample[name], order="C")
            dtype = helper.tensor_dtype_to_np_dtype(TensorProto.FLOAT if kind in _HALVES else kind)
            with np.errstate(invalid="ignore"):
                feed[name] = values.astype(dtype, copy=False)
            if dtype.kind != "f" and not np.array_equal(feed[name], values):
                feed[name], typed = values.astype(np.float32), False
        results = None
        if typed and self._whole is not None:
            with suppress(Exception):  # onnxruntime's errors share no narrower class
                results = self._whole.run(None, feed)
        if results is None:
            results = self._by_nodes(feed)
            self._whole = None if typed else self._whole
        return dict(zip(self._outputs, map(self._as_numbers, results), strict=True))

    def _as_numbers(self, result: Any) -> Array:
        """ZipMap's rows as one array, and the names of classes as their numbers."""
        if isinstance(result, list):
            order = self._listed("classlabels_strings", "classlabels_int64s")
            return np.array([[row[key] for key in order] for row in result], np.float32)
        if result.dtype.kind not in "OU":
            return _single(result)
        return np.vectorize(self._listed("classlabels_strings").index)(result)

    def _listed(self, *attributes: str) -> list[Any]:
        """The model's classes, in one of these attributes or else in a constant of text."""
        given = (
            a for node in self._model.graph.node for a in node.attribute if a.name in attributes
        )
        texts = (t.string_data for t in self._dense if t.string_data)
        classes = next(chain((a.strings or a.ints for a in given), texts))
        return [name.decode() if isinstance(name, bytes) else name for name in classes]

    @cached_property
    def _whole(self) -> Any:
        """A session for the whole model, or None."""
        opset, graph = self._opsets[""], self._model.graph
        if self._kinds.intersection(_HALVES) or not _calls_are_plain(self._model):
            return None
        if any(needs_own_padding(node) or opset_of(node, opset) != opset for node in self._nodes):
            return None
        # ONNX infers a wrong size after some pools with ceil_mode, and onnxruntime would then
        # reject the nodes that follow. With symbolic lengths it goes by the real ones.
        inputs = [
            helper.make_tensor_value_info(
                v.name, self._types[v.name], [None] * len(v.type.tensor_type.shape.dim)
            )
            for v in graph.input
            if v.name in self._types
        ]
        try:
            nodes = needed_nodes(graph.node, given_names(graph), self._outputs, self._source)
            model = self._model_of(nodes, inputs, self._outputs)
            model.graph.initializer.extend(self._dense)
            model.graph.sparse_initializer.extend(self._sparse)
            model.functions.extend(self._model.functions)
            for node in model.graph.node:
                node.ClearField("name")  # ONNX lets two nodes share one, and onnxruntime does not.
            return plain_session(model)
        except Exception:  # onnxruntime's errors share no narrower class
            return None

    def _model_of(
        self,
        nodes: Sequence[onnx.NodeProto],
        inputs: Sequence[onnx.ValueInfoProto],
        outputs: Sequence[str],
    ) -> onnx.ModelProto:
        results = [helper.make_empty_tensor_value_info(name) for name in outputs]
        graph = helper.make_graph(nodes, "witness", inputs, results)
        imports = [helper.make_opsetid(*entry) for entry in self._opsets.items()]
        return helper.make_model(graph, opset_imports=imports, ir_version=IR_VERSION)

    def _by_nodes(self, feed: Mapping[str, Array]) -> list[Array]:
        constants, steps = self._plan
        values = constants | {name: _single(array) for name, array in feed.items()}
        unread = Counter([*self._outputs, *(name for node, _ in steps for name in reads(node))])
        for node, run in steps:
            _step(node, run, values)
            unread.subtract(names := reads(node))
            for name in names:
                if not unread[name]:
                    values.pop(name, None)
        return [values[name] for name in self._outputs]

    @cached_property
    def _plan(self) -> tuple[dict[str, Array], list[tuple[onnx.NodeProto, Run]]]:
        """The constants, and the nodes that are left to run for each sample."""
        constants = {t.name: _single(numpy_helper.to_array(t)) for t in self._dense}
        constants |= {tensor.values.name: _filled_in(tensor) for tensor in self._sparse}
        steps = []
        for node in map(_in_float32, self._nodes):
            if node.op_type == "Constant" and node.attribute[0].HasField("sparse_tensor"):
                constants[node.output[0]] = _filled_in(node.attribute[0].sparse_tensor)
                continue
            run = self._runner(node, node)
            if needs_own_padding(node):
                run = with_own_padding(node, lambda plain, like=node: self._runner(plain, like))  # type: ignore[misc]
            if all(name in constants for name in reads(node)):
                _step(node, run, constants)
            else:
                steps.append((node, run))
        return constants, steps

    def _runner(self, node: onnx.NodeProto, like: onnx.NodeProto) -> Run:
        opsets = self._opsets | {"": opset_of(like, self._opsets[""])}
        self._runners.append(NodeRunner(node, opsets))
        return self._runners[-1]


def _step(node: onnx.NodeProto, run: Run, values: dict[str, Array]) -> None:
    with np.errstate(all="ignore"):
        results = run({name: values[name] for name in reads(node)})
    values.update(zip(filter(None, node.output), map(_single, results), strict=False))


def _calls_are_plain(model: onnx.ModelProto) -> bool:
    """onnxruntime 1.22 mixes up overloads, and aborts on a call that leaves out an argument."""
    sizes = {(f.domain, f.name, f.overload): (len(f.input), len(f.output)) for f in model.functions}
    return all(
        size == (len(node.input), len(node.output))
        and all((*node.input, *node.output))
        and not node.overload
        for owner in (model.graph, *model.functions)
        for node in owner.node
        if (size := sizes.get((node.domain, node.op_type, node.overload)))
    )


def _expanded(model: onnx.ModelProto) -> Iterator[onnx.NodeProto]:
    """The nodes that run, in no order. It is written apart from `inline`, which it checks."""
    functions = {(f.domain, f.name, f.overload): f for f in model.functions}
    pending, calls = list(model.graph.node)[::-1], 0
    while pending:
        node = pending.pop()
        if function := functions.get((node.domain, node.op_type, node.overload)):
            calls += 1
            pending += _body(function, node, f"\0{calls}/")  # No name in a file starts like this.
        else:
            yield node


def _body(
    function: onnx.FunctionProto, call: onnx.NodeProto, prefix: str
) -> Iterator[onnx.NodeProto]:
    outer = dict.fromkeys(["", *function.input], "") | dict(
        zip(function.input, call.input, strict=False)
    )
    defaults, given = (
        {a.name: a for a in own} for own in (function.attribute_proto, call.attribute)
    )

    def renamed(names: Iterable[str]) -> list[str]:
        return [outer.get(name, prefix + name) for name in names]

    for inner in function.node:
        node = helper.make_node(inner.op_type, renamed(inner.input), renamed(inner.output))
        node.domain, node.overload = inner.domain, inner.overload
        for attribute in inner.attribute:
            key = attribute.ref_attr_name
            if value := (given.get(key, defaults.get(key)) if key else attribute):
                node.attribute.append(value)
                node.attribute[-1].name = attribute.name
        if opset := imported_opsets(function).get(""):
            pin_opset(node, opset)
        yield node
    for result, name in zip(renamed(function.output), call.output, strict=False):
        yield helper.make_node("Identity", [result], [name])


def _types_in(node: onnx.NodeProto) -> Iterator[int]:
    for attribute in node.attribute:
        yield attribute.t.data_type or attribute.sparse_tensor.values.data_type
        if attribute.name in ("to", "dtype"):
            yield attribute.i


def _in_float32(node: onnx.NodeProto) -> onnx.NodeProto:
    result = onnx.NodeProto()
    result.CopyFrom(node)
    for attribute in result.attribute:
        if attribute.name in ("to", "dtype") and attribute.i in _OTHER_FLOATS:
            attribute.i = TensorProto.FLOAT
        elif attribute.t.data_type in _OTHER_FLOATS:
            attribute.t.CopyFrom(
                numpy_helper.from_array(_single(numpy_helper.to_array(attribute.t)))
            )
    return result


def _single(array: Array) -> Array:
    """A float of any width as float32."""
    if isinstance(array, list) or array.dtype.name not in ("float16", "bfloat16", "float64"):
        return array
    with np.errstate(over="ignore"):
        return array.astype(np.float32)


def _filled_in(sparse: onnx.SparseTensorProto) -> Array:
    values = _single(numpy_helper.to_array(sparse.values))
    dense = np.zeros(tuple(sparse.dims), values.dtype)
    if values.size:
        places = numpy_helper.to_array(sparse.indices)
        dense[np.unravel_index(places, dense.shape) if places.ndim == 1 else tuple(places.T)] = (
            values
        )
    return dense
