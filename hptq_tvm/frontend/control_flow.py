"""ONNX's If, Loop and Scan, where their course is known before the model runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import onnx
from onnx import numpy_helper

from ..ir import Array
from .builder import GraphBuilder, View
from .limits import Unsupported
from .scans import scanned
from .source_node import SourceNode, SourceValue, converter_for
from .topology import SHAPE_READERS, reads, subgraphs

if TYPE_CHECKING:
    from .walker import Walker

#: A Loop's counters are followed step by step, for at most this many.
MOST_STEPS = 100_000

Values = Mapping[str, SourceValue]


def convert(walker: Walker, node: onnx.NodeProto, op: SourceNode) -> list[SourceValue]:
    outer = {name: walker.require(name) for name in reads(node)}
    return {"If": _if, "Loop": _loop, "Scan": _scan}[node.op_type](walker, op, outer)


def _names(values: Sequence[onnx.ValueInfoProto]) -> list[str]:
    return [value.name for value in values]


def _if(walker: Walker, op: SourceNode, outer: Values) -> list[SourceValue]:
    if not isinstance(condition := op.value(), np.ndarray):
        raise Unsupported(
            "its condition depends on an input's values; fix that input with --constant"
        )
    branch = op.attribute("then_branch" if condition.item() else "else_branch")
    return walker.within(branch, branch.node, outer, _names(branch.output))


def _scan(walker: Walker, op: SourceNode, outer: Values) -> list[SourceValue]:
    body, count = op.attribute("body"), op.attribute("num_scan_inputs")
    if op.opset < 9:
        raise Unsupported("it is of opset 8, which had a batch; export it with a later one")
    names, wanted, carried = _names(body.input), _names(body.output), len(op.inputs) - count

    def layouts(side: str, length: int) -> list[tuple[int, int]]:
        """Each sequence's axis, and the direction along it."""
        axes, backs = (
            op.attribute(f"scan_{side}_{x}", [0] * length) for x in ("axes", "directions")
        )
        return [(axis, -1 if back else 1) for axis, back in zip(axes, backs, strict=True)]

    first, stacks = {name: op.value(n) for n, name in enumerate(names[:carried])}, {}
    for n, (axis, way) in enumerate(layouts("input", count), carried):
        x = op.view(n)
        stacks[names[n]] = View(np.moveaxis(x.addresses, axis, 0)[::way], x.site)
    steps = stacks[names[-1]].shape[0]
    stacked = _repeated(walker, op, body, body.node, first, stacks, outer, wanted, steps)
    results: list[SourceValue] = [View(x[-1, ...]) for x in stacked[:carried]]
    for n, (axis, way) in enumerate(layouts("output", len(wanted) - carried), carried):
        results.append(View(np.moveaxis(stacked[n][::way], 0, axis)))
    return results


def _repeated(
    walker: Walker,
    op: SourceNode,
    body: onnx.GraphProto,
    nodes: Sequence[onnx.NodeProto],
    first: Values,
    stacks: Mapping[str, View],
    shared: Values,
    wanted: Sequence[str],
    steps: int,
) -> list[Array]:
    """The addresses of the `wanted` values in all steps. The states' next values come first."""
    known = {name: x for name, x in shared.items() if isinstance(x, np.ndarray)}
    read = {*wanted, *(name for node in nodes for name in reads(node))}
    varying = {n: op.as_view(x) for n, x in shared.items() if n in read and n not in known}
    operands = {**{n: View(x.addresses[None], x.site) for n, x in varying.items()}, **stacks}

    def step(builder: GraphBuilder, states: list[View], given: list[View]) -> list[View]:
        values: dict[str, SourceValue] = dict(known)
        values.update(zip([*first, *operands], [*states, *given], strict=True))
        results = walker.within(body, nodes, values, wanted, builder)
        views = list(map(SourceNode(builder, "", 0, {}, [], 1).as_view, results))
        if any(a.shape != b.shape for a, b in zip(states, views, strict=False)):
            raise Unsupported("a value that it carries changes its shape from step to step")
        return views

    states = list(map(op.as_view, first.values()))
    return [x.addresses for x in scanned(op.builder, step, states, [*operands.values()], steps)]


def _loop(walker: Walker, op: SourceNode, outer: Values) -> list[SourceValue]:
    """Counters, and the slices that they pick, are followed here. The rest becomes a scan."""
    body = op.attribute("body")
    names, following = _names(body.input)[1:], _names(body.output)
    first = dict(zip(names, op.inputs[1:], strict=True))
    first[names[0]] = op.parameter(1, default=np.array(True))
    known: dict[str, Any] = {t.name: numpy_helper.to_array(t) for t in body.initializer}
    known |= {**outer, **first, body.input[0].name: np.array(0)}
    nexts = dict(zip(names, following, strict=False))
    counters = {name for name in names if isinstance(first[name], np.ndarray)}
    while True:
        ahead, is_constant = _known_ahead(body, known, set(names) - counters)
        if not (lost := {name for name in counters if not is_constant.get(nexts[name])}):
            break
        counters -= lost
    if op.inputs[1] is None:  # ONNX then ignores the condition that the body gives.
        nexts[names[0]], counters = names[0], counters | {names[0]}
    if names[0] not in counters:
        raise Unsupported("its number of steps depends on an input's values")
    states = [name for name in names if name not in counters]
    rest = [node for node in body.node if node.name not in {own.name for own in ahead}]
    listed = following[len(names) :]
    varying = [name for name in listed if not is_constant.get(name)]
    wanted = [*(nexts[name] for name in states), *varying]
    needed = {*wanted, *(name for node in rest for name in reads(node))}
    needed = (needed & {*known, *is_constant}) - set(states)
    counted = {name: nexts[name] for name in names if name in counters}
    history = _follow(
        walker, op, body, ahead, known, counted, sorted(needed | {*listed} - {*varying})
    )
    shared, stacks = {}, {}
    for name in sorted(needed):
        if all(_same(step[name], history[0][name]) for step in history):
            shared[name] = history[0][name]
        else:
            stacks[name] = _stacked(op, [step[name] for step in history])
    starts = {name: known[name] for name in states}
    results = _repeated(walker, op, body, rest, starts, stacks, shared, wanted, len(history))
    finals = {name: View(x[-1, ...]) for name, x in zip(states, results, strict=False)}
    scanned_outputs = dict(zip(varying, map(View, results[len(states) :]), strict=True))
    return [
        *(finals.get(name) or history[-1][nexts[name]] for name in names[1:]),
        *(scanned_outputs.get(name) or np.array([x[name] for x in history]) for name in listed),
    ]


def _known_ahead(
    body: onnx.GraphProto, known: Values, states: set[str]
) -> tuple[list[onnx.NodeProto], dict[str, bool]]:
    """The nodes that need no state and no arithmetic at run time, and for each value that they or
    the loop give, whether it is a constant."""
    is_constant = {n: isinstance(x, np.ndarray) for n, x in known.items() if n not in states}
    nodes = []
    for node in body.node:
        given = [is_constant.get(name) for name in reads(node)]
        converter = converter_for(node.op_type, node.domain)
        moves = (
            converter
            and converter.moves
            and (node.op_type not in ("Gather", "GatherND") or given[1])
        )
        shaped = node.op_type in SHAPE_READERS and node.input[0] in {*states, *is_constant}
        if shaped or (all(given) and not any(subgraphs(node))) or (moves and None not in given):
            nodes.append(node)
            is_constant |= dict.fromkeys(node.output, shaped or all(given))
    return nodes, is_constant


def _follow(
    walker: Walker,
    op: SourceNode,
    body: onnx.GraphProto,
    nodes: Sequence[onnx.NodeProto],
    known: Values,
    counters: Mapping[str, str],
    needed: Sequence[str],
) -> list[dict[str, SourceValue]]:
    """Each step's `needed` values and next counters. The first counter is the condition."""
    limit = np.asarray(op.parameter(0, default=MOST_STEPS + 1)).item()
    values: dict[str, Any] = dict(known)
    condition, history = next(iter(counters)), list[dict[str, SourceValue]]()
    written = [name for node in nodes for name in node.output if name]
    stale = set(values)
    while len(history) < limit and np.all(values[condition]):
        if len(history) == MOST_STEPS:
            raise Unsupported(f"it has more steps than the limit of {MOST_STEPS:,}")
        changed = []
        for node in nodes:
            if not history or stale.intersection(reads(node)):
                changed.append(node)
                stale.update(node.output)
        results = walker.within(body, changed, values, written, op.builder)
        values |= dict(zip(written, results, strict=True))
        history.append({name: values[name] for name in (*needed, *counters.values())})
        moved = {a: values[b] for a, b in counters.items() if not _same(values[a], values[b])}
        moved[body.input[0].name] = np.array(len(history))
        values, stale = values | moved, set(moved)
    if not history:
        raise Unsupported("it has no steps")
    return history


def _same(a: SourceValue, b: SourceValue) -> bool:
    arrays: list[Any] = [x.addresses if isinstance(x, View) else x for x in (a, b)]
    return a is b or np.array_equal(*arrays)


def _stacked(op: SourceNode, values: Sequence[Any]) -> View:
    if len({value.shape for value in values}) > 1:
        raise Unsupported("a value in its body changes its shape from step to step")
    if isinstance(values[0], np.ndarray):
        return op.as_view(np.stack(values))
    return View(np.stack([op.as_view(value).addresses for value in values]))
