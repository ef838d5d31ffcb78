"""One backward pass through a float graph, in numpy."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array, Graph

#: A little gradient passes a clamp, since other samples may wake a channel that these leave shut.
#: More would swamp the rest: trained models have dead channels with very large weights.
_LEAK = np.float32(0.002)
#: The distance between neighbouring bfloat16 values, as a share of their size.
_NUDGE = 2.0**-8


def _argument(layer: ir.Layer) -> str:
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
    graph: Graph, values: Mapping[str, Array], seeds: Mapping[str, Array]
) -> Iterator[tuple[str, Array, Array]]:
    """For each tensor that `sum(seeds * values)` depends on: its name, the gradient there, and
    the same with zeros where the activation clamps. `values` is a trace of `with_arguments`."""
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
        if isinstance(node, ir.Layer):
            gradient = unclamped + _LEAK * (gradient - unclamped)
            if node.activation.is_curved:
                gradient *= _derivative(node.activation, values[_argument(node)])
        inputs = [values[name] for name in node.inputs]
        for name, part in zip(node.inputs, node.gradient(inputs, gradient, *more), strict=False):
            pending[name] = pending[name] + part if name in pending else part
    for name, gradient in pending.items():
        yield name, gradient, gradient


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
    used = np.flatnonzero(np.bincount(index.ravel()))
    points = (used.astype(np.uint32) << 16).view(np.float32).astype(np.float64)
    nudge = np.maximum(np.abs(points) * _NUDGE, 1e-9)
    slopes = np.zeros(used[-1] + 1, np.float32)
    with np.errstate(all="ignore"):
        rise = activation.function(points + nudge) - activation.function(points - nudge)
        slopes[used] = np.nan_to_num(rise / (2 * nudge), posinf=0, neginf=0)
    return slopes[index] if activation.scale is None else slopes[index] * activation.scale
