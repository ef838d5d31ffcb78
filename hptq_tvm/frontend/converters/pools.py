"""MaxPool and AveragePool."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...ir import Array, Layer, Pool, Window
from ..builder import Builder
from ..expressions import UNBOUNDED
from ..limits import Unsupported, check_size
from ..source_node import Converter, Operation, Value
from .windows import absorb_border, from_pictures, output_size, pictures, sliding_window


def _pool(op: Operation) -> Value:
    builder, x = op.builder, op.view()
    images = pictures(x)
    image = np.moveaxis(images, 0, 2).reshape(
        *images.shape[1:3], -1
    )  # the batch joins the channels
    declared = sliding_window(op, op.get("kernel_shape"), image.shape[:2])
    window = _round_up(declared, image) if op.get("ceil_mode") else declared
    size = output_size(window, image)
    counted = declared.pads if op.get("count_include_pad") else (0, 0, 0, 0)
    counts = _counts(window, image, counted)
    if not counts.all():
        raise Unsupported("one of its windows lies wholly in the padding")
    if op.kind == "MaxPool":
        image, window = _absorb_minimum(builder, image, window)
        kind, weight = "max", None
    else:
        inside, wider = absorb_border(builder, image, window, lambda value: value == 0)
        if _counts(wider, inside, (0, 0, 0, 0)).all():
            image, window = inside, wider
        kind, weight = "sum", (1 / counts).astype(np.float32)
    source = builder.place(image, x.site)
    shape = (*size, source.channels)
    output = builder.emit(Pool, [source], shape, kind=kind, window=window, weight=weight)
    result = builder.addresses(output).reshape(*size, len(images), -1)
    return from_pictures(np.moveaxis(result, 2, 0), x)


def _round_up(window: Window, image: Array) -> Window:
    """`ceil_mode`: pad the end for one more window, unless that would start beyond the input."""
    ends = []
    for axis in range(2):
        stride, span, end = window.strides[axis], window.span[axis], window.pads[axis + 2]
        reach = window.pads[axis] + image.shape[axis]
        last = -(-(reach + end - span) // stride) * stride
        if last >= reach:
            last -= stride
        ends.append(max(last + span - reach, 0))
    return replace(window, pads=(*window.pads[:2], ends[0], ends[1]))


def _counts(window: Window, image: Array, margins: tuple[int, ...]) -> Array:
    """How many taps of each window fall in the image and its margins: (rows or 1, columns or 1)."""
    counts = []
    for axis, length in enumerate(output_size(window, image)):
        check_size((length, window.size[axis]))
        starts = np.arange(length) * window.strides[axis] - window.pads[axis]
        taps = np.add.outer(starts, np.arange(window.size[axis]) * window.dilations[axis])
        count = ((taps >= -margins[axis]) & (taps < image.shape[axis] + margins[axis + 2])).sum(1)
        counts.append(count if np.ptp(count) else count[:1])
    return np.outer(*counts)


def _absorb_minimum(builder: Builder, image: Array, window: Window) -> tuple[Array, Window]:
    """A constant border can go where it never wins, such as zeros around a ReLU's result."""
    floor = np.inf
    for tensor in builder.owners(image):
        if builder.value_of(tensor) is None:
            node = builder.nodes.get(tensor.name)
            low = node.activation.low if isinstance(node, Layer) else None
            high = node.activation.high if isinstance(node, Layer) else None
            bounds = [
                -UNBOUNDED if low is None else low.min(),
                np.inf if high is None else high.min(),
            ]
            floor = min(floor, *map(float, bounds))
    inside, wider = absorb_border(builder, image, window, lambda value: value <= floor)
    return (inside, wider) if _counts(wider, inside, (0, 0, 0, 0)).all() else (image, window)


CONVERTERS = {"AveragePool": Converter(_pool), "MaxPool": Converter(_pool)}
