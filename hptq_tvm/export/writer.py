"""Collects the nodes and constants of an ONNX graph."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..ir import Array, Graph, Quantizer, Shape
from ..names import Names

BASE_OPSET = 13  # the first with a scale for each channel


class OnnxWriter:
    """Values are known by name. Activations are float, of shape (1, channels, rows, columns)."""

    def __init__(self, graph: Graph) -> None:
        #: The integer graph that is being exported.
        self.graph = graph
        #: For each node, the arguments of `onnx.helper.make_node`.
        self.nodes: list[tuple[tuple[Any, ...], dict[str, Any]]] = []
        self.constants: dict[str, Array] = {}
        self.opset = BASE_OPSET
        #: What new names begin with: the source model's name for the layer at hand.
        self.scope = ""
        taken = [name for state in graph.source_states for name in (state.input, state.output)]
        self._names = Names(
            taken=(*taken, *(p.name for p in graph.inputs + graph.outputs)), mark="_"
        )

    def inner(self, body: Graph) -> "OnnxWriter":
        """A writer for a body, whose names differ from all that this one gives."""
        writer = OnnxWriter(body)
        writer.scope, writer._names = self.scope, self._names
        return writer

    def to_proto(self, name: str, inputs: Any, outputs: Any) -> Any:
        """All that was written, as an `onnx.GraphProto` with these declarations."""
        from onnx import helper, numpy_helper

        nodes = [helper.make_node(*given, **attributes) for given, attributes in self.nodes]
        constants = [numpy_helper.from_array(array, key) for key, array in self.constants.items()]
        return helper.make_graph(nodes, name, inputs, outputs, constants)

    def claim(self, word: str) -> str:
        return self._names.claim(f"{self.scope}/{word}")

    def require_opset(self, version: int) -> None:
        self.opset = max(self.opset, version)

    def constant(self, value: Any, dtype: Any = np.float32) -> str:
        name = self.claim("constant")
        self.constants[name] = np.asarray(value, dtype)
        return name

    def integers(self, values: Any) -> str:
        return self.constant(values, np.int64)

    def by_channel(self, values: Array | float) -> str:
        """A constant with one value a channel, or a scalar if they are all the same."""
        flat = np.ravel(values)
        return self.constant(flat[0] if is_uniform(flat) else flat.reshape(-1, 1, 1))

    def op(self, kind: str, *inputs: str, output: str = "", **attributes: Any) -> str:
        name = self.claim(kind)
        self.nodes.append(((kind, inputs, [output or name], name), attributes))
        return output or name

    def several(self, kind: str, inputs: Sequence[str], count: int, **attributes: Any) -> list[str]:
        """`op`, for a node with `count` outputs."""
        names = [self.claim(kind) for _ in range(count)]
        self.nodes.append(((kind, inputs, names, names[0]), attributes))
        return names

    def times(self, x: str, factors: Array | float) -> str:
        return x if np.all(factors == 1) else self.op("Mul", x, self.by_channel(factors))

    def plus(self, x: str, terms: Array | float) -> str:
        return x if np.all(terms == 0) else self.op("Add", x, self.by_channel(terms))

    def flat(self, x: str, *shape: int) -> str:
        """A tensor's elements in the order in which hptq stores them, in this shape."""
        return self.op("Reshape", self.op("Transpose", x, perm=[0, 2, 3, 1]), self.integers(shape))

    def unflat(self, x: str, shape: Shape) -> str:
        """Undo `flat`, for a tensor of this shape."""
        stored = self.op("Reshape", x, self.integers([1, *shape]))
        return self.op("Transpose", stored, perm=[0, 3, 1, 2])

    def padded(self, x: str, pads: tuple[int, int, int, int], fill: Array) -> str:
        top, left, bottom, right = pads
        widths = self.integers([0, 0, top, left, 0, 0, bottom, right])
        if is_uniform(fill):
            return self.op("Pad", x, widths, self.by_channel(fill))
        return self.plus(self.op("Pad", self.plus(x, -fill), widths), fill)

    def rounded(self, x: str, grid: Quantizer, away_from_zero: bool = False) -> str:
        """A QuantizeLinear and DequantizeLinear pair. Halves go to even, or `away_from_zero`."""
        if grid.bits > 8:
            self.require_opset(21)
        scale, zero = self.constant(grid.step), self.constant(0, grid.dtype)
        # To divide by the float just below a power of two adds one ulp to every magnitude.
        below = np.nextafter(np.float32(grid.step), np.float32(0))
        codes = self.op(
            "QuantizeLinear", x, self.constant(below) if away_from_zero else scale, zero
        )
        return self.op("DequantizeLinear", codes, scale, zero)

    def dequantized(self, codes: Array, scales: Array | float) -> str:
        """Integer constants, with one scale or one for each index of the first axis."""
        zeros = self.constant(np.zeros(np.shape(scales)), codes.dtype)
        stored = self.constant(codes, codes.dtype)
        return self.op("DequantizeLinear", stored, self.constant(scales), zeros, axis=0)


def is_uniform(values: Array) -> bool:
    return bool(np.all(values == values.flat[0]))
