"""Walks the nodes of an ONNX graph, a branch or a body, and hands each to its converter."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from ..ir import ChannelScaling
from . import control_flow
from .batches import for_one_item
from .builder import GraphBuilder, Site, View, three_axes
from .channelwise import Chain
from .limits import MAX_TENSOR_ELEMENTS, MAX_WEIGHTS, Unsupported, check_size
from .refusal import obstacles
from .runtime import NodeRunner, fold, type_of
from .source_node import Converter, SourceNode, SourceValue, converter_for
from .topology import (
    CONTROL_FLOW,
    SHAPE_READERS,
    consumers,
    opset_of,
    reads,
    subgraphs,
)

#: What numpy raises on the shapes and attributes of a malformed node.
_MALFORMED = (ValueError, LookupError, TypeError, ArithmeticError, AttributeError, MemoryError)
#: A node answers to the names of this many source nodes before it that became no node themselves.
_MAX_PENDING = 32
_INT64, _GREATEST_WEIGHT = onnx.TensorProto.INT64, 127
_INTEGERS = {
    onnx.TensorProto.BOOL,
    *(getattr(onnx.TensorProto, f"{u}INT{bits}") for u in ("", "U") for bits in (8, 16, 32, 64)),
}


class Walker:
    """The values of one ONNX graph, of a branch or of a body, as far as its nodes were visited."""

    def __init__(
        self,
        builder: GraphBuilder,
        graph: onnx.GraphProto,
        outputs: Sequence[str],
        opsets: Mapping[str, int],
        batch: int = 1,
    ) -> None:
        self.builder, self.opsets, self.batch = builder, dict(opsets), batch
        self.readers, self.outputs = consumers(graph), dict.fromkeys(outputs)
        self.constants = {tensor.name: tensor for tensor in graph.initializer}
        #: A name is missing here where a refused node left even its shape unknown.
        self.values: dict[str, SourceValue] = {}
        #: The ONNX type of each value that varies, and is no float.
        self.types: dict[str, int] = {}
        #: Why each of some nodes cannot be compiled, by its name.
        self.refused: dict[str, str] = {}
        #: A Loop folds the same nodes in every step, so their sessions are kept.
        self.runners: dict[bytes, NodeRunner] | None = None

    def walk(self, nodes: Sequence[onnx.NodeProto]) -> None:
        unread = Counter(name for node in nodes for name in reads(node))
        for node in nodes:
            self.visit(node)
            for name in reads(node):
                unread[name] -= 1
                if not unread[name] and name not in self.outputs:
                    self.values.pop(name, None)

    def within(
        self,
        graph: onnx.GraphProto,
        nodes: Sequence[onnx.NodeProto],
        given: Mapping[str, SourceValue],
        wanted: Sequence[str],
        builder: GraphBuilder | None = None,
    ) -> list[SourceValue]:
        """The `wanted` values, by these nodes of a branch or a body, from the `given` ones."""
        inner = Walker(builder or self.builder, graph, wanted, self.opsets, self.batch)
        self.runners = inner.runners = {} if self.runners is None else self.runners
        inner.values, site = dict(given), self.builder.site
        inner.types = {name: kind for name, kind in self.types.items() if name in given}
        inner.refused = obstacles(
            graph, {n for n, x in given.items() if isinstance(x, View | Chain)}
        )
        inner.walk(nodes)
        self.builder.site = site
        for node in (node for node in nodes if node.name in inner.refused):
            raise Unsupported(
                f"inside it, {node.op_type} {node.name!r}: {inner.refused[node.name]}"
            )
        return list(map(inner.require, wanted))

    def require(self, name: str) -> SourceValue:
        if (value := self.lookup(name)) is None:
            raise Unsupported(f"nothing writes the tensor {name!r}")
        return value

    def lookup(self, name: str) -> SourceValue | None:
        if name not in self.values and name in self.constants:
            self.values[name] = numpy_helper.to_array(self.constants[name])
        return self.values.get(name)

    def visit(self, node: onnx.NodeProto) -> None:
        if any(self.lookup(name) is None for name in reads(node)):
            return
        inputs = [self.lookup(name) for name in node.input]
        inputs = for_one_item(node.op_type, inputs, self.batch) if self.batch > 1 else inputs
        shapes = {} if any(subgraphs(node)) else self.infer(node, inputs)
        constant = all(value is None or isinstance(value, np.ndarray) for value in inputs)
        try:
            for shape in shapes.values():
                check_size(shape, MAX_WEIGHTS if constant else MAX_TENSOR_ELEMENTS)
            if node.name not in self.refused:
                self.builder.site = self.site(node, inputs)
                self.record(node, self.convert(node, inputs, constant))
                return
        except Unsupported as error:
            self.refused.setdefault(node.name, str(error))
        except _MALFORMED as error:
            given = ", ".join(str(list(value.shape)) for value in inputs if value is not None)
            self.refused[node.name] = f"it does not fit its inputs of shape {given} ({error})"
        for name, shape in shapes.items() if not constant else ():
            with suppress(Unsupported):  # a stand-in lets the nodes after it be checked too
                tensor = self.builder.declare(name, three_axes(shape))
                self.values[name] = View(self.builder.addresses(tensor).reshape(shape))

    def site(self, node: onnx.NodeProto, inputs: Sequence[SourceValue | None]) -> Site:
        sites = [v.site for v in inputs if isinstance(v, View | Chain) and v.site]
        earlier = dict.fromkeys(name for site in sites for name in (*site.pending, site.node))
        pending = [name for name in earlier if not self.builder.has_named(name)]
        return Site(node.name, node.output[0] or node.name, tuple(pending[-_MAX_PENDING:]))

    def convert(
        self, node: onnx.NodeProto, inputs: Sequence[SourceValue | None], constant: bool
    ) -> Sequence[SourceValue]:
        kind, converter = node.op_type, converter_for(node.op_type, node.domain)
        attributes = {attribute.name: _attribute(attribute) for attribute in node.attribute}
        opset = opset_of(node, self.opsets[""])
        types = {
            position: helper.tensor_dtype_to_np_dtype(self.types[name]).name
            for position, name in enumerate(node.input)
            if name in self.types
        }
        op = SourceNode(self.builder, kind, opset, attributes, inputs, len(node.output), types)
        if kind in CONTROL_FLOW and not node.domain:
            return control_flow.convert(self, node, op)
        if kind in SHAPE_READERS:
            shape = op.value().shape[op.attribute("start", 0) : op.attribute("end")]
            return [np.array(shape if kind == "Shape" else math.prod(shape), np.int64)]
        if kind == "CastLike" and isinstance(first := inputs[0], np.ndarray) and not constant:
            return [first.astype(types.get(1, "float32"))]
        if converter is None or (constant and not converter.moves):
            arrays = zip(node.input, inputs, strict=True)
            feed = {name: value for name, value in arrays if isinstance(value, np.ndarray)}
            runner = NodeRunner(node, self.opsets | {"": opset})
            if self.runners is not None:
                runner = self.runners.setdefault(node.SerializeToString(), runner)
            return fold(runner, feed)
        if converter.gives_integers or (converter.moves and 0 in types):
            self.types.setdefault(node.output[0], self.types.get(node.input[0], _INT64))
        if not types or converter.moves or converter.takes_integers == "indices":
            return converter(op)
        if not converter.takes_integers:
            raise Unsupported(
                "it computes with integers, in a way that is compiled only for floats"
            )
        return _on_integers(converter, op) if node.output[0] in self.types else converter(op)

    def record(self, node: onnx.NodeProto, results: Sequence[SourceValue]) -> None:
        for name in node.output[len(results) :]:
            if name in self.outputs or self.readers.get(name):
                raise Unsupported(f"its extra output {name!r} is not compiled")
        for name, value in zip(node.output, results, strict=False):
            if isinstance(value, np.ndarray):
                self.types.pop(name, None)
            else:
                value = replace(value, site=replace(self.builder.site, tensor=name))
            if isinstance(value, Chain) and self.escapes(name):
                value = value.realize(self.builder)
            self.values[name] = value

    def escapes(self, name: str) -> bool:
        """Whether something other than an elementwise function needs a value."""
        readers = [node for node in self.readers.get(name, ()) if node.op_type not in SHAPE_READERS]
        converters = [converter_for(node.op_type, node.domain) for node in readers]
        return name in self.outputs or not all(c and c.elementwise for c in converters)

    def infer(
        self, node: onnx.NodeProto, inputs: Sequence[SourceValue | None]
    ) -> dict[str, list[int]]:
        """Note the outputs' types, and return the shapes that ONNX can tell before any exists."""
        types, data = {}, {}
        for name, value in zip(node.input, inputs, strict=True):
            if isinstance(value, np.ndarray):
                types[name] = type_of(value)
                if value.size <= 64:
                    data[name] = numpy_helper.from_array(value)
            elif value is not None:
                kind = self.types.get(name, onnx.TensorProto.FLOAT)
                types[name] = helper.make_tensor_type_proto(kind, value.shape)
        types[""] = onnx.TypeProto()
        try:
            opset = self.opsets[node.domain] if node.domain else opset_of(node, self.opsets[""])
            schema = onnx.defs.get_schema(node.op_type, opset, node.domain)
            found = onnx.shape_inference.infer_node_outputs(schema, node, types, data)
        except Exception:  # it is only a guard: the converter names what is wrong
            return {}
        kinds = {name: found[name].tensor_type.elem_type for name in found}
        self.types |= {name: kind for name, kind in kinds.items() if kind in _INTEGERS}
        shapes = {
            n: t.tensor_type.shape for n, t in found.items() if t.tensor_type.HasField("shape")
        }
        return {
            name: [dim.dim_value for dim in shape.dim]
            for name, shape in shapes.items()
            if name and all(dim.HasField("dim_value") for dim in shape.dim)
        }


def _on_integers(converter: Converter, node: SourceNode) -> list[SourceValue]:
    """Arithmetic whose every tensor has the grid of whole numbers, so that it is exact."""
    builder, first = node.builder, len(node.builder.tensors)
    results: list[View] = list(map(node.as_view, converter(node)))
    operands = [x for i in node.types for x in builder.owners(node.view(i).addresses)]
    for tensor in (*operands, *builder.tensors[first:]):
        writer = builder.nodes.get(tensor.name)
        if isinstance(writer, ChannelScaling) and np.abs(writer.scale).max() > _GREATEST_WEIGHT:
            raise Unsupported(f"it multiplies integers by a constant beyond {_GREATEST_WEIGHT}")
        builder.keep_whole(tensor)
    return [*results]


def _attribute(attribute: onnx.AttributeProto) -> Any:
    value = helper.get_attribute_value(attribute)
    return value.decode(errors="replace") if isinstance(value, bytes) else value
