"""Walks an ONNX graph, and hands each node to its converter."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from ..errors import HptqError
from ..ir import ChannelScaling, Graph, Port, verify
from ..names import Names
from .batches import for_one_item
from .builder import GraphBuilder, Site, View, three_axes
from .canonical import gathered, regroup
from .channelwise import Chain
from .inputs import absorb_first_moves, storage_axes
from .limits import MAX_TENSOR_ELEMENTS, MAX_WEIGHTS, Unsupported, check_size
from .refusal import NodesRefused, obstacles
from .runtime import fold, type_of
from .source_node import Converter, SourceNode, SourceValue, converter_for
from .topology import SHAPE_READERS, consumers, imported_opsets, opset_of, reads

#: What numpy raises on the shapes and attributes of a malformed node.
_MALFORMED = (ValueError, LookupError, TypeError, ArithmeticError, AttributeError, MemoryError)
#: A node answers to the names of this many source nodes before it that became no node themselves.
_MAX_PENDING = 32
_INT64, _GREATEST_WEIGHT = onnx.TensorProto.INT64, 127
_INTEGERS = {
    onnx.TensorProto.BOOL,
    *(getattr(onnx.TensorProto, f"{u}INT{bits}") for u in ("", "U") for bits in (8, 16, 32, 64)),
}


def import_graph(
    model: onnx.ModelProto, shapes: Mapping[str, tuple[int, ...]], source: str, batch: int = 1
) -> Graph:
    """The float graph of a model that `prepare` has cleaned. `source` names it in messages.

    `batch` is the fixed batch that the model has, if `shapes` cut that to 1.
    """
    with np.errstate(all="ignore"):
        graph = _Importer(model, source, batch).run(shapes)
    graph = absorb_first_moves(gathered(regroup(graph)))
    verify(graph)
    return graph


class _Importer:
    def __init__(self, model: onnx.ModelProto, source: str, batch: int) -> None:
        self.model, self.source, self.batch, graph = model, source, batch, model.graph
        self.opsets = imported_opsets(model)
        self.readers = consumers(graph)
        self.outputs = dict.fromkeys(value.name for value in graph.output)
        node_names = Names(node.name for node in graph.node)
        self.builder = GraphBuilder(node_names, Names([*self.readers, *self.outputs]))
        self.constants = {tensor.name: tensor for tensor in graph.initializer}
        #: A name is missing here where a refused node left even its shape unknown.
        self.values: dict[str, SourceValue] = {}
        #: The ONNX type of each value that varies, and is no float.
        self.types: dict[str, int] = {}
        self.refused = obstacles(graph)

    def run(self, shapes: Mapping[str, tuple[int, ...]]) -> Graph:
        graph = self.model.graph
        inputs = tuple(self.input(value, shapes[value.name]) for value in graph.input)
        unread = Counter({name: len(nodes) for name, nodes in self.readers.items()})
        for node in graph.node:
            self.visit(node)
            for name in reads(node):
                unread[name] -= 1
                if not unread[name] and name not in self.outputs:
                    self.values.pop(name, None)
        return self.builder.graph(inputs, self.output_ports())

    def input(self, value: onnx.ValueInfoProto, shape: tuple[int, ...]) -> Port:
        axes = storage_axes(self.readers, value.name, len(shape))
        try:
            port, self.values[value.name] = self.builder.input(value.name, shape, axes)
        except Unsupported as error:
            advice = "Give it a smaller shape that is not empty."
            raise HptqError(f"{self.source}: input {value.name!r}: {error}. {advice}") from None
        if value.type.tensor_type.elem_type != onnx.TensorProto.FLOAT:
            self.types[value.name] = value.type.tensor_type.elem_type
            self.builder.integers.add(port.tensor)
        return port

    def lookup(self, name: str) -> SourceValue | None:
        if name not in self.values and name in self.constants:
            self.values[name] = numpy_helper.to_array(self.constants[name])
        return self.values.get(name)

    def visit(self, node: onnx.NodeProto) -> None:
        inputs = [self.lookup(name) for name in node.input]
        if any(name and value is None for name, value in zip(node.input, inputs, strict=True)):
            return
        inputs = for_one_item(node.op_type, inputs, self.batch) if self.batch > 1 else inputs
        shapes = self.infer(node, inputs)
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
        if kind in SHAPE_READERS:
            shape = op.value().shape[op.attribute("start", 0) : op.attribute("end")]
            return [np.array(shape if kind == "Shape" else math.prod(shape), np.int64)]
        if kind == "CastLike" and isinstance(first := inputs[0], np.ndarray) and not constant:
            return [first.astype(types.get(1, "float32"))]
        if converter is None or (constant and not converter.moves):
            arrays = zip(node.input, inputs, strict=True)
            feed = {name: value for name, value in arrays if isinstance(value, np.ndarray)}
            return fold(node, feed, self.opsets | {"": opset})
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

    def output_ports(self) -> tuple[Port, ...]:
        if self.refused:
            raise NodesRefused(self.refused)
        ports: list[Port] = []
        for name in self.outputs:
            self.builder.site, value = Site(name, name), self.lookup(name)
            assert isinstance(value, View | np.ndarray)
            try:
                view = value if isinstance(value, View) else View(self.builder.constant(value))
                ports.append(self.builder.output(name, view, ports))
            except Unsupported as error:
                advice = "Leave it out with --outputs."
                raise HptqError(f"{self.source}: output {name!r}: {error}. {advice}") from None
        return tuple(ports)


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
