"""Conv, and ConvTranspose as a convolution that computes each phase of the stride as channels."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...ir import Array, Conv, Window
from ..builder import Builder, Site
from ..layout import channel_order
from ..limits import MAX_WEIGHTS, Unsupported, check_size
from ..source_node import Converter, Operation, Value
from .windows import (
    absorb_border,
    declared_window,
    from_pictures,
    output_size,
    pair,
    pictures,
    sliding_window,
)

_MAX_STRIDE = 4096


@dataclass(frozen=True)
class _Filter:
    #: (output channel, tap row, tap column, input channel within the group)
    weight: Array
    bias: Array
    groups: int


def _conv(op: Operation) -> Value:
    x = op.view()
    images, weight = pictures(x), _four_axes(op.weight(1), len(x.shape))
    window = sliding_window(op, weight.shape[2:], images.shape[1:3])
    kernel = _Filter(weight.transpose(0, 2, 3, 1), _bias(op, len(weight)), op.get("group", 1))
    return from_pictures(_convolve(op.builder, images, x.site, kernel, window), x)


def _four_axes(weight: Array, rank: int) -> Array:
    if weight.ndim != rank:
        raise Unsupported(f"its weight has rank {weight.ndim}, but its input has rank {rank}")
    return weight if rank == 4 else weight[:, :, None]


def _bias(op: Operation, channels: int) -> Array:
    if op.parameter(2) is None:
        return np.zeros(channels, np.float32)
    return op.weight(2).reshape(channels)


def _convolve(
    builder: Builder, images: Array, site: Site | None, kernel: _Filter, window: Window
) -> Array:
    channels, wanted = images.shape[3], kernel.weight.shape[3] * kernel.groups
    if channels != wanted or len(kernel.weight) % kernel.groups:
        raise Unsupported(f"its input has {channels} channels, but its weight is for {wanted}")
    if len(images) == 1:
        return _convolve_one(builder, images[0], site, kernel, window)[None]
    # A batch is one tall picture, in which each member has its own padding and starts on a stride.
    rows, _ = output_size(window, images[0])
    (top, left, bottom, right), stride = window.pads, window.strides[0]
    bottom += -(top + images.shape[1] + bottom) % stride
    zero = builder.constant(np.zeros(1))[0]
    tall = np.pad(images, [(0, 0), (top, bottom), (0, 0), (0, 0)], constant_values=zero)
    window = replace(window, pads=(0, left, 0, right))
    result = _convolve_one(builder, np.concatenate(tall), site, kernel, window)
    starts = np.arange(len(images)) * (tall.shape[1] // stride)
    return builder.trim(result[np.add.outer(starts, np.arange(rows))])


def _convolve_one(
    builder: Builder, image: Array, site: Site | None, kernel: _Filter, window: Window
) -> Array:
    size = output_size(window, image)
    image, window = absorb_border(builder, image, window, lambda value: value == 0)
    weight, bias = kernel.weight, kernel.bias
    order, restore = channel_order(image[len(image) // 2, image.shape[1] // 2]), None
    if (np.diff(order) < 0).any():
        if kernel.groups == 1:
            image, weight = image[..., order], weight[..., order]
        elif kernel.groups == len(weight) == len(order):
            image, weight, bias = image[..., order], weight[order], bias[order]
            restore = np.argsort(order)
    output = builder.emit(
        Conv,
        [builder.place(image, site)],
        (*size, len(weight)),
        weight=np.ascontiguousarray(weight),
        bias=bias,
        window=window,
        groups=kernel.groups,
    )
    result = builder.addresses(output)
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
    op: Operation, window: Window, extent: tuple[int, ...]
) -> list[tuple[int, int]]:
    """For rows and for columns: what is cut from the front of the full result, and the length."""
    mode, asked = op.get("auto_pad", ""), op.get("output_shape")
    spatial = len(op.value().shape) - 2
    geometry = []
    for axis, length in enumerate(extent):
        stride = window.strides[axis]
        full = (length - 1) * stride + window.span[axis] + pair(op.get("output_padding"), 0)[axis]
        if asked or mode.startswith("SAME"):
            wanted = pair(asked[-spatial:], 1)[axis] if asked else min(length * stride, full)
            geometry.append(((max(full - wanted, 0) + (mode != "SAME_UPPER")) // 2, wanted))
        else:
            geometry.append((window.pads[axis], full - window.pads[axis] - window.pads[axis + 2]))
    return geometry


def _phase_filter(op: Operation, weight: Array, window: Window, axes: list[_Phases]) -> _Filter:
    groups, (rows, columns) = op.get("group", 1), axes
    inputs, outputs = len(weight) // groups, weight.shape[1]
    shape = (groups, *window.strides, outputs, rows.size, columns.size, inputs)
    check_size(shape, MAX_WEIGHTS)
    spread = np.zeros(shape, np.float32)
    for i, j in np.ndindex(*window.size):
        tap = weight[:, :, i, j].reshape(groups, inputs, outputs).transpose(0, 2, 1)
        row, column = rows.reach[i] - rows.reach.min(), columns.reach[j] - columns.reach.min()
        spread[:, rows.phase[i], columns.phase[j], :, row, column] = tap
    bias = np.tile(_bias(op, groups * outputs).reshape(groups, -1), math.prod(window.strides))
    return _Filter(spread.reshape(-1, *shape[4:]), bias.ravel(), groups)


def _conv_transpose(op: Operation) -> Value:
    x = op.view()
    images, weight = pictures(x), _four_axes(op.weight(1), len(x.shape))
    window = declared_window(op, weight.shape[2:])
    if max(window.strides) > _MAX_STRIDE:
        raise Unsupported(f"its stride passes the limit of {_MAX_STRIDE}")
    geometry = _transposed_geometry(op, window, images.shape[1:3])
    axes = [
        _Phases.cheapest(np.arange(window.size[i]) * window.dilations[i], window.strides[i], *pads)
        for i, pads in enumerate(geometry)
    ]
    kernel, (rows, columns) = _phase_filter(op, weight, window, axes), axes
    (top, bottom), (left, right) = rows.pads(images.shape[1]), columns.pads(images.shape[2])
    images = images[:, max(-top, 0) : min(bottom, 0) or None, max(-left, 0) : min(right, 0) or None]
    pads = max(top, 0), max(left, 0), max(bottom, 0), max(right, 0)
    phased = Window(size=(rows.size, columns.size), pads=pads)
    result = _convolve(op.builder, images, x.site, kernel, phased)
    result = result.reshape(*result.shape[:3], kernel.groups, *window.strides, -1)
    result = result.transpose(0, 1, 4, 2, 5, 3, 6).reshape(
        len(images), rows.steps * window.strides[0], columns.steps * window.strides[1], -1
    )
    result = result[:, rows.lead :, columns.lead :]
    return from_pictures(op.builder.trim(result[:, : geometry[0][1], : geometry[1][1]]), x)


CONVERTERS = {"Conv": Converter(_conv), "ConvTranspose": Converter(_conv_transpose)}
