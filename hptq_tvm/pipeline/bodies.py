"""Runs a pass on the bodies in a graph, each of which is a streaming model of its own."""

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

from .. import ir
from ..calibration import Executor
from ..calibration.runs import recorded_steps
from ..data import Samples, sequences_from
from ..ir import Array, Graph, SampleRoles
from .base import Pass
from .samples import calibrating_on, fitting_samples, given_samples, held_aside_samples, in_roles_of

#: A body is fitted on the steps of as many samples as give this many, within these limits.
_STEPS, _FEWEST, _MOST = 4096, 16, 512
#: While a pass runs on it, a body has these fields of the graph around it.
_INHERITED = ("settings", "history", "was_quantized", "made_up")

_Recorded = dict[str, tuple[Samples, SampleRoles]]
#: Passes keep a graph's function, so the steps that they are given are recorded only once.
_recorded: WeakKeyDictionary[Samples, dict[object, _Recorded]] = WeakKeyDictionary()


def applied(step: Pass, graph: Graph) -> Graph:
    """The pass on every body, and then on the graph itself. Run it in the graph's roles."""
    nodes = graph.of_type(ir.Repeating) if step.enters_bodies else []
    if not nodes:
        return step.apply(graph)
    recorded = {} if graph.level == ir.Level.INTEGER else _steps(graph, nodes)
    changed = []
    for node in nodes:
        samples, roles = recorded.get(node.output, (None, None))
        body = replace(node.body, roles=roles, **{key: getattr(graph, key) for key in _INHERITED})
        with calibrating_on(samples), in_roles_of(body):
            body = applied(step, body)
        own = {key: getattr(node.body, key) for key in _INHERITED}
        changed.append(replace(node, body=replace(body, roles=None, notes=(), **own)))
    return step.apply(graph.update(nodes=changed))


def _steps(graph: Graph, nodes: Sequence[ir.Repeating]) -> _Recorded:
    """For each node: its body's inputs in every step of some samples, and the roles of those."""
    if (given := given_samples()) is None:
        return {}
    fitted, aside = fitting_samples(), held_aside_samples()
    key = (*((n.output, *(p.name for p in n.body.inputs)) for n in nodes), len(fitted), len(aside))
    known = _recorded.setdefault(given, {})
    if key not in known:
        count = min(max(_STEPS // min(node.steps for node in nodes), _FEWEST), _MOST)
        fitted, aside, executor = fitted.subset(count), aside.subset(count // 8), Executor(graph)
        traces = (executor.trace(graph.feed(sample)) for part in (fitted, aside) for sample in part)
        operands = [[[trace[name] for name in node.inputs] for node in nodes] for trace in traces]
        known[key] = {
            node.output: _record(node, column, len(fitted))
            for node, column in zip(nodes, zip(*operands, strict=True), strict=True)
        }
    return known[key]


def _record(
    node: ir.Repeating, operands: Sequence[Sequence[Array]], fitted: int
) -> tuple[Samples, SampleRoles]:
    executor, shapes = Executor(node.body), {port.name: port.shape for port in node.body.inputs}
    samples = sequences_from(shapes, (recorded_steps(node, x, executor) for x in operands))
    aside = tuple(range(fitted * node.steps, len(samples)))
    return samples, SampleRoles(count=len(samples), aside=aside)
