"""Operators that run subgraphs, and resource variables."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hptq_tvm.frontend import Unsupported

from .constants import real_type
from .flatbuffer import Damaged, FileTensor, Subgraph
from .scope import Call, GraphWriter, Rule, Value, declared

_SCALAR = np.zeros(0, np.int64)


def _inlined(option: str, call: Call) -> list[Value]:
    return call.scope.walk(call.scope.model.subgraph(call.option(option)), call.operands())


def _if(call: Call) -> list[str]:
    branches = {}
    for side in ("Then", "Else"):
        graph, inner = (
            call.scope.model.subgraph(call.option(f"{side}SubgraphIndex")),
            call.scope.inner(),
        )
        results = zip(
            inner.walk(graph, call.operands()[1:]), map(real_type, graph.outputs), strict=True
        )
        branches[f"{side.lower()}_branch"] = inner.graph([], list(results))
    names = call.scope.fresh("If", len(call.operator.outputs))
    call.scope.several("If", [call[0]], names, **branches)
    return names


def _appended(body: Subgraph, number: int) -> tuple[FileTensor, FileTensor] | None:
    """If a carried tensor only takes one new row a step: the row, and a vector that starts with its
    index. That is how the converter writes the list of a layer's outputs."""
    carried = body.inputs[number]
    readers = [operator for operator in body.operators if carried in operator.inputs]
    writers = {tensor: operator for operator in body.operators for tensor in operator.outputs}
    last = writers.get(body.outputs[number])
    if (
        not last
        or len(last.inputs) != 3
        or (row := last.inputs[1]) is None
        or carried in body.outputs
    ):
        return None
    if row.shape != (1, *carried.shape[1:]) or any(
        last.outputs[0] in x.inputs for x in body.operators
    ):
        return None
    if last.kind == "DYNAMIC_UPDATE_SLICE" and readers == [last]:
        return (row, index) if (index := last.inputs[2]) else None
    ends = [writers.get(part) for part in last.inputs[::2] if part]
    is_concat = last.kind == "CONCATENATION" and not last.options.get("Axis")
    if is_concat and set(readers) == set(ends) and all(x.kind == "SLICE" for x in readers):
        return (row, size) if ends[0] and (size := ends[0].inputs[2]) else None
    return None


def _condition(scope: GraphWriter, test: Subgraph, values: Sequence[Value]) -> str:
    return scope.add("Reshape", scope.walk(test, values)[0], _SCALAR)


def _while(call: Call) -> list[Value]:
    """What never changes stays outside the Loop, and what only gathers rows is its scan output."""
    scope, first = call.scope, call.operands()
    test, body = (scope.model.subgraph(call.option(f"{x}SubgraphIndex")) for x in ("Cond", "Body"))
    if not len(first) == len(body.inputs) == len(body.outputs):
        raise Damaged("a loop's body does not take and give what the loop carries")
    tested = {tensor for operator in test.operators for tensor in operator.inputs}
    lists = {
        n: x
        for n in range(len(first))
        if test.inputs[n] not in tested and (x := _appended(body, n))
    }
    carried = [n for n, x in enumerate(body.inputs) if x is not body.outputs[n] and n not in lists]
    inner, before, after = scope.inner(), list(first), list(first)
    for number, name in zip(carried, inner.fresh("carried", len(carried)), strict=True):
        before[number] = name
    wanted = [*(body.outputs[n] for n in carried), *(x for pair in lists.values() for x in pair)]
    results = inner.walk(replace(body, outputs=wanted), before)
    for number, result in zip(carried, results, strict=False):
        after[number] = result
    inputs = [
        declared(name, kind, [])
        for name, kind in zip(inner.fresh("step", 2), ("int64", "bool"), strict=True)
    ]
    inputs += [declared(str(before[n]), real_type(body.inputs[n])) for n in carried]
    typed = [
        (_condition(inner, test, after), "bool"),
        *zip(results, map(real_type, wanted), strict=True),
    ]
    operands = [None, _condition(scope, test, first), *(first[n] for n in carried)]
    scope.several(
        "Loop", operands, names := scope.fresh("Loop", len(wanted)), body=inner.graph(inputs, typed)
    )
    finals, stacks = dict(zip(carried, names, strict=False)), names[len(carried) :]
    for number, rows, places in zip(lists, stacks[::2], stacks[1::2], strict=True):
        places, rows = scope.add("Slice", places, [0], [1], [1]), scope.add("Squeeze", rows, [1])
        finals[number] = scope.add("ScatterND", first[number], places, rows)
    return [finals.get(number, value) for number, value in enumerate(first)]


def _initialize(call: Call) -> list[Value]:
    model = call.scope.model
    model.is_initializing = True
    call.scope.walk(replace(model.subgraph(call.option("InitSubgraphIndex")), outputs=()), [])
    model.is_initializing = False
    return []


def _handle(call: Call) -> list[Value]:
    parts = (call.option(part, b"") or b"" for part in ("Container", "SharedName"))
    call.scope.model.handles[call.operator.outputs[0]] = b"/".join(filter(None, parts)).decode(
        errors="replace"
    )
    return []


def _variable(call: Call) -> str:
    if (name := call.scope.model.handles.get(call.tensor())) is None:
        raise Unsupported("its variable comes from outside its subgraph")
    return name


def _assign(call: Call) -> list[Value]:
    call.scope.write_variable(_variable(call), call[1])
    return []


RULES: dict[str, Rule] = {
    "ASSIGN_VARIABLE": _assign,
    "CALL_ONCE": _initialize,
    "IF": _if,
    "READ_VARIABLE": lambda call: call.scope.read_variable(
        _variable(call), call.operator.outputs[0]
    ),
    "STABLEHLO_COMPOSITE": partial(_inlined, "DecompositionSubgraphIndex"),
    "VAR_HANDLE": _handle,
    "WHILE": _while,
}
