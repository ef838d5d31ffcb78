"""Gemm and MatMul with a constant side, as pointwise convolutions."""

from __future__ import annotations

import math

import numpy as np

from ...ir import Array, Conv
from ..builder import Builder, View
from ..layout import as_pixels, channel_order, from_pixels
from ..limits import MAX_WEIGHTS, Unsupported, check_size
from ..source_node import Converter, Operation, Value
from .arithmetic import combine


def _gemm(op: Operation) -> Value:
    result = _product(op, op.get("transA"), op.get("transB"), op.get("alpha", 1.0))
    if len(op.inputs) < 3 or op.inputs[2] is None:
        return result
    addend, beta = op.value(2), np.array(op.get("beta", 1.0))
    if isinstance(addend, np.ndarray):
        return combine(op, "add", result, np.asarray(addend * beta))
    return combine(op, "add", result, combine(op, "mul", addend, beta))


def _product(op: Operation, flip_a: bool = False, flip_b: bool = False, gain: float = 1) -> View:
    variable = [not isinstance(op.value(position), np.ndarray) for position in range(2)]
    if all(variable):
        raise Unsupported("it multiplies two tensors, and neither is a constant")
    side = int(variable[1])
    x = op.view(side)
    a, b = (x.addresses if i == side else op.weight(i, gain) for i in range(2))
    a, b = a.mT if flip_a and a.ndim > 1 else a, b.mT if flip_b else b
    dropped = (-2,) * (a.ndim == 1) + (-1,) * (b.ndim == 1)
    a, b = np.atleast_2d(a), b[:, None] if b.ndim == 1 else b
    if a.shape[-1] != b.shape[-2] or not a.size or not b.size:
        raise Unsupported(f"shapes {list(a.shape)} and {list(b.shape)} cannot be multiplied")
    if side == 0:
        return View(_times(op.builder, View(a, x.site), b).squeeze(dropped))
    return View(_times(op.builder, View(b.mT, x.site), a.mT).mT.squeeze(dropped))


def _times(builder: Builder, x: View, matrix: Array) -> Array:
    """The addresses of `x @ matrix`. A stack of matrices is a grouped convolution."""
    batch = np.broadcast_shapes(x.shape[:-2], matrix.shape[:-2])
    vectors = np.broadcast_to(x.addresses, batch + x.shape[-2:])
    if math.prod(matrix.shape[:-2]) == 1:
        order = channel_order(vectors[tuple(length // 2 for length in vectors.shape[:-1])])
        weight = matrix.reshape(matrix.shape[-2:]).T[:, order]
        return _pointwise(builder, View(vectors[..., order], x.site), weight, 1)
    check_size(batch + matrix.shape[-2:], MAX_WEIGHTS)
    weight = np.broadcast_to(matrix, batch + matrix.shape[-2:]).mT.reshape(-1, x.shape[-1])
    rows = np.moveaxis(vectors, -2, 0).reshape(x.shape[-2], -1)
    result = _pointwise(builder, View(rows, x.site), weight, math.prod(batch))
    return np.moveaxis(result.reshape(len(rows), *batch, -1), 0, -2)


def _pointwise(builder: Builder, vectors: View, weight: Array, groups: int) -> Array:
    tensor, pixels = as_pixels(builder, vectors)
    output = builder.emit(
        Conv,
        [tensor],
        (*tensor.shape[:2], len(weight)),
        weight=np.ascontiguousarray(weight[:, None, None, :]),
        bias=np.zeros(len(weight), np.float32),
        groups=groups,
    )
    return from_pixels(builder, output, pixels)


CONVERTERS = {"Gemm": Converter(_gemm, variables=3), "MatMul": Converter(_product, variables=2)}
