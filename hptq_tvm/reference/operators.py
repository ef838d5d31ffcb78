"""The definition of each integer operator."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np

from .. import ir
from ..ir import Array
from .arithmetic import finish, lifted, look_up

_BINARY = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "min": np.minimum,
    "max": np.maximum,
}


def run_node(node: ir.Node, inputs: Sequence[Array], output: ir.Tensor) -> Array:
    """The codes that an integer node writes, given the codes that it reads."""
    match node:
        case ir.IntLayer():
            result = finish(node.epilogue, _accumulate(node, inputs))
        case ir.IntMove():
            result = _move(node, inputs, output)
        case ir.IntArgMax() if node.last:
            result = inputs[0].shape[2] - 1 - inputs[0][..., ::-1].argmax(axis=2, keepdims=True)
        case ir.IntArgMax():
            result = inputs[0].argmax(axis=2, keepdims=True)
        case ir.IntConstant():
            result = node.value
        case _:
            raise TypeError(f"{node.op} is not an integer operator")
    return result.astype(output.grid.dtype)


def _accumulate(node: ir.IntLayer, inputs: Sequence[Array]) -> Array:
    x = inputs[0]
    match node:
        case ir.IntConv() if node.residual_lift is not None:
            return _convolve(node, x) + lifted(inputs[1], node.residual_lift)
        case ir.IntConv():
            return _convolve(node, x)
        case ir.IntMap():
            return lifted(x, node.lift)
        case ir.IntBinary():
            return _BINARY[node.kind](*map(lifted, inputs, node.lifts))
        case ir.IntPool() if node.weight is not None:
            total = node.window.patches(x, 0).sum(axis=(2, 3), dtype=np.int64)
            return lifted(total, node.lift) * node.weight[..., None]
        case ir.IntPool():
            return lifted(node.window.patches(x, np.iinfo(x.dtype).min).max(axis=(2, 3)), node.lift)
        case ir.IntResize():
            rows, columns = node.rows, node.columns
            tall = np.einsum("rtwc,rt->rwc", x[rows.indices].astype(np.int64), rows.weights)
            return np.einsum("rwtc,wt->rwc", tall[:, columns.indices], columns.weights)
        case ir.IntSoftmax():
            return _softmax(node, x.astype(np.int64))
    raise TypeError(f"{node.op} has no accumulator")


def _convolve(node: ir.IntConv, x: Array) -> Array:
    patches = node.window.patches(x, node.pad_value)
    rows, columns = patches.shape[:2]
    if node.is_depthwise:
        total = np.zeros((rows, columns, len(node.weight)), np.int32)
        for i, j in product(*map(range, node.window.size)):
            total += patches[:, :, i, j] * node.weight[:, i, j, 0].astype(np.int32)
        return total
    # Sums below 2**31 are exact in float64, which numpy multiplies much faster than integers.
    grouped = patches.reshape(rows * columns, node.window.taps, node.groups, -1)
    left = grouped.transpose(2, 0, 1, 3).reshape(node.groups, rows * columns, -1)
    right = node.weight.reshape(node.groups, -1, left.shape[2]).astype(np.float64)
    sums = left.astype(np.float64) @ right.transpose(0, 2, 1)
    return sums.transpose(1, 0, 2).reshape(rows, columns, -1).astype(np.int64)


def _softmax(node: ir.IntSoftmax, x: Array) -> Array:
    distance = x.max(axis=2, keepdims=True) - x
    exponential = look_up(node.exponential, np.minimum(distance, node.reach))
    total = (exponential >> node.sum_shift).sum(axis=2, keepdims=True)
    bits = np.frexp(total)[1].astype(np.int64)
    mantissa, octave = lifted(total, 15 - bits), bits + node.sum_shift - 20
    if node.logarithm is not None:
        logarithm = look_up(node.logarithm, (octave << 14) + mantissa - 2**14)
        return -lifted(distance, node.lift) - logarithm
    return ((exponential >> 4) * (2**29 // mantissa)) >> (octave + 6)


def _move(node: ir.IntMove, inputs: Sequence[Array], output: ir.Tensor) -> Array:
    result = np.empty(output.shape, np.int64)
    result[:] = 0 if node.fill is None else node.fill
    for piece in node.pieces:
        read, written = piece.indices()
        shift = node.shifts[piece.source]
        half = (1 << shift) >> 1 if shift > 0 else 0
        codes = inputs[piece.source].ravel()[read].astype(np.int64)
        result.ravel()[written] = lifted(codes + half, -shift)
    return np.clip(result, output.grid.lowest, output.grid.highest)
