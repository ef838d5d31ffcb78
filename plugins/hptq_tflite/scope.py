"""The ONNX graph under construction, and what a rule sees of one operator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from hptq_tvm.frontend import Unsupported
from hptq_tvm.ir import Array

from .constants import is_quantized, real_type, real_values
from .flatbuffer import Damaged, File, FileTensor, Operator, Subgraph
from .variables import Key, Variables

#: A tensor of the ONNX graph by its name, or a constant. Either holds real values.
Value = str | Array
#: It adds an operator's nodes, and returns its result, or a list of them.
Rule = Callable[["Call"], Any]

_CODE_TYPES = ("int8", "uint8", "int16")
_NO_LAYERS = ("Transpose", "Reshape", "Cast", "Shape", "Identity", "DequantizeLinear")
#: By their numbers in the schema's ActivationFunctionType.
_ACTIVATIONS: dict[int, tuple[Any, ...]] = {
    1: ("Relu",), 2: ("Clip", -1.0, 1.0), 3: ("Clip", 0.0, 6.0), 4: ("Tanh",),
}  # fmt: skip


@dataclass
class Model:
    """What all the graphs of a translation share."""

    file: File
    #: It adds the nodes of a subgraph to a scope, given its inputs, and returns its outputs.
    walk: Callable[[GraphWriter, Subgraph, Sequence[Value]], list[Value]]
    constants: list[onnx.TensorProto] = field(default_factory=list)
    #: How often each name has been asked for.
    names: dict[str, int] = field(default_factory=dict)
    #: Whether some operator has float inputs and quantized weights, and so rounds as it runs.
    is_hybrid: bool = False
    variables: Variables = field(default_factory=Variables)
    #: The name of the variable that each tensor of the type resource stands for.
    handles: dict[FileTensor, str] = field(default_factory=dict)
    #: Whether the operators at hand run only once, before the first step.
    is_initializing: bool = False

    def claim(self, wish: str) -> str:
        name = wish
        while name in self.names:
            self.names[wish] += 1
            name = f"{wish}.{self.names[wish]}"
        self.names[name] = 0
        return name

    def subgraph(self, number: int) -> Subgraph:
        if not 0 < number < len(self.file.subgraphs):
            raise Damaged(f"an operator calls subgraph {number}, which it does not have")
        return self.file.subgraphs[number]


class GraphWriter:
    """The nodes of one ONNX graph. `label` names those that are added next."""

    def __init__(self, model: Model, label: str = "", is_main: bool = True) -> None:
        self.model, self.label, self._is_main = model, label, is_main
        self.nodes: list[onnx.NodeProto] = []

    def at(self, label: str) -> GraphWriter:
        self.label = label
        return self

    def inner(self) -> GraphWriter:
        """For a body or a branch."""
        return GraphWriter(self.model, self.label, is_main=False)

    def walk(self, graph: Subgraph, inputs: Sequence[Value]) -> list[Value]:
        return self.model.walk(self, graph, inputs)

    def read_variable(self, key: Key, like: FileTensor, shape: tuple[int, ...] = ()) -> Value:
        return self._variables().read(self, key, like, shape or like.shape)

    def write_variable(self, key: Key, value: Value) -> None:
        variables = self._variables()
        (variables.initialize if self.model.is_initializing else variables.write)(key, value)

    def _variables(self) -> Variables:
        if not self._is_main:
            raise Unsupported("it keeps state inside a loop or a branch")
        return self.model.variables

    def name_of(self, value: Any) -> str:
        """Python's floats become float32, and its integers int64. None is an input left out."""
        if value is None or isinstance(value, str):
            return value or ""
        array = np.asarray(value)
        array = array.astype(np.float32) if array.dtype == np.float64 else array
        name = self.model.claim(f"{self.label}/constant")
        self.model.constants.append(numpy_helper.from_array(array, name))
        return name

    def several(self, kind: str, inputs: Sequence[Any], outputs: Sequence[str], **own: Any) -> None:
        # The node that becomes a layer gets the label itself, by which users know it.
        name = f"{self.label}/{kind}" if kind in _NO_LAYERS else self.label
        given = list(map(self.name_of, inputs[:-1] if inputs[-1] is None else inputs))
        self.nodes.append(helper.make_node(kind, given, outputs, name, **own))

    def fresh(self, kind: str, count: int = 1) -> list[str]:
        return [self.model.claim(f"{self.label}/{kind}") for _ in range(count)]

    def add(self, kind: str, *inputs: Any, **attributes: Any) -> str:
        self.several(kind, inputs, names := self.fresh(kind), **attributes)
        return names[0]

    def transposed(self, x: Value, *order: int) -> Value:
        return self.add("Transpose", x, perm=order) if isinstance(x, str) else x.transpose(order)

    def vector(self, x: Value) -> Value:
        return self.add("Reshape", x, [-1]) if isinstance(x, str) else x.ravel()

    def cast(self, x: Value, kind: Any) -> str:
        return self.add("Cast", x, to=helper.np_dtype_to_tensor_dtype(np.dtype(kind)))

    def activated(self, x: str, function: int) -> str:
        if function and function not in _ACTIVATIONS:
            raise Unsupported(f"its fused activation, number {function}, is not compiled")
        kind, *bounds = _ACTIVATIONS.get(function, ("",))
        return self.add(kind, x, *bounds) if kind else x

    def rounded(self, x: Value, tensor: FileTensor, name: str = "") -> str:
        """The real values of `x` as that tensor holds it. `name` is for any codes that it has."""
        name = name or self.fresh("rounded")[0]
        if not is_quantized(tensor):
            self.several("Identity", [x], [name])
            return name
        self.several("QuantizeLinear", [x, *_scale_and_zero(tensor)], [name])
        return self.dequantized(name, tensor)

    def dequantized(self, name: str, tensor: FileTensor) -> str:
        if not is_quantized(tensor):
            return name
        return self.add("DequantizeLinear", name, *_scale_and_zero(tensor))

    def graph(
        self, inputs: Sequence[onnx.ValueInfoProto], results: Sequence[tuple[Value, Any]]
    ) -> onnx.GraphProto:
        """A body or a branch, whose results are each given with their type."""
        outputs = [declared(self.add("Identity", x), kind) for x, kind in results]
        return helper.make_graph(self.nodes, self.label, inputs, outputs)


def declared(
    name: str, kind: Any, shape: Sequence[int | None] | None = None
) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(
        name, helper.np_dtype_to_tensor_dtype(np.dtype(kind)), shape
    )


def _scale_and_zero(tensor: FileTensor) -> tuple[Array, Array]:
    if tensor.dtype not in _CODE_TYPES or tensor.scale.size > 1 or tensor.has_details:
        raise Unsupported(
            f"its tensor {tensor.name!r} is {tensor.dtype} with {tensor.scale.size} scales, and an"
            " activation takes one scale, and 8 or 16 bits"
        )
    limits, zero_point = np.iinfo(tensor.dtype), int(tensor.zero_point[0])
    if not limits.min <= zero_point <= limits.max:
        raise Damaged(f"tensor {tensor.name!r} is {tensor.dtype}, with the zero point {zero_point}")
    return np.array(tensor.scale[0], np.float32), np.array(zero_point, tensor.dtype)


class Call:
    """One operator, with the values of the tensors before it."""

    def __init__(
        self, scope: GraphWriter, operator: Operator, values: dict[FileTensor, Value]
    ) -> None:
        self.scope, self.operator, self._values, self.add = scope, operator, values, scope.add

    def has(self, position: int) -> bool:
        return position < len(self.operator.inputs) and self.operator.inputs[position] is not None

    def tensor(self, position: int = 0) -> FileTensor:
        if not self.has(position) or (tensor := self.operator.inputs[position]) is None:
            raise Unsupported(f"its input {position} is missing")
        return tensor

    def rank(self, position: int = 0) -> int:
        return len(self.tensor(position).shape)

    def __getitem__(self, position: int) -> Value:
        return value_of(self.tensor(position), self._values)

    def operands(self) -> list[Value]:
        return [self[position] for position in range(len(self.operator.inputs))]

    def constant(self, position: int) -> Array:
        if isinstance(value := self[position], str):
            raise Unsupported(f"its input {position} must be a constant")
        return value

    def weights(self, position: int, read: int = 0) -> Value:
        """Those that multiply the input at `read`."""
        tensor, value = self.tensor(position), self[position]
        if is_quantized(tensor) and not is_quantized(self.tensor(read)):
            self.scope.model.is_hybrid = True
            if tensor.dtype == "uint8" and tensor.data is not None:
                # The first such files called their weights uint8, and runtimes read them as int8.
                return real_values(replace(tensor, dtype="int8"))
        return value

    def option(self, name: str, default: Any = 0) -> Any:
        return self.operator.options.get(name, default)

    def activated(self, x: str) -> str:
        return self.scope.activated(x, self.option("FusedActivationFunction"))

    @property
    def result_type(self) -> np.dtype:
        return real_type(self.operator.outputs[0])


def value_of(tensor: FileTensor, values: dict[FileTensor, Value]) -> Value:
    if tensor not in values:
        if tensor.data is None and 0 not in tensor.shape:
            raise Damaged(f"tensor {tensor.name!r} is read before anything writes it")
        values[tensor] = real_values(tensor)
    return values[tensor]
