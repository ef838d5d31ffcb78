"""Rewrites a graph so that its tensors hold rescaled and shifted values, and its function stays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array, Graph

from .copies import is_copy
from .scale_groups import Ties, offset_gain


@dataclass(frozen=True)
class Units:
    """A tensor's old values are `scale * new + offset`, by channel."""

    scale: Array
    offset: Array

    @property
    def is_identity(self) -> bool:
        return bool(np.all(self.scale == 1) and not self.offset.any())

    def convert(self, old: Array | float) -> Array:
        return (old - self.offset) / self.scale


def rescale(ties: Ties, scale: Array | float = 1.0, offset: Array | float = 0.0) -> Graph:
    """The graph in new units: one value for each channel of `ties`, equal within each class.

    Changed tensors lose their statistics, and changed convolutions their rounded weights.
    """
    graph, zeros = ties.graph, np.zeros(ties.count)
    scales, offsets = ties.by_tensor(zeros + scale), ties.by_tensor(zeros + offset)
    units = {name: Units(scales[name], offsets[name]) for name in graph.tensors}
    changed = {name for name in graph.tensors if not units[name].is_identity}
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
    span, sensitivity = tensor.span, tensor.sensitivity
    return replace(
        tensor,
        statistics=None,
        span=None if span is None else units.convert(span),
        sensitivity=None if sensitivity is None else sensitivity * units.scale**2,
    )


def _node(graph: Graph, node: ir.Node, units: Mapping[str, Units]) -> ir.Node:
    output = units[node.output]
    match node:
        case ir.Conv():
            return _conv(node, [units[name] for name in node.inputs], output)
        case ir.Affine():
            x, divisor = units[node.input], _divisor(node, output)
            bias, activation = _fold(node.bias + node.scale * x.offset, node, output)
            scale = _single(node.scale * x.scale / divisor)
            return replace(node, scale=scale, bias=bias, activation=activation)
        case ir.Constant():
            return replace(node, value=_single(output.convert(node.value)))
        case ir.Move() if has_gaps(graph, node):
            return replace(node, fill=_unless_zero(output.convert(_or(node.fill, 0.0))))
        case ir.Layer() if not is_copy(node):
            carried = _carried_offset(graph, node, [units[name].offset for name in node.inputs])
            return replace(node, activation=_activation(node.activation, carried, output))
    return node


def has_gaps(graph: Graph, move: ir.Move) -> bool:
    return sum(piece.size for piece in move.pieces) < graph[move.output].size


def _conv(conv: ir.Conv, inputs: list[Units], output: Units) -> ir.Conv:
    x = inputs[0]
    bias = conv.bias + conv.response_to(x.offset) + sum(skip.offset for skip in inputs[1:])
    bias, activation = _fold(bias, conv, output)
    factor = conv.spread(x.scale) / _divisor(conv, output).reshape(-1, 1, 1, 1)
    padded = any(conv.window.pads)
    return replace(
        conv,
        weight=conv.weight if np.all(factor == 1) else _single(conv.weight * factor),
        bias=bias,
        pad_value=_unless_zero(x.convert(_or(conv.pad_value, 0.0))) if padded else None,
        activation=activation,
        quantization=None,
    )


def _divisor(layer: ir.Layer, output: Units) -> Array:
    """Clamps and PReLU commute with a positive factor; a function keeps its argument."""
    return np.ones_like(output.scale) if layer.activation.function else output.scale


def _fold(bias: Array, layer: ir.Layer, output: Units) -> tuple[Array, ir.Activation]:
    """A layer's new bias and activation. Where only a clamp follows, the bias takes the offset."""
    bias, activation = bias / _divisor(layer, output), _activation(layer.activation, 0.0, output)
    if activation.function or activation.slope is not None or activation.offset is None:
        return _single(bias), activation
    return _single(bias + activation.offset), replace(activation, offset=None)


def _carried_offset(graph: Graph, layer: ir.Layer, offsets: list[Array]) -> Array:
    """What the inputs' offsets come to at the activation of a layer without a bias."""
    if isinstance(layer, ir.Binary):
        return offsets[0] - offsets[1] if layer.kind == "sub" else offsets[0] + offsets[1]
    return offsets[0] * offset_gain(graph, layer).flat[0]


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
