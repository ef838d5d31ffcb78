"""The dialect as Relax operators, and the way between a `Graph` and an `IRModule`.

A node is one call of `hptq.<op>`. Its arrays are constant arguments after its inputs, and the
rest of it and of its output tensor are attributes. `hptq.input` and `hptq.output` stand for the
ports, so at every level `main` takes and returns float32 in the source model's shapes.
"""

from __future__ import annotations

import json
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import tvm
from tvm import relax
from tvm.ir import IRModule, Op, register_op_attr

from ..errors import HptqError
from .graph import Graph, Level
from .node import Node
from .record import Array, Record, decode, encode, field_values
from .tensor import Port, Tensor

_PREFIX, _GRAPH = "hptq.", "hptq.graph"
_IN_THE_BODY = ("inputs", "outputs", "nodes", "tensors")
_NODES = [c for c in Record._classes.values() if issubclass(c, Node) and hasattr(c, "op")]
OPERATORS = [_PREFIX + op for op in ("input", "output", *(kind.op for kind in _NODES))]

# Arrays that are views of TVM tensors, by id: a pass that leaves a weight alone copies nothing.
_backing: dict[int, Any] = {}


def _infer_type(call: relax.Call, _builder: relax.BlockBuilder) -> relax.TensorType:
    return relax.TensorType([int(n) for n in call.attrs["shape"]], str(call.attrs["dtype"]))


for _name in OPERATORS:
    register_op_attr(_name, "FPurity", True)
    register_op_attr(_name, "FInferType", _infer_type)


def _constant(array: Array) -> relax.Expr:
    tensor = _backing.get(id(array))
    return relax.const(
        tvm.runtime.tensor(np.asarray(array, order="C")) if tensor is None else tensor
    )


def _view(constant: relax.Expr) -> Array:
    array = np.from_dlpack(constant.value)
    array.flags.writeable = False
    _backing[id(array)] = constant.value
    weakref.finalize(array, _backing.pop, id(array), None)
    return array


def _call(
    op: str,
    inputs: Sequence[relax.Expr],
    record: Node | Port,
    tensor: Tensor | None,
    dtype: str,
    **more: int,
) -> relax.Call:
    arguments = list(inputs)

    def store(array: Array) -> int:
        arguments.append(_constant(array))
        return len(arguments) - 1

    attributes = {
        "shape": list(map(int, record.shape if tensor is None else tensor.shape)),  # type: ignore[union-attr]
        "dtype": dtype,
        "record": json.dumps(encode(record, store)),
        "tensor": json.dumps(encode(tensor, store)),
        **more,
    }
    return relax.Call(Op.get(_PREFIX + op), arguments, attrs=attributes)


def read_call(call: relax.Call) -> tuple[Any, Any]:
    """The node or port that a call stands for, and the tensor it writes (None for an output)."""
    arguments, attributes = call.args, call.attrs
    load: Callable[[int], Array] = lambda number: _view(arguments[number])  # noqa: E731
    record, tensor = (decode(json.loads(attributes[key]), load) for key in ("record", "tensor"))
    return record, tensor


def to_module(graph: Graph) -> IRModule:
    integer = graph.level == Level.INTEGER
    builder, values = relax.BlockBuilder(), dict[str, relax.Expr]()

    def emit(op: str, inputs: Sequence[relax.Expr], record: Node | Port, name: str) -> None:
        dtype = graph[name].grid.dtype if integer else "float32"
        values[name] = builder.emit(_call(op, inputs, record, graph[name], dtype))

    def emit_output(port: Port) -> relax.Expr:
        exponent = int(graph[port.tensor].grid.exponent) if integer else 0
        call = _call("output", [values[port.tensor]], port, None, "float32", exponent=exponent)
        return builder.emit(call)

    parameters = [relax.Var(p.name, relax.TensorType(p.shape, "float32")) for p in graph.inputs]
    facts = {key: value for key, value in field_values(graph).items() if key not in _IN_THE_BODY}
    with builder.function("main", parameters, attrs={_GRAPH: json.dumps(encode(facts, len))}):
        with builder.dataflow():
            for port, parameter in zip(graph.inputs, parameters, strict=True):
                emit("input", [parameter], port, port.tensor)
            for node in graph.nodes:
                emit(node.op, [values[name] for name in node.inputs], node, node.output)
            results = [emit_output(port) for port in graph.outputs]
            result = builder.emit_output(results[0] if len(results) == 1 else relax.Tuple(results))
        builder.emit_func_output(result)
    return builder.get()


def in_dialect(module: IRModule) -> bool:
    return "main" in module and _GRAPH in (module["main"].attrs or {})


def from_module(module: IRModule) -> Graph:
    if not in_dialect(module):
        raise HptqError("The module's `main` is not in the hptq dialect. Run `import-relax` first.")
    function = module["main"]
    inputs, outputs, nodes, tensors = list[Any](), list[Port](), list[Any](), {}
    for block in function.body.blocks:
        for binding in block.bindings:
            call = binding.value
            if not isinstance(call, relax.Call):
                continue
            if getattr(call.op, "name", "") not in OPERATORS:
                raise HptqError(f"A module in the hptq dialect cannot hold a call of {call.op}.")
            record, tensor = read_call(call)
            if tensor is None:
                outputs.append(record)
                continue
            tensors[tensor.name] = tensor
            (inputs if isinstance(record, Port) else nodes).append(record)
    facts: Mapping[str, Any] = decode(json.loads(function.attrs[_GRAPH]), np.empty)
    return Graph(
        inputs=tuple(inputs), outputs=tuple(outputs), nodes=tuple(nodes), tensors=tensors, **facts
    )
