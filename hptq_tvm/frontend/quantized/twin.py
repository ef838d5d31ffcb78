"""The float form of a quantized ONNX model, and which of its clamps to keep."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import onnx
from onnx import helper, numpy_helper

from ...ir import Codes
from ..source_node import converter_for
from ..topology import consumers, imported_opsets, subgraphs, variables

#: For a tensor's name, the least and the greatest value. Either may be infinite.
Bounds = Mapping[str, tuple[float, float]]

#: Each of their results is one of their first input's values.
_PICKING = ("MaxPool", "GlobalMaxPool", "ReduceMax", "ReduceMin", "Resize", "Upsample")
_PRODUCTS = ("Conv", "ConvTranspose", "Gemm", "MatMul")
_RENAMING = ("Identity", "Transpose", "Reshape", "Flatten", "Squeeze", "Unsqueeze")


def keeps_codes(node: onnx.NodeProto) -> bool:
    """Whether it does to codes just what it does to the values that they stand for."""
    converter = converter_for(node.op_type, node.domain)
    return bool(converter and (converter.moves or node.op_type in _PICKING))


def graphs_in(graph: onnx.GraphProto) -> Iterator[onnx.GraphProto]:
    yield graph
    for node in graph.node:
        for inner in subgraphs(node):
            yield from graphs_in(inner)


@dataclass
class Twin:
    """Tensors keep their names and hold real values. Each rounding has become an Identity."""

    proto: onnx.ModelProto
    #: The tensors that the file holds as codes.
    codes: dict[str, Codes] = field(default_factory=dict)
    #: The outputs of the Identity nodes at which the file may also clamp.
    roundings: set[str] = field(default_factory=set)
    #: The float inputs that the file rounds before it does anything else with them.
    rounded_inputs: dict[str, Codes] = field(default_factory=dict)
    #: The float tensors that the file rounds as it runs, to a range that it finds then.
    dynamic: set[str] = field(default_factory=set)

    def clamped(self, bounds: Bounds | None = None) -> onnx.ModelProto:
        """A rounding that `bounds` does not name keeps both ends of its range."""
        model = onnx.ModelProto()
        model.CopyFrom(self.proto)
        as_attributes = imported_opsets(model)[""] < 11
        for graph in graphs_in(model.graph):
            for node in (node for node in graph.node if node.output[0] in self.roundings):
                name = node.output[0]
                ends = (bounds or {}).get(name, self.codes[name].span)
                for side, end in zip(("min", "max"), ends, strict=True):
                    if math.isinf(end):
                        continue
                    node.op_type = "Clip"
                    if as_attributes:
                        node.attribute.append(helper.make_attribute(side, float(end)))
                        continue
                    node.input.extend([""] * (side == "max" and len(node.input) == 1))
                    node.input.append(f"{name}/{side}.clamp")
                    value = np.array(end, np.float32)
                    graph.initializer.append(numpy_helper.from_array(value, node.input[-1]))
        return model

    def stated(self) -> dict[str, Codes]:
        """The codes of every tensor that holds the same elements as one that the file rounds."""
        found = self.codes | self.rounded_inputs
        for graph in graphs_in(self.proto.graph):
            readers, renamings = consumers(graph), [n for n in graph.node if n.op_type in _RENAMING]
            for node in reversed(renamings):
                if node.output[0] in found and len(readers[node.input[0]]) == 1:
                    found.setdefault(node.input[0], found[node.output[0]])
            for node in (node for node in renamings if node.input[0] in found):
                found.setdefault(node.output[0], found[node.input[0]])
        return found

    def float_products(self) -> list[str]:
        """The names of the layers with weights that read a tensor whose range the file lacks."""
        graph, ranged = self.proto.graph, {*self.codes, *self.rounded_inputs}
        varying, found = variables(graph), []
        for node in graph.node:
            is_ranged = ranged.issuperset(varying.intersection(node.input))
            if is_ranged and keeps_codes(node):
                ranged.update(node.output)
            elif node.op_type in _PRODUCTS and not is_ranged:
                found.append(node.name)
        return found
