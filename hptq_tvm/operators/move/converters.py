"""ONNX's operators that only move elements. Each is a numpy call, on addresses or on constants."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...frontend import Converter, SourceNode, Unsupported
from ...frontend.builder import View
from ...frontend.source_node import SourceValue, axis_within
from ...ir import Array

_Shuffle = Callable[[SourceNode, Array], Array | list[Array]]


def _is_constant(node: SourceNode) -> bool:
    return all(value is None or isinstance(value, np.ndarray) for value in node.inputs)


def _elements(node: SourceNode, value: SourceValue) -> Array:
    if isinstance(value, np.ndarray) and _is_constant(node):
        return value
    return node.as_view(value).addresses


def _converter(rearrange: _Shuffle, **facts: Any) -> Converter:
    def convert(node: SourceNode) -> list[SourceValue]:
        results = rearrange(node, _elements(node, node.value()))
        arrays = map(np.asarray, results if isinstance(results, list) else [results])
        return [array if _is_constant(node) else View(array) for array in arrays]

    return Converter(convert, moves=True, **facts)


def _reshape(node: SourceNode, x: Array) -> Array:
    shape = node.integers(1) or []
    if not node.attribute("allowzero"):
        shape = [length or x.shape[axis] for axis, length in enumerate(shape)]
    return x.reshape(shape)


def _flatten(node: SourceNode, x: Array) -> Array:
    axis = node.attribute("axis", 1)
    return x.reshape(math.prod(x.shape[:axis]), math.prod(x.shape[axis:]))


def _squeeze(node: SourceNode, x: Array) -> Array:
    return x.squeeze(tuple(node.integers(1, "axes") or ()) or None)


def _unsqueeze(node: SourceNode, x: Array) -> Array:
    return np.expand_dims(x, tuple(node.integers(1, "axes") or ()))


def _concat(node: SourceNode, first: Array) -> Array:
    others = [_elements(node, node.value(position)) for position in range(1, len(node.inputs))]
    parts = [part for part in (first, *others) if part.shape != (0,)]
    return np.concatenate(parts or [first], node.attribute("axis"))


def _split(node: SourceNode, x: Array) -> list[Array]:
    axis = node.attribute("axis", 0)
    equal = [-(-x.shape[axis] // node.output_count)] * node.output_count
    lengths = node.integers(1, "split") or equal
    return np.split(x, np.cumsum(lengths[:-1]).astype(int), axis)


def _slice(node: SourceNode, x: Array) -> Array:
    starts, ends = node.integers(1, "starts") or [], node.integers(2, "ends") or []
    axes = node.integers(3, "axes") or range(len(starts))
    steps = node.integers(4) or [1] * len(starts)
    window = [slice(None)] * x.ndim
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        # Going backwards, ONNX clamps a start before the front to it; Python gives nothing.
        window[axis] = slice(max(start, -x.shape[axis]), end, step)
    return x[tuple(window)]


def _gather(node: SourceNode, x: Array) -> Array:
    return np.take(x, node.parameter(1), node.attribute("axis", 0))


def _expand(node: SourceNode, x: Array) -> Array:
    return np.broadcast_to(x, np.broadcast_shapes(x.shape, tuple(node.integers(1) or ())))


def _pad(node: SourceNode, x: Array) -> Array:
    pads, mode = node.integers(1, "pads") or [], node.attribute("mode", "constant")
    axes = node.integers(3) or range(x.ndim)
    widths = np.zeros((x.ndim, 2), int)
    widths[[axis_within(axis, x.ndim) for axis in axes]] = np.reshape(pads, (2, -1)).T
    cuts = np.maximum(-widths, 0)
    kept = tuple(slice(front, -back or None) for front, back in cuts)
    if mode in ("edge", "reflect", "wrap"):
        return np.pad(x[kept], widths + cuts, mode)
    if mode != "constant":
        raise Unsupported(f"mode {mode!r} is unknown")
    value = np.ravel(node.parameter(2, "value", 0.0))
    fill = _elements(node, value if value.size else np.zeros(1))
    return np.pad(x, widths + cuts, constant_values=fill[0])[kept]


def _depth_to_space(node: SourceNode, x: Array) -> Array:
    (n, _, rows, columns), block = x.shape, node.attribute("blocksize")
    if node.attribute("mode", "DCR") == "DCR":
        x = x.reshape(n, block, block, -1, rows, columns).transpose(0, 3, 4, 1, 5, 2)
    else:
        x = x.reshape(n, -1, block, block, rows, columns).transpose(0, 1, 4, 2, 5, 3)
    return x.reshape(n, -1, rows * block, columns * block)


def _space_to_depth(node: SourceNode, x: Array) -> Array:
    (n, channels, rows, columns), block = x.shape, node.attribute("blocksize")
    x = x.reshape(n, channels, rows // block, block, columns // block, block)
    order = (0, 3, 5, 1, 2, 4) if node.attribute("mode", "DCR") == "DCR" else (0, 1, 3, 5, 2, 4)
    return x.transpose(order).reshape(n, -1, rows // block, columns // block)


def _dropout(node: SourceNode) -> SourceValue:
    if node.parameter(2, default=False) and node.parameter(1, "ratio", 0.5):
        raise Unsupported("it is in training mode; export the model for inference")
    return node.value()


def _cast(node: SourceNode) -> SourceValue:
    from onnx import TensorProto

    like = node.inputs[1] if node.kind == "CastLike" else None
    to_float = not isinstance(like, np.ndarray) or like.dtype == np.float32
    if not to_float or node.attribute("to", TensorProto.FLOAT) != TensorProto.FLOAT:
        raise Unsupported("only a cast to a float type is compiled")
    return node.value()


CONVERTERS = {
    "Cast": Converter(_cast, elementwise=True),
    "CastLike": Converter(_cast, variables=2, elementwise=True),
    "Concat": _converter(_concat, variables=None),
    "DepthToSpace": _converter(_depth_to_space, channels_first="always"),
    "Dropout": Converter(_dropout, moves=True, elementwise=True),
    "Expand": _converter(_expand),
    "Flatten": _converter(_flatten),
    "Gather": _converter(_gather),
    "Identity": Converter(SourceNode.value, moves=True, elementwise=True),
    "Pad": _converter(_pad),
    "Reshape": _converter(_reshape),
    "Slice": _converter(_slice),
    "SpaceToDepth": _converter(_space_to_depth, channels_first="always"),
    "Split": _converter(_split),
    "Squeeze": _converter(_squeeze),
    "Tile": _converter(lambda node, x: np.tile(x, node.integers(1) or ())),
    "Transpose": _converter(lambda node, x: x.transpose(node.attribute("perm"))),
    "Unsqueeze": _converter(_unsqueeze),
}
