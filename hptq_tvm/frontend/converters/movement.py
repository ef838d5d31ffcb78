"""Operators that only move elements: each is a numpy call, on addresses or on constants alike."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from onnx import TensorProto

from ...ir import Array
from ..builder import View
from ..limits import Unsupported
from ..source_node import Converter, Operation, Value, axis_within

Rearrangement = Callable[[Operation, Array], Array | list[Array]]


def _is_constant(op: Operation) -> bool:
    return all(value is None or isinstance(value, np.ndarray) for value in op.inputs)


def _elements(op: Operation, value: Value) -> Array:
    if isinstance(value, np.ndarray) and _is_constant(op):
        return value
    return op.as_view(value).addresses


def _converter(rearrange: Rearrangement, variables: int | None = 1) -> Converter:
    def convert(op: Operation) -> list[Value]:
        results = rearrange(op, _elements(op, op.value()))
        arrays = map(np.asarray, results if isinstance(results, list) else [results])
        return [array if _is_constant(op) else View(array) for array in arrays]

    return Converter(convert, variables, moves=True)


def _reshape(op: Operation, x: Array) -> Array:
    shape = op.integers(1) or []
    if not op.get("allowzero"):
        shape = [length or x.shape[axis] for axis, length in enumerate(shape)]
    return x.reshape(shape)


def _flatten(op: Operation, x: Array) -> Array:
    axis = op.get("axis", 1)
    return x.reshape(math.prod(x.shape[:axis]), math.prod(x.shape[axis:]))


def _squeeze(op: Operation, x: Array) -> Array:
    return x.squeeze(tuple(op.integers(1, "axes") or ()) or None)


def _unsqueeze(op: Operation, x: Array) -> Array:
    return np.expand_dims(x, tuple(op.integers(1, "axes") or ()))


def _concat(op: Operation, first: Array) -> Array:
    others = [_elements(op, op.value(position)) for position in range(1, len(op.inputs))]
    parts = [part for part in (first, *others) if part.shape != (0,)]
    return np.concatenate(parts or [first], op.get("axis"))


def _split(op: Operation, x: Array) -> list[Array]:
    axis = op.get("axis", 0)
    lengths = op.integers(1, "split") or [-(-x.shape[axis] // op.output_count)] * op.output_count
    return np.split(x, np.cumsum(lengths[:-1]).astype(int), axis)


def _slice(op: Operation, x: Array) -> Array:
    starts, ends = op.integers(1, "starts") or [], op.integers(2, "ends") or []
    axes = op.integers(3, "axes") or range(len(starts))
    steps = op.integers(4) or [1] * len(starts)
    window = [slice(None)] * x.ndim
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        # Going backwards, ONNX clamps a start before the front to it; Python gives nothing.
        window[axis] = slice(max(start, -x.shape[axis]), end, step)
    return x[tuple(window)]


def _gather(op: Operation, x: Array) -> Array:
    return np.take(x, op.parameter(1), op.get("axis", 0))


def _expand(op: Operation, x: Array) -> Array:
    return np.broadcast_to(x, np.broadcast_shapes(x.shape, tuple(op.integers(1) or ())))


def _pad(op: Operation, x: Array) -> Array:
    pads, mode = op.integers(1, "pads") or [], op.get("mode", "constant")
    axes = op.integers(3) or range(x.ndim)
    widths = np.zeros((x.ndim, 2), int)
    widths[[axis_within(axis, x.ndim) for axis in axes]] = np.reshape(pads, (2, -1)).T
    cuts = np.maximum(-widths, 0)
    kept = tuple(slice(front, -back or None) for front, back in cuts)
    if mode in ("edge", "reflect", "wrap"):
        return np.pad(x[kept], widths + cuts, mode)
    if mode != "constant":
        raise Unsupported(f"mode {mode!r} is unknown")
    value = np.ravel(op.parameter(2, "value", 0.0))
    fill = _elements(op, value if value.size else np.zeros(1))
    return np.pad(x, widths + cuts, constant_values=fill[0])[kept]


def _depth_to_space(op: Operation, x: Array) -> Array:
    (n, _, rows, columns), block = x.shape, op.get("blocksize")
    if op.get("mode", "DCR") == "DCR":
        x = x.reshape(n, block, block, -1, rows, columns).transpose(0, 3, 4, 1, 5, 2)
    else:
        x = x.reshape(n, -1, block, block, rows, columns).transpose(0, 1, 4, 2, 5, 3)
    return x.reshape(n, -1, rows * block, columns * block)


def _space_to_depth(op: Operation, x: Array) -> Array:
    (n, channels, rows, columns), block = x.shape, op.get("blocksize")
    x = x.reshape(n, channels, rows // block, block, columns // block, block)
    order = (0, 3, 5, 1, 2, 4) if op.get("mode", "DCR") == "DCR" else (0, 1, 3, 5, 2, 4)
    return x.transpose(order).reshape(n, -1, rows // block, columns // block)


def _dropout(op: Operation) -> Value:
    if op.parameter(2, default=False) and op.parameter(1, "ratio", 0.5):
        raise Unsupported("it is in training mode; export the model for inference")
    return op.value()


def _cast(op: Operation) -> Value:
    like = op.inputs[1] if op.kind == "CastLike" else None
    to_float = not isinstance(like, np.ndarray) or like.dtype == np.float32
    if not to_float or op.get("to", TensorProto.FLOAT) != TensorProto.FLOAT:
        raise Unsupported("only a cast to a float type is compiled")
    return op.value()


CONVERTERS = {
    "Cast": Converter(_cast, elementwise=True),
    "CastLike": Converter(_cast, variables=2, elementwise=True),
    "Concat": _converter(_concat, variables=None),
    "DepthToSpace": _converter(_depth_to_space),
    "Dropout": Converter(_dropout, moves=True, elementwise=True),
    "Expand": _converter(_expand),
    "Flatten": _converter(_flatten),
    "Gather": _converter(_gather),
    "Identity": Converter(Operation.value, moves=True, elementwise=True),
    "Pad": _converter(_pad),
    "Reshape": _converter(_reshape),
    "Slice": _converter(_slice),
    "SpaceToDepth": _converter(_space_to_depth),
    "Split": _converter(_split),
    "Squeeze": _converter(_squeeze),
    "Tile": _converter(lambda op, x: np.tile(x, op.integers(1) or ())),
    "Transpose": _converter(lambda op, x: x.transpose(op.get("perm"))),
    "Unsqueeze": _converter(_unsqueeze),
}
