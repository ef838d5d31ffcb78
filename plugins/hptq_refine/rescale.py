"""Rewrites a graph so that its tensors hold rescaled and shifted values, and its function stays."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array, Graph, Units

from .scale_groups import ScaleGroups


def rescale(scaling: ScaleGroups, scale: Array | float = 1.0, offset: Array | float = 0.0) -> Graph:
    """The graph in new units: one value for each channel, and the same within a scale group.

    Changed tensors lose their statistics, and changed convolutions their rounded weights.
    """
    graph, zeros = scaling.graph, np.zeros(scaling.count)
    scales, offsets = scaling.by_tensor(zeros + scale), scaling.by_tensor(zeros + offset)
    units = {name: Units(scales[name], offsets[name]) for name in graph.tensors}
    changed = {name for name, new in units.items() if np.any(new.scale != 1) or new.offset.any()}
    touched = [node for node in graph.nodes if not changed.isdisjoint((*node.inputs, node.output))]
    result = graph.update(
        nodes=[_node(graph, node, units) for node in touched],
        tensors=[_tensor(graph[name], units[name]) for name in graph.tensors if name in changed],
    )

    def moved(ports: tuple[ir.Port, ...]) -> tuple[ir.Port, ...]:
        return tuple(port_in(units[p.tensor], p) if p.tensor in changed else p for p in ports)

    return replace(result, inputs=moved(graph.inputs), outputs=moved(graph.outputs))


def port_in(units: Units, port: ir.Port) -> ir.Port:
    scale = _or(port.scale, 1.0)
    offset = _or(port.offset, 0.0) + scale * units.offset
    return replace(port, scale=_single(scale * units.scale), offset=_unless_zero(offset))


def _tensor(tensor: ir.Tensor, units: Units) -> ir.Tensor:
    span, extremes, sensitivity = tensor.span, tensor.extremes, tensor.sensitivity
    stated = tensor.stated
    return replace(
        tensor,
        statistics=None,
        stated=None
        if stated is None
        else np.stack([*units.convert(stated[:2]), stated[2] / units.scale]),
        span=None if span is None else units.convert(span),
        extremes=None if extremes is None else units.convert(extremes),
        sensitivity=None if sensitivity is None else sensitivity * units.scale**2,
    )


def _node(graph: Graph, node: ir.Node, units: Mapping[str, Units]) -> ir.Node:
    inputs, output = [units[name] for name in node.inputs], units[node.output]
    if isinstance(node, ir.Linear | ir.GainLayer):
        # Clamps and PReLU commute with a positive factor, but a function keeps its argument.
        divisor = np.ones_like(output.scale) if node.activation.function else output.scale
        activation = _activation(node.activation, 0.0, output)
        if activation.is_curved or activation.offset is None:
            return replace(node.rescaled(inputs, divisor, 0.0), activation=activation)
        # Only a clamp follows, so the bias can take the offset.
        layer = node.rescaled(inputs, divisor, activation.offset)
        return replace(layer, activation=replace(activation, offset=None))
    if isinstance(node, ir.KnownValue):
        return replace(node, value=_single(output.convert(node.value)))
    if isinstance(node, ir.Rearrangement) and node.has_gaps(graph[node.output]):
        return replace(node, fill=_unless_zero(output.convert(_or(node.fill, 0.0))))
    if isinstance(node, ir.Layer) and not node.copies:
        gains = zip(inputs, node.offset_gains(graph) or (), strict=False)
        carried = sum(x.offset * gain for x, gain in gains)
        return replace(node, activation=_activation(node.activation, carried, output))
    return node


def _activation(old: ir.Activation, carried: Array | float, output: Units) -> ir.Activation:
    rescaled = old.function is not None and np.any(output.scale != 1)
    return replace(
        old,
        scale=_single(_or(old.scale, 1.0) / output.scale) if rescaled else old.scale,
        offset=_unless_zero(output.convert(_or(old.offset, 0.0) + carried)),
        low=None if old.low is None else _single(output.convert(old.low)),
        high=None if old.high is None else _single(output.convert(old.high)),
    )


def _or(values: Array | None, default: float) -> Array | float:
    return default if values is None else values


def _single(values: Array) -> Array:
    return values.astype(np.float32)


def _unless_zero(values: Array) -> Array | None:
    return _single(values) if values.any() else None
