"""The float operators in numpy, so that thousands of small graphs run without being built."""

import numpy as np

from hptq_tvm import ir

BINARY = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "min": np.minimum,
    "max": np.maximum,
}


def evaluate(graph, sample):
    values = graph.feed(sample)
    for node in graph.nodes:
        result = compute(node, [values[name] for name in node.inputs], graph[node.output].shape)
        if isinstance(node, ir.Layer):
            result = node.activation(result)
        values[node.output] = np.asarray(result, np.float32)
    return {port.name: port.from_tensor(values[port.tensor]) for port in graph.outputs}


def compute(node, inputs, shape):
    x = inputs[0] if inputs else None
    match node:
        case ir.Conv():
            return convolve(node, x).reshape(shape) + node.bias
        case ir.Affine():
            return x * node.scale + node.bias
        case ir.Map():
            return x
        case ir.Binary():
            return BINARY[node.kind](*inputs)
        case ir.Pool(kind="max"):
            return node.window.patches(x, -np.inf).max((2, 3))
        case ir.Pool():
            return node.window.patches(x, 0).sum((2, 3)) * node.weight[..., None]
        case ir.Resize():
            x = np.einsum("rtwc,rt->rwc", x[node.rows.indices], node.rows.weights)
            return np.einsum("rwtc,wt->rwc", x[:, node.columns.indices], node.columns.weights)
        case ir.Softmax():
            x = x - x.max(2, keepdims=True)
            logarithm = x - np.log(np.exp(x).sum(2, keepdims=True))
            return logarithm if node.log else np.exp(logarithm)
        case ir.ArgMax(last=True):
            return x.shape[2] - 1 - x[..., ::-1].argmax(2, keepdims=True)
        case ir.ArgMax():
            return x.argmax(2, keepdims=True)
        case ir.Constant():
            return node.value
    return move(node, inputs, shape)


def convolve(node, x):
    patches = node.window.patches(x, 0)
    patches = patches.reshape(-1, node.window.taps, node.groups, node.weight.shape[3])
    rows = patches.transpose(2, 0, 1, 3).reshape(node.groups, len(patches), -1)
    weight = node.weight.reshape(node.groups, -1, rows.shape[2])
    return (rows @ weight.mT).transpose(1, 0, 2)


def move(node, inputs, shape):
    result = np.zeros(shape, np.float32) + (0 if node.fill is None else node.fill)
    for piece in node.pieces:
        read, written = piece.indices()
        result.ravel()[written] = inputs[piece.source].ravel()[read]
    return result
