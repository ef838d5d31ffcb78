"""One backward pass through a float graph, in numpy."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array, Graph

#: A little gradient passes a clamp, since other samples may wake a channel that these leave shut.
#: More would swamp the rest: trained models have dead channels with very large weights.
_LEAK = np.float32(0.002)
_NUDGE = 2.0**-8


def _argument(layer: ir.Layer) -> str:
    return f"{layer.output}\0argument"


def _is_curved(node: ir.Node) -> bool:
    if not isinstance(node, ir.Layer):
        return False
    return node.activation.function is not None or node.activation.slope is not None


def with_arguments(graph: Graph) -> Graph:
    """The graph with a tensor for each activation's argument that its result does not reveal."""
    nodes: list[ir.Node] = []
    tensors = dict(graph.tensors)
    for node in graph.nodes:
        if isinstance(node, ir.Layer) and _is_curved(node):
            name = _argument(node)
            tensors[name] = ir.Tensor(name=name, shape=graph[node.output].shape)
            nodes.append(replace(node, output=name, activation=ir.IDENTITY))
            node = ir.Map(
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
        if (gradient := pending.pop(node.output, None)) is None:
            continue
        unclamped = gradient * _is_open(node, values[node.output])
        yield node.output, gradient, unclamped
        if isinstance(node, ir.Layer):
            gradient = unclamped + _LEAK * (gradient - unclamped)
            if _is_curved(node):
                gradient *= _derivative(node.activation, values[_argument(node)])
        inputs = [values[name] for name in node.inputs]
        for name, part in zip(node.inputs, _backward(node, inputs, gradient), strict=False):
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


def _backward(node: ir.Node, inputs: Sequence[Array], gradient: Array) -> Sequence[Array]:
    """The gradient at each input, from that at the activation's argument."""
    match node:
        case ir.Conv():
            return _gather(node.window, inputs[0].shape, _conv_taps(node, gradient)), gradient
        case ir.Affine():
            return [gradient * node.scale]
        case ir.Map():
            return [gradient]
        case ir.Binary():
            factors = _binary_factors(node, *inputs)
            return [_sum_to(x.shape, gradient * f) for x, f in zip(inputs, factors, strict=True)]
        case ir.Pool():
            return [_gather(node.window, inputs[0].shape, _pool_taps(node, inputs[0], gradient))]
        case ir.Resize():
            rows = _matrix(node.rows, inputs[0].shape[0])
            columns = _matrix(node.columns, inputs[0].shape[1])
            return [columns @ np.tensordot(rows, gradient, 1)]
        case ir.Softmax():
            p = np.exp(inputs[0] - inputs[0].max(axis=2, keepdims=True))
            p /= p.sum(axis=2, keepdims=True)
            gradient = gradient if node.log else gradient * p
            return [gradient - p * gradient.sum(axis=2, keepdims=True)]
        case ir.Move():
            return _move_backward(node, inputs, gradient)
    return []


def _conv_taps(conv: ir.Conv, gradient: Array) -> Array:
    """The gradient at each tap of each window: (row, column, tap row, tap column, channel)."""
    rows, columns, channels = gradient.shape
    if conv.groups == channels and conv.weight.shape[3] == 1:
        return gradient[:, :, None, None] * np.ascontiguousarray(
            conv.weight[..., 0].transpose(1, 2, 0)
        )
    by_group = gradient.reshape(rows * columns, conv.groups, -1).transpose(1, 0, 2)
    taps = by_group @ conv.weight.reshape(conv.groups, channels // conv.groups, -1)
    taps = taps.reshape(conv.groups, rows, columns, *conv.window.size, -1)
    return np.moveaxis(taps, 0, 4).reshape(rows, columns, *conv.window.size, -1)


def _pool_taps(pool: ir.Pool, x: Array, gradient: Array) -> Array:
    if pool.weight is not None:
        weighted = gradient * pool.weight[..., None].astype(np.float32)
        shape = (*gradient.shape[:2], *pool.window.size, gradient.shape[2])
        return np.broadcast_to(weighted[:, :, None, None], shape)
    patches = pool.window.patches(x, -np.inf)
    winners = patches == patches.max(axis=(2, 3), keepdims=True)
    share = gradient / np.maximum(winners.sum(axis=(2, 3), dtype=np.float32), 1)
    return winners * share[:, :, None, None]


def _gather(window: ir.Window, shape: tuple[int, ...], taps: Array) -> Array:
    """The transpose of `window.patches`: add each tap to the element that it reads."""
    top, left, bottom, right = window.pads
    total = np.zeros((top + shape[0] + bottom, left + shape[1] + right, shape[2]), np.float32)
    outer, inner = window.dilations, window.strides
    if window.taps < taps.shape[0] * taps.shape[1]:
        taps = taps.transpose(2, 3, 0, 1, 4)
    else:  # windows and taps play the same part, so loop over the fewer
        outer, inner = inner, outer
    for i, j in np.ndindex(taps.shape[:2]):
        reached = total[i * outer[0] :: inner[0], j * outer[1] :: inner[1]]
        reached[: taps.shape[2], : taps.shape[3]] += taps[i, j]
    return total[top : top + shape[0], left : left + shape[1]]


def _binary_factors(node: ir.Binary, a: Array, b: Array) -> tuple[Array | int, Array | int]:
    if node.kind == "mul":
        return b, a
    if node.kind in ("add", "sub"):
        return 1, 1 if node.kind == "add" else -1
    first = a <= b if node.kind == "min" else a >= b
    return first, ~first


def _sum_to(shape: tuple[int, ...], gradient: Array) -> Array:
    repeated = tuple(axis for axis, length in enumerate(shape) if length < gradient.shape[axis])
    return gradient.sum(axis=repeated, keepdims=True) if repeated else gradient


def _matrix(axis: ir.Interpolation, length: int) -> Array:
    """The interpolation as a matrix of (input, output)."""
    matrix = np.zeros((length, len(axis.indices)), np.float32)
    np.add.at(matrix, (axis.indices, np.arange(len(axis.indices))[:, None]), axis.weights)
    return matrix


def _move_backward(move: ir.Move, inputs: Sequence[Array], gradient: Array) -> list[Array]:
    parts, flat = [np.zeros(x.shape, np.float32) for x in inputs], gradient.ravel()
    for piece in move.pieces:
        read, written = piece.indices()
        np.add.at(parts[piece.source].ravel(), read, flat[written])
    return parts
