"""The way between a `Graph` and a Relax `IRModule`.

A node is one call of its operator. The call's arguments are the node's inputs, then its arrays as
constants, and those edges are the only record of the wiring. The node's other fields are the
call's attributes, beside two more: `out_tensors` describes what it writes, and `array_fields`
says which field each constant belongs to.

`hptq.input` and `hptq.output` stand for the ports, so at every level `main` takes and returns
float32 in the source model's shapes.
"""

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

from .. import plugins
from ..errors import HptqError
from ..names import Names
from .graph import Graph, Level
from .node import Node, operator
from .record import OPERATOR, Array, Record, field_values, from_plain, to_plain
from .tensor import Port, Tensor
from .verifier import verify

INPUT, OUTPUT, _GRAPH = "hptq.input", "hptq.output", "hptq.graph"
_WIRING = (OPERATOR, "inputs", "output", "more_outputs")
_SCALARS = {bool, int, float, str}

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


def operators() -> list[str]:
    """The names of the Relax operators of all loaded plugins, which this registers."""
    return [str(register(name).name) for name in (INPUT, OUTPUT, *plugins.offers("hptq_operators"))]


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


def _split(value: Any, arrays: dict[str, Array], path: str = "") -> tuple[Any, Any]:
    """A value as plain data, and as reading that back would give it.

    Its arrays become views of Relax constants. They go into `arrays` by path, and leave a None.
    """
    if isinstance(value, np.ndarray):
        if id(value) not in _constants:
            value = _view(relax.const(tvm.runtime.tensor(np.asarray(value, order="C"))))
        arrays[path[1:]] = value
        return None, value
    if not isinstance(value, Record | tuple | list | dict):
        return (value.item(),) * 2 if isinstance(value, np.generic) else (value, value)
    named = field_values(value) if isinstance(value, Record) else value
    data, changes = dict[Any, Any](), dict[Any, Any]()
    for key, item in named.items() if isinstance(named, dict) else enumerate(named):
        plain = type(item) in _SCALARS
        data[key], kept = (item, item) if plain else _split(item, arrays, f"{path}.{key}")
        if kept is not item:
            changes[key] = kept
    if isinstance(value, Record):
        tag = {OPERATOR: value.full_name} if isinstance(value, Node) else {}
        return tag | data, replace(value, **changes) if changes else value  # type: ignore[type-var]
    if isinstance(value, dict):
        return data, value | changes
    items = tuple(changes.get(number, item) for number, item in enumerate(value))
    return list(data.values()), items if changes or isinstance(value, list) else value


def _join(data: Any, arrays: Mapping[str, Array], path: str = "") -> Any:
    """Undo `_split`, on Python's containers or on TVM's."""
    if data is None:
        return arrays.get(path[1:])
    if isinstance(data, str | int | float | tvm.ir.Expr):
        return str(data) if isinstance(data, str) else getattr(data, "value", data)
    if hasattr(data, "items"):
        return {str(key): _join(item, arrays, f"{path}.{key}") for key, item in data.items()}
    return [_join(item, arrays, f"{path}.{key}") for key, item in enumerate(data)]


def inputs_of(call: relax.Call) -> list[Any]:
    """A call's arguments, less the constants that are its arrays."""
    return list(call.args)[: len(call.args) - len(call.attrs["array_fields"])]


def read_call(call: relax.Call) -> tuple[Any, Any]:
    """The node or port that a call stands for, and the first tensor that it writes, if any."""
    record, tensors = read_records(call)
    return record, next(iter(tensors), None)


def read_records(call: relax.Call, reads: Sequence[str] | None = None) -> tuple[Any, list[Tensor]]:
    """The node or port that a call stands for, and the tensors that it writes.

    `reads` names the input tensors. By default they have the names of their variables.
    """
    inputs, op = inputs_of(call), str(call.op.name)
    reads = [str(getattr(x, "name", "")) for x in inputs] if reads is None else list(reads)
    constants = map(_view, list(call.args)[len(inputs) :])
    arrays = dict(zip(map(str, call.attrs["array_fields"]), constants, strict=True))
    data = _join(call.attrs, arrays)
    results = [{k: v for k, v in t.items() if k != "dtype"} for t in data.pop("out_tensors")]
    del data["array_fields"]
    if op == OUTPUT:
        del data["exponent"]
        return from_plain(data | {"tensor": reads[0]}, Port, True, op), []
    tensors = [from_plain(result, Tensor, True, "a tensor") for result in results]
    first, *more = (tensor.name for tensor in tensors)
    if op == INPUT:
        return from_plain(data | {"tensor": first}, Port, True, op), tensors
    wiring = {"inputs": reads, "output": first, "more_outputs": more}
    return from_plain(data | wiring, operator(op), True, op), tensors


@dataclass(frozen=True)
class _Call:
    """A node or a port in Relax, with the records that reading it back would give."""

    record: Any
    tensors: list[Tensor]
    operands: list[relax.Var]
    types: Sequence[tuple[str, tuple[int, ...], str]]
    bindings: list[relax.VarBinding]
    results: list[relax.Var]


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
    types = [(t.name, t.shape, t.grid.dtype if integer else "float32") for t in tensors]
    old = old if old and old.types == types else None
    before = [old.record, *old.tensors, *old.operands] if old else []
    if old and list(map(id, [record, *tensors, *operands])) == list(map(id, before)):
        return old
    arrays: dict[str, Array] = {}
    data, record = _split(record, arrays)
    wiring = _WIRING if isinstance(record, Node) else ["tensor"]
    data = {key: item for key, item in data.items() if key not in wiring}
    if op == OUTPUT:
        data["exponent"] = int(tensors[0].grid.exponent) if integer else 0
        described, tensors = [{"shape": data["shape"]}], []
        types = [(record.name, record.shape, "float32")]
    else:
        described, tensors = map(list, _split(tensors, arrays, ".out_tensors"))
    data["out_tensors"] = [t | {"dtype": kind[2]} for t, kind in zip(described, types, strict=True)]
    kind, constants = _type_of(data), (_constants[id(array)] for array in arrays.values())
    data["array_fields"] = list(arrays)
    call = relax.Call(register(op), [*operands, *constants], data, ret_ty=kind)
    if old:  # It keeps its variables, so the calls that read them can stay as they are.
        bindings = [relax.VarBinding(old.bindings[0].var, call), *old.bindings[1:]]
        return _Call(record, tensors, operands, types, bindings, old.results)
    whole = (relax.Var if op == OUTPUT else relax.DataflowVar)(types[0][0], kind)
    parts = list(map(relax.DataflowVar, names, kind.fields)) if names[1:] else []
    values = [call, *(relax.TupleGetItem(whole, number) for number in range(len(parts)))]
    bindings = list(map(relax.VarBinding, [whole, *parts], values))
    return _Call(record, tensors, operands, types, bindings, parts or [whole])


def to_module(graph: Graph) -> IRModule:
    """The graph as a Relax module."""
    global _latest
    known, calls, variables = _latest.calls, dict[str, _Call](), dict[str, relax.Var]()
    parameters = [relax.Var(p.name, relax.TensorType(p.shape, "float32")) for p in graph.inputs]
    for port, parameter in zip(graph.inputs, parameters, strict=True):
        call = calls[port.tensor] = _write(graph, INPUT, port, [parameter], known.get(port.tensor))
        variables[port.tensor] = call.results[0]
    for node in graph.nodes:
        operands = [variables[name] for name in node.inputs]
        call = _write(graph, node.full_name, node, operands, known.get(node.output))
        calls[node.output] = call
        variables.update(zip(node.outputs, call.results, strict=True))
    ends = [_write(graph, OUTPUT, port, [variables[port.tensor]], None) for port in graph.outputs]
    results = [end.results[0] for end in ends]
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
    """The graph that a module in the dialect holds, wired as the module's edges say."""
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
        self._names = Names()  # A pass that copies a call copies the name of its tensor too.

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
        count = 1 if op in (INPUT, OUTPUT) else len(reads)
        fits = len(reads) == count and all(isinstance(x, wanted) for x in reads)
        if not fits or not all(isinstance(constant, GenericConst) for constant in constants):
            raise _refusal(f"gives {op} arguments that are not its tensors and then its constants")
        try:
            record, tensors = read_records(call, reads)
        except (LookupError, TypeError, ValueError) as error:
            raise _refusal(f"gives {op} attributes that do not fit it ({error})") from None
        tensors = [replace(tensor, name=self._names.claim(tensor.name)) for tensor in tensors]
        names = [tensor.name for tensor in tensors]
        if op == INPUT:
            self._inputs[reads[0]].append((replace(record, tensor=names[0]), tensors))
        elif op != OUTPUT:
            node = replace(record, output=names[0], more_outputs=tuple(names[1:]))
            self._nodes.append((node, tensors))
        return names if names[1:] else names[0] if names else record


def _refusal(problem: str) -> HptqError:
    return HptqError(
        f"The module's `main` {problem}, which the hptq dialect cannot say. Run the Relax pass that"
        " did this before `import-relax`."
    )
