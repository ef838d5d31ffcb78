"""ONNX's operators that only move elements. Each is a numpy call, on addresses or on constants."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...frontend import Converter, SourceNode, Unsupported
from ...frontend.builder import View
from ...frontend.source_node import SourceValue, axis_within
from ...ir import Array
from ..embedding import gathered
from ..gather import picked

_MOVE = "one `move` for a whole chain of them, or none. Indices and shapes are constants."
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

    return Converter(convert, moves=True, **{"summary": _MOVE, **facts})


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


def _gather(node: SourceNode) -> Any:
    data, axis = node.value(), axis_within(node.attribute("axis", 0), len(node.value().shape))
    if isinstance(indices := node.value(1), np.ndarray):
        return _converter(lambda _, x: np.take(x, indices, axis))(node)
    if isinstance(data, np.ndarray):
        return gathered(node, data, node.view(1), axis)
    x, chosen, count = node.view(), node.view(1), len(indices.shape)
    rows = View(np.moveaxis(x.addresses, axis, 0), x.site)
    result = picked(node, rows, View(chosen.addresses[..., None], chosen.site)).addresses
    return View(np.moveaxis(result, range(count), range(axis, axis + count)))


def _gather_elements(node: SourceNode, x: Array) -> Array:
    indices = node.parameter(1)
    places = list(np.indices(indices.shape, sparse=True))
    places[node.attribute("axis", 0)] = indices
    return x[tuple(places)]


def _gather_tuples(node: SourceNode, x: Array) -> Array:
    indices = node.parameter(1)
    batches = np.indices(indices.shape[:-1], sparse=True)[: node.attribute("batch_dims", 0)]
    return x[(*batches, *np.moveaxis(indices, -1, 0))]


def _gather_nd(node: SourceNode) -> Any:
    if isinstance(node.value(1), np.ndarray):
        return _converter(_gather_tuples)(node)
    indices, count = node.view(1).addresses, node.attribute("batch_dims", 0)
    batches = np.moveaxis(np.indices(indices.shape[:-1])[:count], 0, -1)
    whole = np.concatenate([node.builder.constant(batches), indices], axis=-1)
    return picked(node, node.view(), View(whole, node.view(1).site))


def _reverse_sequence(node: SourceNode, x: Array) -> Array:
    axes = node.attribute("batch_axis", 1), node.attribute("time_axis", 0)
    result = x.copy()
    for member, length in zip(
        np.moveaxis(result, axes, (0, 1)), node.integers(1) or (), strict=True
    ):
        member[:length] = member[:length][::-1]
    return result


def _scatter_tuples(node: SourceNode, x: Array) -> Array:
    result, updates = x.copy(), _updates(node)
    result[tuple(np.moveaxis(node.parameter(1), -1, 0))] = updates
    return result


def _scatter_elements(node: SourceNode, x: Array) -> Array:
    result, updates, indices = x.copy(), _updates(node), node.parameter(1)
    places = list(np.indices(indices.shape, sparse=True))
    places[node.attribute("axis", 0)] = indices
    result[tuple(places)] = updates
    return result


def _updates(node: SourceNode) -> Array:
    if (reduction := node.attribute("reduction", "none")) != "none":
        raise Unsupported(f"its reduction {reduction!r} is not compiled")
    return _elements(node, node.value(2))


def _triangle(node: SourceNode, x: Array) -> Array:
    half = np.triu if node.attribute("upper", 1) else np.tril
    kept = half(np.ones(x.shape[-2:], bool), (node.integers(1) or [0])[0])
    return np.where(kept, x, _elements(node, np.zeros(1, x.dtype)))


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


_SCATTER = "a `move`, or none. The indices are constants, and there is no reduction."
_NOTHING = "nothing. No training mode, and no output of the mask."
CONVERTERS = {
    "Concat": _converter(_concat, variables=None),
    "DepthToSpace": _converter(_depth_to_space, channels_first="always"),
    "Dropout": Converter(_dropout, moves=True, elementwise=True, summary=_NOTHING),
    "Expand": _converter(_expand),
    "Flatten": _converter(_flatten),
    "Gather": Converter(
        _gather,
        variables=2,
        moves=True,
        summary="a `move`; if the indices vary, `embedding`, or `gather` if the table varies too.",
    ),
    "GatherElements": _converter(_gather_elements),
    "GatherND": Converter(
        _gather_nd, variables=2, moves=True, summary="a `move`, or `gather` if the indices vary."
    ),
    "Identity": Converter(SourceNode.value, moves=True, elementwise=True, summary=_NOTHING),
    "Pad": _converter(_pad, summary="a window's padding, or a `move`. Any mode."),
    "Reshape": _converter(_reshape),
    "ReverseSequence": _converter(_reverse_sequence),
    "ScatterElements": _converter(_scatter_elements, variables=3, summary=_SCATTER),
    "ScatterND": _converter(_scatter_tuples, variables=3, summary=_SCATTER),
    "Slice": _converter(_slice),
    "SpaceToDepth": _converter(_space_to_depth, channels_first="always"),
    "Split": _converter(_split),
    "Squeeze": _converter(_squeeze),
    "Tile": _converter(lambda node, x: np.tile(x, node.integers(1) or ())),
    "Transpose": _converter(lambda node, x: x.transpose(node.attribute("perm"))),
    "Trilu": _converter(_triangle),
    "Unsqueeze": _converter(_unsqueeze),
}
