"""ONNX's convolutions and matrix products.

ConvTranspose becomes a convolution that computes each phase of the stride as channels. Gemm and
MatMul with a constant side become pointwise convolutions.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ... import ir
from ...frontend import Converter, SourceNode, Unsupported, windows
from ...frontend.builder import GraphBuilder, Site, View
from ...frontend.layout import as_pixels, channel_order, from_pixels
from ...frontend.limits import MAX_WEIGHTS, check_size
from ...frontend.source_node import SourceValue
from ...frontend.windows import pair
from ...ir import Array
from ..binary import combine
from ..matmul.converters import multiplied
from .nodes import Conv

#: The search for the cheapest phase takes time in proportion to the stride.
_MAX_STRIDE = 4096


@dataclass(frozen=True)
class _Filter:
    #: (output channel, tap row, tap column, input channel within the group)
    weight: Array
    bias: Array
    groups: int


def _conv(node: SourceNode) -> SourceValue:
    x = node.view()
    if len(x.shape) == 5:
        return _conv_in_depth(node, x)
    images, weight = windows.pictures(x), _four_axes(node.weight(1), len(x.shape))
    window = windows.sliding_window(node, weight.shape[2:], images.shape[1:3])
    groups, bias = node.attribute("group", 1), _bias(node, len(weight))
    kernel = _Filter(weight.transpose(0, 2, 3, 1), bias, groups)
    return windows.from_pictures(_convolve(node.builder, images, x.site, kernel, window), x)


def _conv_in_depth(node: SourceNode, x: View) -> View:
    """The frames under a window lie side by side in the channels of one picture of a batch."""
    weight, groups, zero = (
        node.weight(1),
        node.attribute("group", 1),
        node.builder.constant(np.zeros(1)),
    )
    deep, flat = windows.depth_and_plane(node)
    window = windows.sliding_window(deep, weight.shape[2:3], (1, x.shape[2]))
    frames = np.arange(x.shape[2]).reshape(1, -1, 1)
    windows.output_size(window, frames)
    taps = window.patches(frames, -1)[0, :, 0, :, 0]
    check_size((*x.shape[:2], taps.size, *x.shape[3:]))
    stacks = np.where(taps[..., None, None] < 0, zero, x.addresses[:, :, taps])
    stacks = stacks.reshape(len(stacks), groups, -1, *stacks.shape[2:]).transpose(
        0, 3, 5, 6, 1, 4, 2
    )
    images = stacks.reshape(-1, *x.shape[3:], x.shape[1] * taps.shape[1])
    plane = windows.sliding_window(flat, weight.shape[3:], x.shape[3:])
    weight = weight.transpose(0, 3, 4, 2, 1).reshape(len(weight), *weight.shape[3:], -1)
    result = _convolve(
        node.builder, images, x.site, _Filter(weight, _bias(node, len(weight)), groups), plane
    )
    return View(np.moveaxis(result.reshape(x.shape[0], -1, *result.shape[1:]), 4, 1))


def _four_axes(weight: Array, rank: int) -> Array:
    if weight.ndim != rank:
        raise Unsupported(f"its weight has rank {weight.ndim}, but its input has rank {rank}")
    return weight if rank == 4 else weight[:, :, None]


def _bias(node: SourceNode, channels: int) -> Array:
    if node.parameter(2) is None:
        return np.zeros(channels, np.float32)
    return node.weight(2).reshape(channels)


def _convolve(
    builder: GraphBuilder, images: Array, site: Site | None, kernel: _Filter, window: ir.Window
) -> Array:
    channels, wanted = images.shape[3], kernel.weight.shape[3] * kernel.groups
    if channels != wanted or len(kernel.weight) % kernel.groups:
        raise Unsupported(f"its input has {channels} channels, but its weight is for {wanted}")
    if len(images) == 1:
        return _convolve_one(builder, images[0], site, kernel, window)[None]
    # A batch is one tall picture, in which each member has its own padding and starts on a stride.
    rows, _ = windows.output_size(window, images[0])
    (top, left, bottom, right), stride = window.pads, window.strides[0]
    bottom += -(top + images.shape[1] + bottom) % stride
    zero = builder.constant(np.zeros(1))[0]
    tall = np.pad(images, [(0, 0), (top, bottom), (0, 0), (0, 0)], constant_values=zero)
    window = replace(window, pads=(0, left, 0, right))
    result = _convolve_one(builder, np.concatenate(tall), site, kernel, window)
    starts = np.arange(len(images)) * (tall.shape[1] // stride)
    return builder.trim(result[np.add.outer(starts, np.arange(rows))])


def _convolve_one(
    builder: GraphBuilder, image: Array, site: Site | None, kernel: _Filter, window: ir.Window
) -> Array:
    windows.output_size(window, image)  # It refuses a window that is larger than the image.
    image, window = windows.absorb_border(builder, image, window, lambda value: value == 0)
    weight, bias = kernel.weight, kernel.bias
    if len(builder.owners(image)) > 1:  # It has to be gathered anyway, as a cache has.
        image, window, weight = windows.only_taps(image, window, weight)
    order, restore = channel_order(image[len(image) // 2, image.shape[1] // 2]), None
    if (np.diff(order) < 0).any():
        if kernel.groups == 1:
            image, weight = image[..., order], weight[..., order]
        elif kernel.groups == len(weight) == len(order):
            image, weight, bias = image[..., order], weight[order], bias[order]
            restore = np.argsort(order)
    conv = Conv(weight=np.ascontiguousarray(weight), bias=bias, window=window, groups=kernel.groups)
    result = builder.addresses(builder.emit(conv, [builder.place(image, site)]))
    return result if restore is None else result[..., restore]


@dataclass(frozen=True)
class _Phases:
    """One axis of a transposed convolution: output `o` is phase `(o + lead) % stride` of step
    `(o + lead) // stride`. Tap `k` adds to `phase[k]` from the input at `step + reach[k]`."""

    phase: Array
    reach: Array
    lead: int
    steps: int

    @classmethod
    def cheapest(cls, taps: Array, stride: int, pad: int, length: int) -> _Phases:
        """`taps` are the kernel's dilated positions, and `length` is the output's."""
        choices = [
            cls(
                (taps - pad + lead) % stride,
                -((taps - pad + lead) // stride),
                lead,
                -(-(length + lead) // stride),
            )
            for lead in range(stride)
        ]
        return min(choices, key=lambda choice: choice.size * choice.steps)

    @property
    def size(self) -> int:
        return int(np.ptp(self.reach)) + 1

    def pads(self, length: int) -> tuple[int, int]:
        """What to add to an input of this length; less than zero means to cut."""
        return -int(self.reach.min()), self.steps + int(self.reach.max()) - length


def _transposed_geometry(
    node: SourceNode, window: ir.Window, extent: tuple[int, ...]
) -> list[tuple[int, int]]:
    """For rows and for columns: what is cut from the front of the full result, and the length."""
    mode, asked = node.attribute("auto_pad", ""), node.attribute("output_shape")
    spatial = len(node.value().shape) - 2
    geometry, extra = [], pair(node.attribute("output_padding"), 0)
    for axis, length in enumerate(extent):
        stride = window.strides[axis]
        full = (length - 1) * stride + window.span[axis] + extra[axis]
        if asked or mode.startswith("SAME"):
            wanted = pair(asked[-spatial:], 1)[axis] if asked else min(length * stride, full)
            geometry.append(((max(full - wanted, 0) + (mode != "SAME_UPPER")) // 2, wanted))
        else:
            geometry.append((window.pads[axis], full - window.pads[axis] - window.pads[axis + 2]))
    return geometry


def _phase_filter(
    node: SourceNode, weight: Array, window: ir.Window, axes: list[_Phases]
) -> _Filter:
    groups, (rows, columns) = node.attribute("group", 1), axes
    inputs, outputs = len(weight) // groups, weight.shape[1]
    shape = (groups, *window.strides, outputs, rows.size, columns.size, inputs)
    check_size(shape, MAX_WEIGHTS)
    spread = np.zeros(shape, np.float32)
    for i, j in np.ndindex(*window.size):
        tap = weight[:, :, i, j].reshape(groups, inputs, outputs).transpose(0, 2, 1)
        row, column = rows.reach[i] - rows.reach.min(), columns.reach[j] - columns.reach.min()
        spread[:, rows.phase[i], columns.phase[j], :, row, column] = tap
    bias = np.tile(_bias(node, groups * outputs).reshape(groups, -1), math.prod(window.strides))
    return _Filter(spread.reshape(-1, *shape[4:]), bias.ravel(), groups)


def _conv_transpose(node: SourceNode) -> SourceValue:
    x = node.view()
    images, weight = windows.pictures(x), _four_axes(node.weight(1), len(x.shape))
    window = windows.declared_window(node, weight.shape[2:])
    if max(window.strides) > _MAX_STRIDE:
        raise Unsupported(f"its stride passes the limit of {_MAX_STRIDE}")
    geometry = _transposed_geometry(node, window, images.shape[1:3])
    axes = [
        _Phases.cheapest(np.arange(window.size[i]) * window.dilations[i], window.strides[i], *pads)
        for i, pads in enumerate(geometry)
    ]
    kernel, (rows, columns) = _phase_filter(node, weight, window, axes), axes
    (top, bottom), (left, right) = rows.pads(images.shape[1]), columns.pads(images.shape[2])
    images = images[:, max(-top, 0) : min(bottom, 0) or None, max(-left, 0) : min(right, 0) or None]
    pads = max(top, 0), max(left, 0), max(bottom, 0), max(right, 0)
    phased = ir.Window(size=(rows.size, columns.size), pads=pads)
    result = _convolve(node.builder, images, x.site, kernel, phased)
    result = result.reshape(*result.shape[:3], kernel.groups, *window.strides, -1)
    result = result.transpose(0, 1, 4, 2, 5, 3, 6).reshape(
        len(images), rows.steps * window.strides[0], columns.steps * window.strides[1], -1
    )
    result = result[:, rows.lead :, columns.lead :]
    result = node.builder.trim(result[:, : geometry[0][1], : geometry[1][1]])
    return windows.from_pictures(result, x)


def _gemm(node: SourceNode) -> SourceValue:
    flips = node.attribute("transA"), node.attribute("transB")
    result = _product(node, *flips, node.attribute("alpha", 1.0))
    if len(node.inputs) < 3 or node.inputs[2] is None:
        return result
    addend, beta = node.value(2), np.array(node.attribute("beta", 1.0))
    if isinstance(addend, np.ndarray):
        return combine(node, "add", result, np.asarray(addend * beta))
    return combine(node, "add", result, combine(node, "mul", addend, beta))


def _product(
    node: SourceNode, flip_a: bool = False, flip_b: bool = False, gain: float = 1
) -> SourceValue:
    varying = [not isinstance(node.value(position), np.ndarray) for position in range(2)]
    views = [
        node.view(i) if varies or not any(varying) else None for i, varies in enumerate(varying)
    ]
    a, b = (x.addresses if x else node.weight(i, gain) for i, x in enumerate(views))
    a, b = a.mT if flip_a and a.ndim > 1 else a, b.mT if flip_b else b
    dropped = (-2,) * (a.ndim == 1) + (-1,) * (b.ndim == 1)
    a, b = np.atleast_2d(a), b[:, None] if b.ndim == 1 else b
    if a.shape[-1] != b.shape[-2] or not a.size or not b.size:
        raise Unsupported(f"shapes {list(a.shape)} and {list(b.shape)} cannot be multiplied")
    first, second = (x.site if x else None for x in views)
    if all(views):
        result = View(multiplied(node.builder, a, b, [first, second]).squeeze(dropped))
        return result if gain == 1 else combine(node, "mul", result, np.array(gain))
    if views[0]:
        return View(_times(node.builder, View(a, first), b).squeeze(dropped))
    return View(_times(node.builder, View(b.mT, second), a.mT).mT.squeeze(dropped))


def _times(builder: GraphBuilder, x: View, matrix: Array) -> Array:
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


def _pointwise(builder: GraphBuilder, vectors: View, weight: Array, groups: int) -> Array:
    tensor, pixels = as_pixels(builder, vectors)
    weight, bias = np.ascontiguousarray(weight[:, None, None, :]), np.zeros(len(weight), np.float32)
    output = builder.emit(Conv(weight=weight, bias=bias, groups=groups), [tensor])
    return from_pixels(builder, output, pixels)


_PRODUCT = "`conv` if one side is a constant, and else `matmul` or a part of `attention`. Any rank."
CONVERTERS = {
    "Conv": Converter(
        _conv,
        channels_first="always",
        summary="`conv`. 1-D to 3-D, with constant weights. Any window and any groups.",
    ),
    "ConvTranspose": Converter(
        _conv_transpose,
        channels_first="always",
        summary="`conv`, whose channels hold the stride's phases, then `move`. 1-D or 2-D.",
    ),
    "Gemm": Converter(_gemm, variables=3, summary=_PRODUCT),
    "MatMul": Converter(_product, variables=2, summary=_PRODUCT),
}
