"""ONNX's norms, and the layout in which a norm finds its units."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import ir
from ...frontend import Converter, SourceNode, Unsupported
from ...frontend.builder import OFFSET_MASK, GraphBuilder, Site, View
from ...frontend.layout import whole
from ...frontend.source_node import SourceValue, axis_within
from ...ir import Array
from ..binary import combine, quotient
from .nodes import Norm

#: MeanVarianceNormalization adds this to the deviation, unless it names another.
_MARGIN = 1e-9


def normalized(builder: GraphBuilder, units: Array, site: Site | None, **fields: Any) -> Array:
    """The addresses of a norm's result, given those of its input with a row for each unit."""
    if (found := _in_place(builder, units)) is None:
        tensor = builder.place(units[None], site)
        units, found = builder.addresses(tensor)[0], (tensor, 1, 1)
    tensor, pixels, groups = found
    ones = np.ones(tensor.channels, np.float32)
    norm = Norm(pixels=pixels, groups=groups, scale=ones, bias=0 * ones, **fields)
    return units - builder.base(tensor) + builder.base(builder.emit(norm, [tensor]))


def _in_place(builder: GraphBuilder, units: Array) -> tuple[ir.Tensor, int, int] | None:
    """The tensor that holds the units, with a norm's `pixels` and `groups`, if those can say it."""
    if (tensor := whole(builder, units)) is None:
        return None
    pixel, channel = np.divmod(units & OFFSET_MASK, tensor.channels)
    width = len(np.unique(channel[0]))
    pixels, rest = divmod(units.shape[1], width)
    if rest or tensor.channels % width or tensor.size // tensor.channels % pixels:
        return None
    if np.ptp(pixel // pixels, axis=1).any() or np.ptp(channel // width, axis=1).any():
        return None
    return tensor, pixels, tensor.channels // width


def over_axes(builder: GraphBuilder, x: View, axes: Sequence[int], **fields: Any) -> View:
    """A norm whose units lie along these axes."""
    axes = sorted({axis_within(axis, len(x.shape)) for axis in axes})
    last = range(-len(axes), 0)
    moved = np.moveaxis(x.addresses, axes, last)
    units = moved.reshape(-1, math.prod(x.shape[axis] for axis in axes))
    result = normalized(builder, units, x.site, **fields)
    return View(np.moveaxis(result.reshape(moved.shape), last, axes))


def _with_gain(node: SourceNode, x: View, shape: Sequence[int] | None = None) -> SourceValue:
    """Times input 1 and plus input 2, as far as they are there, each in this shape."""
    result: SourceValue = x
    for kind, value in zip(("mul", "add"), node.inputs[1:], strict=False):
        if value is not None:
            value = value.reshape(shape) if shape and isinstance(value, np.ndarray) else value
            result = combine(node, kind, result, value)
    return result


def _epsilon(node: SourceNode) -> float:
    if not 0 <= (epsilon := float(node.attribute("epsilon", 1e-5))) < math.inf:
        raise Unsupported("its epsilon is negative or not finite")
    return epsilon


def _layer_norm(node: SourceNode) -> list[Any]:
    x, centred = node.view(), node.kind == "LayerNormalization"
    axes = range(axis_within(node.attribute("axis", -1), len(x.shape)), len(x.shape))
    result = _with_gain(
        node, over_axes(node.builder, x, axes, centred=centred, epsilon=_epsilon(node))
    )
    if node.output_count == 1:
        return [result]
    build = node.build
    mean = build.onnx("ReduceMean", x, list(axes))
    variance = build.onnx("ReduceMean", (build.onnx("Sub", x, mean)) ** 2, list(axes))
    return [result, mean, (variance + _epsilon(node)) ** -0.5]


def _group_norm(node: SourceNode) -> SourceValue:
    x = node.view()
    groups = node.attribute("num_groups", x.shape[1])
    split = (x.shape[0], groups, x.shape[1] // groups, -1)
    grouped = View(x.addresses.reshape(split), x.site)
    result = over_axes(node.builder, grouped, (2, 3), epsilon=_epsilon(node))
    # Before opset 21, the gain and the bias have one value a group.
    gained = node.as_view(_with_gain(node, result, (groups, -1, 1)))
    return View(gained.addresses.reshape(x.shape), gained.site)


def _standardized(node: SourceNode) -> SourceValue:
    axes = node.attribute("axes", (0, 2, 3))
    return over_axes(node.builder, node.view(), axes, margin=node.attribute("epsilon", _MARGIN))


def unit_length(node: SourceNode, axis: int, power: int) -> SourceValue:
    """Divide by the L1 or the L2 norm along an axis. Zeros stay zero."""
    x = node.view()
    if power == 1:
        length = node.build.onnx("ReduceL1", x, [axis])
        return quotient(node, x, node.build._view(length), guarded=True)
    if power != 2:
        raise Unsupported("its p is neither 1 nor 2")
    result = over_axes(node.builder, x, [axis], centred=False)
    return combine(node, "mul", result, np.array(x.shape[axis] ** -0.5))


def _lp_norm(node: SourceNode) -> SourceValue:
    return unit_length(node, node.attribute("axis", -1), node.attribute("p", 2))


_BECOMES = "`norm`, which holds the gain and the bias."
_LAYER = Converter(_layer_norm, variables=3, summary=_BECOMES)
_GROUP = Converter(_group_norm, channels_first="mostly", summary=_BECOMES)
CONVERTERS = {
    "LayerNormalization": _LAYER,
    "RMSNormalization": _LAYER,
    "GroupNormalization": _GROUP,
    "InstanceNormalization": _GROUP,
    "MeanVarianceNormalization": Converter(_standardized, summary="`norm`, over any axes."),
    "LpNormalization": Converter(_lp_norm, summary="`norm`, or `divide` where `p` is 1."),
}
