"""The way between a `Graph` and a Relax `IRModule`.

A node is one call of its operator. The call's arguments are the node's inputs, then its arrays as
constants, and those edges are the only record of the wiring. The node's other fields are the
call's attributes, beside two more: `out_tensors` describes what it writes, and `array_fields`
says which field each constant belongs to.

`hptq.input` and `hptq.output` stand for the ports, so at every level `main` takes and returns
float32 in the source model's shapes.
"""

from __future__ import annotations

import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import tvm
from tvm import relax
from tvm.ir import DictAttrs, GenericConst, IRModule, Op, register_op_attr

from ..errors import HptqError
from .graph import Graph, Level
from .node import Node, operator
from .record import OPERATOR, Array, from_plain, to_plain
from .tensor import Port, Tensor
from .verifier import verify

INPUT, OUTPUT, _GRAPH = "hptq.input", "hptq.output", "hptq.graph"
_WIRING = (OPERATOR, "inputs", "output", "more_outputs")

#: The Relax constant behind each array that is a view of one, by the array's id. So a pass that
#: leaves a weight alone copies nothing.
_constants: dict[int, Any] = {}


@cache
def register(name: str) -> Op:
    """The Relax operator of this name."""

    def legalize(builder: relax.BlockBuilder, call: relax.Call) -> relax.Expr:
        return import_module("hptq_tvm.legalization").legalize(builder, call)

    register_op_attr(name, "FPurity", True)
    register_op_attr(name, "FInferType", lambda call, _builder: _type_of(call.attrs))
    register_op_attr(name, "FLegalize", legalize)
    return Op.get(name)


def _type_of(attributes: Any) -> Any:
    tensors = attributes["out_tensors"]
    types = [relax.TensorType(list(tensor["shape"]), str(tensor["dtype"])) for tensor in tensors]
    return relax.TupleType(types) if types[1:] else types[0]


def _view(constant: Any) -> Array:
    array = np.from_dlpack(constant.value)
    array.flags.writeable = False
    _constants[id(array)] = constant
    weakref.finalize(array, _constants.pop, id(array), None)
    return array


def _split(data: Any, arrays: dict[str, Array], path: str = "") -> Any:
    """Plain data less its arrays, which go into `arrays` by path, as views of Relax constants."""
    if isinstance(data, np.ndarray):
        if id(data) not in _constants:
            data = _view(relax.const(tvm.runtime.tensor(np.asarray(data, order="C"))))
        arrays[path[1:]] = data
        return None
    if isinstance(data, dict):
        return {key: _split(item, arrays, f"{path}.{key}") for key, item in data.items()}
    if isinstance(data, list):
        return [_split(item, arrays, f"{path}.{key}") for key, item in enumerate(data)]
    return data


def _join(data: Any, arrays: Mapping[str, Array], path: str = "") -> Any:
    """Undo `_split`, on Python's containers or on TVM's."""
    if data is None:
        return arrays.get(path[1:])
    if isinstance(data, str | int | float | tvm.ir.Expr):
        return str(data) if isinstance(data, str) else getattr(data, "value", data)
    if hasattr(data, "items"):
        return {str(key): _join(item, arrays, f"{path}.{key}") for key, item in data.items()}
    return [_join(item, arrays, f"{path}.{key}") for key, item in enumerate(data)]


def _records(kind: Any, data: dict[str, Any], reads: Sequence[str]) -> tuple[Any, list[Tensor]]:
    """The node or port that has these attributes and inputs, and the tensors that it writes."""
    del data["array_fields"]
    results = [{k: v for k, v in t.items() if k != "dtype"} for t in data.pop("out_tensors")]
    if kind is Port and "exponent" in data:
        del data["exponent"]
        return from_plain({**data, "tensor": reads[0]}, Port), []
    tensors = [from_plain(result, Tensor) for result in results]
    first, *more = (tensor.name for tensor in tensors)
    wiring = {"inputs": list(reads), "output": first, "more_outputs": more}
    return from_plain(data | ({"tensor": first} if kind is Port else wiring), kind), tensors


def inputs_of(call: relax.Call) -> list[Any]:
    """A call's arguments, less the constants that are its arrays."""
    return list(call.args)[: len(call.args) - len(call.attrs["array_fields"])]


def read_records(call: relax.Call, reads: Sequence[str] | None = None) -> tuple[Any, list[Tensor]]:
    """`reads` names the input tensors. By default they have the names of their variables."""
    inputs, op = inputs_of(call), str(call.op.name)
    constants = map(_view, list(call.args)[len(inputs) :])
    arrays = dict(zip(map(str, call.attrs["array_fields"]), constants, strict=True))
    names = [str(getattr(x, "name", "")) for x in inputs] if reads is None else reads
    return _records(
        Port if op in (INPUT, OUTPUT) else operator(op), _join(call.attrs, arrays), names
    )


@dataclass(frozen=True)
class _Call:
    """A node or a port in Relax, with the records that reading it back would give."""

    record: Any
    tensors: list[Tensor]
    operands: list[relax.Var]
    types: list[dict[str, Any]]
    bindings: list[relax.VarBinding]

    @property
    def results(self) -> list[relax.Var]:
        return [binding.var for binding in self.bindings[-len(self.types) :]]


@dataclass(frozen=True)
class _Translation:
    function: Any = None
    graph: Any = None
    #: By the name of the first tensor that each writes.
    calls: dict[str, _Call] = field(default_factory=dict)


#: A Relax function never changes. So the next pass, which is usually given the function that was
#: made last, need not read it, and its result can share the calls that it has left alone.
_latest = _Translation()


def _write(graph: Graph, op: str, record: Any, operands: list[Any], old: _Call | None) -> _Call:
    names = record.outputs if isinstance(record, Node) else [record.tensor]
    tensors, integer = [graph[name] for name in names], graph.level == Level.INTEGER
    types = [
        {"name": t.name, "shape": t.shape, "dtype": t.grid.dtype if integer else "float32"}
        for t in tensors
    ]
    same_types = old is not None and old.types == types
    if old and same_types:
        before = [old.record, *old.tensors, *old.operands]
        if list(map(id, [record, *tensors, *operands])) == list(map(id, before)):
            return old
    data = {key: item for key, item in to_plain(record).items() if key not in _WIRING}
    if isinstance(record, Port):
        del data["tensor"]
    if op == OUTPUT:
        data["exponent"] = int(tensors[0].grid.exponent) if integer else 0
        tensors, types = [], [{"name": record.name, "shape": record.shape, "dtype": "float32"}]
    data["out_tensors"] = to_plain(types)
    for described, tensor in zip(data["out_tensors"], tensors, strict=False):
        described |= to_plain(tensor)
    arrays: dict[str, Array] = {}
    attributes = _split(data, arrays) | {"array_fields": list(arrays)}
    kind = _type_of(attributes)
    arguments = [*operands, *(_constants[id(array)] for array in arrays.values())]
    call = relax.Call(register(op), arguments, attributes, ret_ty=kind)
    if old and same_types:  # Its readers stay as they are if it keeps its variables.
        bindings = [relax.VarBinding(old.bindings[0].var, call), *old.bindings[1:]]
    else:
        whole = (relax.Var if op == OUTPUT else relax.DataflowVar)(types[0]["name"], kind)
        bindings = [relax.VarBinding(whole, call)]
        for number, part in enumerate(kind.fields if types[1:] else ()):
            variable = relax.DataflowVar(types[number]["name"], part)
            bindings.append(relax.VarBinding(variable, relax.TupleGetItem(whole, number)))
    reads = record.inputs if isinstance(record, Node) else names
    record, tensors = _records(type(record), _join(attributes, arrays), reads)
    return _Call(record, tensors, operands, types, bindings)


def to_module(graph: Graph) -> IRModule:
    global _latest
    known, calls, variables = _latest.calls, dict[str, _Call](), dict[str, relax.Var]()
    parameters = [relax.Var(p.name, relax.TensorType(p.shape, "float32")) for p in graph.inputs]
    for port, parameter in zip(graph.inputs, parameters, strict=True):
        call = calls[port.tensor] = _write(graph, INPUT, port, [parameter], known.get(port.tensor))
        variables[port.tensor] = call.bindings[0].var
    for node in graph.nodes:
        operands = [variables[name] for name in node.inputs]
        call = _write(graph, node.full_name, node, operands, known.get(node.output))
        calls[node.output] = call
        variables.update(zip(node.outputs, call.results, strict=True))
    ends = [_write(graph, OUTPUT, port, [variables[port.tensor]], None) for port in graph.outputs]
    results = [end.bindings[0].var for end in ends]
    block = relax.DataflowBlock([b for call in (*calls.values(), *ends) for b in call.bindings])
    body = relax.SeqExpr([block], results[0] if len(results) == 1 else relax.Tuple(results))
    body = relax.BlockBuilder().normalize(body)
    facts = to_plain(replace(graph, inputs=(), outputs=(), nodes=(), tensors={}))
    attributes = DictAttrs({"global_symbol": "main", _GRAPH: facts})
    function = relax.Function(parameters, body, body.ty, attrs=attributes)
    records = [(call.record, call.tensors) for call in (*calls.values(), *ends)]
    _latest = _Translation(function, _graph_of(facts, records), calls)
    return IRModule({"main": function})


def _graph_of(facts: Any, calls: Sequence[tuple[Any, list[Tensor]]]) -> Graph:
    return replace(
        from_plain(facts, Graph),
        inputs=tuple(record for record, tensors in calls if isinstance(record, Port) and tensors),
        outputs=tuple(record for record, tensors in calls if not tensors),
        nodes=tuple(record for record, _ in calls if isinstance(record, Node)),
        tensors={tensor.name: tensor for _, tensors in calls for tensor in tensors},
    )


def in_dialect(module: IRModule) -> bool:
    return "main" in module and _GRAPH in (module["main"].attrs or {})


def from_module(module: IRModule) -> Graph:
    if not in_dialect(module):
        raise HptqError("The module's `main` is not in the hptq dialect. Run `import-relax` first.")
    latest = _latest
    if module["main"].same_as(latest.function):
        return latest.graph
    graph = _Reader(module["main"]).graph()
    verify(graph)
    return graph


class _Reader:
    """Follows the edges of a function that any Relax pass may have rewritten."""

    def __init__(self, function: relax.Function) -> None:
        self._function = function
        #: What each variable holds: a tensor's name, a parameter's number, a port, or a list.
        self._values: dict[relax.Var, Any] = {x: n for n, x in enumerate(function.params)}
        self._inputs: list[list[tuple[Port, list[Tensor]]]] = [[] for _ in function.params]
        self._nodes: list[tuple[Node, list[Tensor]]] = []
        self._names: set[str] = set()

    def graph(self) -> Graph:
        result = self._value(self._function.body)
        outputs = result if isinstance(result, list) else [result]
        if not all(isinstance(port, Port) for port in outputs):
            raise _refusal(f"returns something other than results of {OUTPUT}")
        if any(len(ports) != 1 for ports in self._inputs):
            raise _refusal(f"has a parameter that is not read by exactly one {INPUT}")
        calls = [*(ports[0] for ports in self._inputs), *self._nodes, *((p, []) for p in outputs)]
        return _graph_of(_join(self._function.attrs[_GRAPH], {}), calls)

    def _value(self, expression: Any) -> Any:
        if isinstance(expression, relax.SeqExpr):
            for binding in (binding for block in expression.blocks for binding in block.bindings):
                self._values[binding.var] = self._value(binding.value)
            return self._value(expression.body)
        if isinstance(expression, relax.Var) and expression in self._values:
            return self._values[expression]
        if isinstance(expression, relax.Tuple):
            return [self._value(item) for item in expression.fields]
        if isinstance(expression, relax.TupleGetItem):
            return self._value(expression.tuple_value)[expression.index]
        if not isinstance(expression, relax.Call):
            raise _refusal(f"holds a {type(expression).__name__} where a tensor of its own must be")
        if not isinstance(expression.attrs, DictAttrs) or "out_tensors" not in expression.attrs:
            raise _refusal(f"holds a call of {getattr(expression.op, 'name', 'a function')}")
        return self._call(expression, str(expression.op.name))

    def _call(self, call: relax.Call, op: str) -> Any:
        reads = [self._value(x) for x in inputs_of(call)]
        wanted, constants = int if op == INPUT else str, list(call.args)[len(reads) :]
        fits = all(isinstance(x, wanted) for x in reads) and (
            len(reads) == 1 or op not in (INPUT, OUTPUT)
        )
        if not fits or not all(isinstance(constant, GenericConst) for constant in constants):
            raise _refusal(f"gives {op} arguments that are not its tensors and then its constants")
        try:
            record, tensors = read_records(call, reads)
        except (LookupError, TypeError, ValueError) as error:
            raise _refusal(f"gives {op} attributes that do not fit it ({error})") from None
        tensors = [replace(tensor, name=self._claim(tensor.name)) for tensor in tensors]
        names = [tensor.name for tensor in tensors]
        if op == INPUT:
            self._inputs[reads[0]].append((replace(record, tensor=names[0]), tensors))
        elif op != OUTPUT:
            node = replace(record, output=names[0], more_outputs=tuple(names[1:]))
            self._nodes.append((node, tensors))
        return names if names[1:] else names[0] if names else record

    def _claim(self, name: str) -> str:
        """A pass that copies a call copies the name of its tensor too."""
        while name in self._names:
            name += "'"
        self._names.add(name)
        return name


def _refusal(problem: str) -> HptqError:
    return HptqError(
        f"The module's `main` {problem}, which the hptq dialect cannot say. Run the Relax pass that"
        " did this before `import-relax`."
    )
