"""The float operators in plain numpy: slow, and independent of the calibration kernels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from .. import ir
from ..ir import Array

_BINARY = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "min": np.fmin, "max": np.fmax}


def float_trace(graph: ir.Graph, sample: Mapping[str, Array]) -> dict[str, Array]:
    """Every tensor of a float graph, in float64 and with any quantization ignored."""
    values = {name: value.astype(np.float64) for name, value in graph.feed(sample).items()}
    for node in graph.nodes:
        result = before_activation(node, [values[name] for name in node.inputs], graph[node.output])
        values[node.output] = node.activation(result) if isinstance(node, ir.Layer) else result
    return values


def float_outputs(graph: ir.Graph, sample: Mapping[str, Array]) -> dict[str, Array]:
    """The outputs of a float graph, under the model's names and in its shapes."""
    values = float_trace(graph, sample)
    return {port.name: port.from_tensor(values[port.tensor]) for port in graph.outputs}


def before_activation(node: ir.Node, inputs: Sequence[Array], output: ir.Tensor) -> Array:
    match node:
        case ir.Conv():
            patches = node.window.patches(
                inputs[0], 0 if node.pad_value is None else node.pad_value
            )
            grouped = patches.reshape(*patches.shape[:4], node.groups, -1)
            weight = node.weight.reshape(node.groups, -1, *node.weight.shape[1:])
            total = np.einsum("hwijgc,goijc->hwgo", grouped, weight, optimize=True)
            return total.reshape(output.shape) + node.bias + sum(inputs[1:])
        case ir.Affine():
            return inputs[0] * node.scale + node.bias
        case ir.Map():
            return inputs[0]
        case ir.Binary():
            return _BINARY[node.kind](*inputs)
        case ir.Pool() if node.weight is not None:
            return node.window.patches(inputs[0], 0).sum(axis=(2, 3)) * node.weight[..., None]
        case ir.Pool():
            return node.window.patches(inputs[0], -np.inf).max(axis=(2, 3))
        case ir.Resize():
            corners = inputs[0][node.rows.indices][:, :, node.columns.indices]
            return np.einsum("hiwjc,hi,wj->hwc", corners, node.rows.weights, node.columns.weights)
        case ir.Softmax():
            logarithm = inputs[0] - np.logaddexp.reduce(inputs[0], axis=2, keepdims=True)
            return logarithm if node.log else np.exp(logarithm)
        case ir.ArgMax():
            order = np.arange(inputs[0].shape[2], dtype=float)[:: -1 if node.last else 1]
            return order[inputs[0][..., order.astype(int)].argmax(axis=2, keepdims=True)]
        case ir.Constant():
            return node.value
        case ir.Move():
            result = np.zeros(output.shape) + (0 if node.fill is None else node.fill)
            for piece in node.pieces:
                read, written = piece.indices()
                result.ravel()[written] = inputs[piece.source].ravel()[read]
            return result
    raise TypeError(f"{node.op} is not a float operator")
