"""The backward pass through a float graph."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from .. import ir
from ..ir import Array, Graph

#: A little gradient passes a clamp, since other samples may wake a channel that these leave shut.
#: More would swamp the rest: trained models have dead channels with very large weights.
_LEAK = np.float32(0.002)
#: The distance between neighbouring bfloat16 values, as a share of their size.
_NUDGE = 2.0**-8
#: For fewer elements than this, a table of slopes would cost more than it saves.
_FEW_ELEMENTS = 1024


def _argument(layer: ir.Node) -> str:
    return f"{layer.output}\0argument"


def with_arguments(graph: Graph) -> Graph:
    """The graph with a tensor for each activation's argument that its result does not reveal."""
    nodes: list[ir.Node] = []
    tensors = dict(graph.tensors)
    for node in graph.nodes:
        if isinstance(node, ir.Layer) and node.activation.is_curved:
            name = _argument(node)
            tensors[name] = ir.Tensor(name=name, shape=graph[node.output].shape)
            nodes.append(replace(node, output=name, activation=ir.IDENTITY))
            node = ir.operator("hptq.map")(
                name=node.name, inputs=(name,), output=node.output, activation=node.activation
            )
        nodes.append(node)
    return replace(graph, nodes=tuple(nodes), tensors=tensors)


def gradients(
    graph: Graph,
    values: Mapping[str, Array],
    seeds: Mapping[str, Array],
    through: Mapping[ir.Node, Sequence[Array]] | None = None,
) -> Iterator[tuple[str, Array, Array]]:
    """`through_time` for one step, without its number."""
    pending = dict(seeds)
    for node in reversed(graph.nodes):
        if pending.keys().isdisjoint(node.outputs):
            continue
        gradient, *more = (
            pending.pop(name) if name in pending else np.zeros_like(values[name])
            for name in node.outputs
        )
        yield from zip(node.more_outputs, more, more, strict=True)
        unclamped = gradient * _is_open(node, values[node.output])
        yield node.output, gradient, unclamped
        parts = (through or {}).get(node) or _backward(node, values, gradient, unclamped, *more)
        for name, part in zip(node.inputs, parts, strict=False):
            pending[name] = pending[name] + part if name in pending else part
    for name, gradient in pending.items():
        yield name, gradient, gradient


def through_time(
    graph: Graph,
    traces: Sequence[Mapping[str, Array]],
    seeds: Callable[[int], Mapping[str, Array]],
    through: Mapping[ir.Node, Sequence[Array]] | None = None,
) -> Iterator[tuple[int, str, Array, Array]]:
    """The gradients of `sum(seeds(step) * values)` over some steps, from the last to the first.

    It yields a step's number, a tensor's name, the gradient there, and the same with zeros where
    the activation clamps. What reaches a state goes on to the step that gave it. `traces` are of
    `with_arguments`, and `through` replaces what some nodes hand back to their inputs.
    """
    starts = {start.tensor: (start.delay, graph[end.tensor]) for start, end in graph.states}
    handed: list[list[tuple[str, Array]]] = [[] for _ in traces]
    for step in reversed(range(len(traces))):
        own = dict(seeds(step))
        for name, gradient in handed.pop():
            own[name] = own[name] + gradient if name in own else gradient
        for name, gradient, unclamped in gradients(graph, traces[step], own, through):
            yield step, name, gradient, unclamped
            if name in starts and step >= (start := starts[name])[0]:
                handed[step - start[0]].append((start[1].name, gradient.reshape(start[1].shape)))


def backward(node: ir.Node, values: Mapping[str, Array], gradient: Array) -> Sequence[Array]:
    """The gradients at a node's inputs, from that at its output and a `with_arguments` trace."""
    return _backward(node, values, gradient, gradient * _is_open(node, values[node.output]))


def _backward(
    node: ir.Node, values: Mapping[str, Array], gradient: Array, unclamped: Array, *more: Array
) -> Sequence[Array]:
    if isinstance(node, ir.Layer):
        gradient = unclamped + _LEAK * (gradient - unclamped)
        if node.activation.is_curved:
            gradient *= _derivative(node.activation, values[_argument(node)])
    return node.gradient([values[name] for name in node.inputs], gradient, *more)


def _is_open(node: ir.Node, y: Array) -> Array | np.bool_:
    activation = node.activation if isinstance(node, ir.Layer) else ir.IDENTITY
    above = np.True_ if activation.low is None else y > activation.low
    return above if activation.high is None else above & (y < activation.high)


def _derivative(activation: ir.Activation, x: Array) -> Array:
    if activation.slope is not None:
        return np.where(x < 0, activation.slope, np.float32(1))
    assert activation.function is not None
    # The slope at each bfloat16 value that occurs is a table of at most 2**16 entries.
    index = np.ascontiguousarray(x, np.float32).view(np.uint32) >> 16
    if index.size < _FEW_ELEMENTS:
        used, index = index.ravel(), np.arange(index.size).reshape(index.shape)
        places = index.ravel()
    else:
        used = places = np.flatnonzero(np.bincount(index.ravel()))
    points = (used.astype(np.uint32) << 16).view(np.float32).astype(np.float64)
    nudge = np.maximum(np.abs(points) * _NUDGE, 1e-9)
    slopes = np.zeros(places[-1] + 1, np.float32)
    with np.errstate(all="ignore"):
        rise = activation.function(points + nudge) - activation.function(points - nudge)
        slopes[places] = np.nan_to_num(rise / (2 * nudge), posinf=0, neginf=0)
    return slopes[index] if activation.scale is None else slopes[index] * activation.scale
