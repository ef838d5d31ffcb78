"""What looks along whole axes: reductions, which become pools, softmax and ArgMax."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ...ir import ArgMax, Array, Pool, Softmax, Tensor, Window
from ..builder import Builder, View
from ..layout import as_pixels, from_pixels, settle
from ..source_node import Converter, Operation, Value, axis_within


def _reduce(kind: str, op: Operation) -> Value:
    x = op.view()
    rank = len(x.shape)
    asked = range(2, rank) if op.kind.startswith("Global") else op.integers(1, "axes")
    if not asked and op.get("noop_with_empty_axes"):
        return x
    axes = sorted({axis_within(axis, rank) for axis in asked or range(rank)})
    shape = [1 if axis in axes else length for axis, length in enumerate(x.shape)]
    result = x.addresses if tuple(shape) == x.shape else _pool(op.builder, kind, x, axes)
    result = result.reshape(shape)
    return View(result if op.get("keepdims", 1) else result.squeeze(tuple(axes)))


def _pool(builder: Builder, kind: str, x: View, axes: Sequence[int]) -> Array:
    """The address of each result, in the order of the axes that stay."""
    taps = math.prod(x.shape[axis] for axis in axes)
    addresses = settle(builder, x).addresses
    groups = np.moveaxis(addresses, axes, range(-len(axes), 0)).reshape(-1, taps)
    groups = np.sort(groups, axis=1)
    order = np.argsort(groups[:, 0])
    source, size = _windows(builder, groups[order], x)
    window = Window(size=size)
    gain = np.full((1, 1), 1 / taps if kind == "mean" else 1, np.float32)
    output = builder.emit(
        Pool,
        [source],
        (*window.output_size(source.shape), source.channels),
        kind="max" if kind == "max" else "sum",
        window=window,
        weight=None if kind == "max" else gain,
    )
    return builder.addresses(output).ravel()[np.argsort(order)]


def _windows(builder: Builder, groups: Array, x: View) -> tuple[Tensor, tuple[int, int]]:
    """A tensor and a window size such that each window of each channel is one of the groups."""
    count, taps = groups.shape
    stride = int(groups[0, 1] - groups[0, 0])
    blocks = groups.reshape(-1, count if count % stride else stride, taps).transpose(0, 2, 1)
    if tensor := builder.in_order(blocks):
        rows, columns, channels = tensor.shape
        if blocks.shape == (1, rows * columns, channels):
            return tensor, (rows, columns)
        if blocks.shape == (1, rows, columns * channels):
            return tensor, (rows, 1)
    return builder.place(blocks, x.site), (1, taps)


def _softmax(op: Operation) -> Value:
    x = op.view()
    axis = axis_within(op.get("axis", -1 if op.opset >= 13 else 1), len(x.shape))
    # Before opset 13, the axis and all later ones count as one.
    addresses = x.addresses if op.opset >= 13 else x.addresses.reshape(*x.shape[:axis], -1)
    tensor, pixels = as_pixels(op.builder, View(np.moveaxis(addresses, axis, -1), x.site))
    output = op.builder.emit(Softmax, [tensor], tensor.shape, log=op.kind == "LogSoftmax")
    return View(np.moveaxis(from_pixels(op.builder, output, pixels), -1, axis).reshape(x.shape))


def _argmax(op: Operation) -> Value:
    x = op.view()
    axis = axis_within(op.get("axis", 0), len(x.shape))
    tensor, pixels = as_pixels(op.builder, View(np.moveaxis(x.addresses, axis, -1), x.site))
    last = bool(op.get("select_last_index"))
    output = op.builder.emit(ArgMax, [tensor], (*tensor.shape[:2], 1), last=last)
    result = np.moveaxis(from_pixels(op.builder, output, pixels), -1, axis)
    return View(result if op.get("keepdims", 1) else result.squeeze(axis))


CONVERTERS = {
    "ArgMax": Converter(_argmax),
    "GlobalAveragePool": Converter(partial(_reduce, "mean")),
    "GlobalMaxPool": Converter(partial(_reduce, "max")),
    "LogSoftmax": Converter(_softmax),
    "ReduceMax": Converter(partial(_reduce, "max")),
    "ReduceMean": Converter(partial(_reduce, "mean")),
    "ReduceSum": Converter(partial(_reduce, "sum")),
    "Softmax": Converter(_softmax),
}
