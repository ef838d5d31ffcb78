"""Rewrites a prepared ONNX model that has quantized operators as its twin."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from ...ir import Array, Codes
from ...names import Names
from ..limits import Unsupported
from ..refusal import refused
from ..runtime import NodeRunner, fold
from ..topology import SHAPE_READERS, consumers, given_names, imported_opsets, subgraphs
from .twin import Twin, graphs_in, keeps_codes

#: It adds the float nodes for a quantized one.
Rule = Callable[["Rewriter", onnx.NodeProto], None]

#: Their result is the same for codes and for real values.
_INDIFFERENT = (*SHAPE_READERS, "ArgMax", "ArgMin")
_CODE_TYPES = ("int8", "uint8", "int16", "uint16", "int4", "uint4")


class Rewriter:
    """Goes through the nodes in order. Rules find its constants and add their nodes here."""

    def __init__(self, model: onnx.ModelProto, rules: dict[str, Rule]) -> None:
        """It changes the model in place."""
        self.twin, self._rules, self._opsets = Twin(model), rules, imported_opsets(model)
        graphs = list(graphs_in(model.graph))
        self._stored = {tensor.name: tensor for graph in graphs for tensor in graph.initializer}
        self._writers = {name: n for graph in graphs for n in graph.node for name in n.output}
        self._names = Names(taken=set(self._writers).union(*map(given_names, graphs)))
        self._values: dict[str, Array | None] = {}
        self._added: dict[str, onnx.NodeProto] = {}
        self._outputs = {value.name for graph in graphs for value in graph.output}
        self.opset = self._opsets[""]
        self.readers = {name: x for graph in graphs for name, x in consumers(graph).items()}
        #: The tensors of real values that count as codes with the scale 1 and the zero point 0.
        self.unscaled: set[str] = set()
        #: The outputs of later nodes whose work a rule has done already.
        self.absorbed: set[str] = set()
        self._graph, self._node = model.graph, onnx.NodeProto()

    def rewrite(self, graph: onnx.GraphProto) -> None:
        nodes = [onnx.NodeProto.FromString(node.SerializeToString()) for node in graph.node]
        graph.ClearField("node")
        for node in nodes:
            for inner in subgraphs(node):
                self.rewrite(inner)
            self._graph, self._node, count = graph, node, len(graph.node)
            try:
                self._visit(node)
            except (Unsupported, ValueError, LookupError, TypeError) as error:
                known = isinstance(error, Unsupported)
                del graph.node[count:]
                graph.node.append(
                    refused(node, str(error) if known else f"it is damaged ({error})")
                )
            self._added |= {name: new for new in graph.node[count:] for name in new.output}

    def _visit(self, node: onnx.NodeProto) -> None:
        rule, codes = self._rules.get(node.op_type), self.twin.codes
        if node.output[0] in self.absorbed:
            return
        if rule and all(self.value(name) is not None for name in node.input if name):
            for name, value in zip(node.output, self._folded(node), strict=False):
                self.store(name, np.asarray(value))
        elif rule:
            rule(self, node)
        elif codes.keys().isdisjoint(node.input) or node.op_type in _INDIFFERENT:
            self._graph.node.append(node)
        elif not self._keep_codes(node):
            node.input[:] = [self.as_numbers(name) for name in node.input]
            self._graph.node.append(node)

    def _keep_codes(self, node: onnx.NodeProto) -> bool:
        """Let a node that only picks or moves codes do so with real values."""
        codes = self.twin.codes.get(node.input[0])
        if codes and node.op_type == "Cast" and type_name(node.attribute[-1].i) == codes.dtype:
            node = helper.make_node("Identity", node.input, node.output, node.name)
        if not (
            codes and keeps_codes(node) and {*map(self.twin.codes.get, _data_of(node))} == {codes}
        ):
            return False
        if node.op_type == "Pad":
            fill = self.value(operand(node, 2)) if operand(node, 2) else np.zeros(())
            if fill is None:
                return False
            node.input[:] = [*node.input[:2], self.constant(codes.decode(fill)), *node.input[3:]]
        self._graph.node.append(node)
        outputs = node.output[: None if node.op_type == "Split" else 1]
        self.twin.codes |= dict.fromkeys(outputs, codes)
        return True

    def as_numbers(self, name: str) -> str:
        """For a node that computes with the codes themselves: those, as floats."""
        if codes := self.twin.codes.get(name):
            return self.affine(name, 1 / codes.scale, codes.zero_point)
        value = self.value(name)
        return name if value is None or value.dtype.itemsize > 2 else self.constant(value)

    def value(self, name: str) -> Array | None:
        """A tensor's value, if it is a constant."""
        waiting = [name]
        while waiting:
            own, node = waiting[-1], self._writers.get(waiting[-1])
            if own in self._stored and own not in self._values:
                self._values[own] = numpy_helper.to_array(self._stored[own])
            elif node is None or any(subgraphs(node)):
                self._values.setdefault(own, None)
            elif own not in self._values:
                missing = [x for x in node.input if x and x not in self._values]
                if missing and all(self._values.get(x, own) is not None for x in node.input):
                    waiting.append(missing[0])
                    continue
                for output, value in zip(node.output, self._folded(node), strict=False):
                    self._values.setdefault(output, value)
            waiting.pop()
        return self._values.get(name)

    def _folded(self, node: onnx.NodeProto) -> Sequence[Array | None]:
        feed = {name: x for name in node.input if (x := self._values.get(name)) is not None}
        if not feed.keys() >= set(filter(None, node.input)):
            return [None] * len(node.output)
        return fold(NodeRunner(node, self._opsets), feed)

    def parameter(self, node: onnx.NodeProto, position: int, default: Any = None) -> Any:
        if not (name := operand(node, position)):
            return default
        if (value := self.value(name)) is None:
            raise Unsupported(f"its input {name!r} must be a constant")
        return value

    def codes_at(self, node: onnx.NodeProto, position: int, dtype: str = "uint8") -> Codes:
        """From the scale at this position and the zero point behind it."""
        scale, zero = self.parameter(node, position), self.parameter(node, position + 1)
        dtype = dtype if zero is None else zero.dtype.name
        if dtype not in _CODE_TYPES:
            raise Unsupported(f"its codes are {dtype}, and only integers up to 16 bits are read")
        zero = np.zeros(1) if zero is None else zero.astype(np.int64)
        if np.ptp(scale) or np.ptp(zero):
            raise Unsupported("it gives an activation several scales; quantize those by tensor")
        if not 0 < scale.flat[0] < np.inf:
            raise Unsupported(f"its scale is {scale.flat[0]}, which is no positive number")
        return Codes(dtype=dtype, scale=float(scale.flat[0]), zero_point=int(zero.flat[0]))

    def real(self, node: onnx.NodeProto, position: int) -> str:
        """The real values of an operand that its scale and its zero point follow."""
        name = node.input[position]
        if name in self.unscaled:
            return name
        if self.value(name) is not None:
            return self.constant(self.weights(node, position, position + 1, position + 2, -1))
        own = self.twin.codes.get(name)
        said = self.codes_at(node, position + 1, own.dtype if own else "uint8")
        writer = self._added.get(name)
        if (
            writer
            and writer.op_type == "Gather"
            and (table := self.value(writer.input[0])) is not None
        ):
            # An embedding is rounded anew, which its zero point would cost most of its bits.
            attributes = {attribute.name: attribute for attribute in writer.attribute}
            return self.add(
                "Gather", self.constant(said.decode(table)), writer.input[1], **attributes
            )
        if own is None:
            name = self.add("Cast", name, to=TensorProto.FLOAT)
            return self.affine(name, said.scale, -said.zero_point * said.scale)
        shift = (own.zero_point - said.zero_point) * said.scale
        return self.affine(name, said.scale / own.scale, shift)

    def weights(self, node: onnx.NodeProto, codes: int, scale: int, zero: int, axis: int) -> Array:
        """Real values, from the inputs at these positions. Vectors go along the axis."""
        values = self.parameter(node, codes).astype(np.float32)

        def spread(position: int, default: int) -> Array:
            given = np.asarray(self.parameter(node, position, default), np.float32)
            later = values.ndim - 1 - axis % max(values.ndim, 1)
            return given.reshape(-1, *[1] * later) if given.ndim == 1 and values.ndim else given

        return (values - spread(zero, 0)) * spread(scale, 1)

    def round(self, value: str, output: str, codes: Codes) -> None:
        self.add("Identity", value, output=output)
        if not self._holds_only(value, codes):
            self.twin.roundings.add(output)
        self.twin.codes[output] = codes

    def _holds_only(self, name: str, codes: Codes) -> bool:
        """Whether a tensor is copied from others that have these codes, and so needs no clamp."""
        waiting = [name]
        while waiting:
            node = self._added.get(name := waiting.pop())
            if own := self.twin.codes.get(name) or self.twin.rounded_inputs.get(name):
                if own != codes:
                    return False
            elif node and keeps_codes(node) and node.op_type != "Pad":
                waiting += _data_of(node)
            else:
                return False
        return True

    def affine(self, name: str, factor: float, addend: float) -> str:
        name = name if factor == 1 else self.add("Mul", name, self.constant(factor))
        return self.add("Add", name, self.constant(addend)) if addend else name

    def constant(self, value: Array | float) -> str:
        name = self._names.claim(f"{self._node.output[0]}/constant")
        self.store(name, np.asarray(value, np.float32))
        return name

    def store(self, name: str, value: Array) -> None:
        self._graph.initializer.append(numpy_helper.from_array(value, name))
        self._values[name] = value

    def add(self, kind: str, *inputs: str, output: str = "", **attributes: Any) -> str:
        output = output or self._names.claim(f"{self._node.output[0]}/{kind}")
        self.add_several(kind, inputs, [output], **attributes)
        return output

    def add_several(
        self, kind: str, inputs: Sequence[str], outputs: Sequence[str], **attributes: Any
    ) -> None:
        """A node with the name of the one at hand, which `prepare` makes distinct."""
        self._graph.node.append(helper.make_node(kind, inputs, outputs, self._node.name))
        self._graph.node[-1].attribute.extend(
            x if isinstance(x, onnx.AttributeProto) else helper.make_attribute(key, x)
            for key, x in attributes.items()
        )

    def sole_reader(self, name: str, kind: str) -> onnx.NodeProto | None:
        readers = [] if name in self._outputs else self.readers.get(name, [])
        return readers[0] if [node.op_type for node in readers] == [kind] else None

    def leaves(self, name: str) -> Iterator[tuple[onnx.NodeProto, int]]:
        """What computes with a tensor or with a copy of it, and at which of its inputs."""
        waiting = [name]
        while waiting:
            for node in self.readers.get(own := waiting.pop(), ()):
                if keeps_codes(node) and node.input[0] == own and node.op_type != "Concat":
                    waiting += node.output
                elif node.op_type not in SHAPE_READERS:
                    yield node, [*node.input, own].index(own)


def _data_of(node: onnx.NodeProto) -> list[str]:
    """The inputs whose elements a node that `keeps_codes` gives."""
    return (
        [node.input[n] for n in (0, 2)]
        if "Scatter" in node.op_type
        else list(node.input[: None if node.op_type == "Concat" else 1])
    )


def operand(node: onnx.NodeProto, position: int) -> str:
    return node.input[position] if 0 <= position < len(node.input) else ""


def type_name(kind: int) -> str:
    return helper.tensor_dtype_to_np_dtype(kind).name
