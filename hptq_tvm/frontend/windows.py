"""The geometry that convolutions and pools share. One spatial axis counts as a single row."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..ir import Array, Window
from .builder import GraphBuilder, View
from .limits import Unsupported
from .source_node import SourceNode


def pictures(x: View) -> Array:
    """The addresses of an ONNX image as (batch, row, column, channel)."""
    if len(x.shape) not in (3, 4):
        raise Unsupported(f"it has {len(x.shape) - 2} spatial axes, which is not compiled")
    addresses = x.addresses if len(x.shape) == 4 else x.addresses[:, :, None]
    return addresses.transpose(0, 2, 3, 1)


def from_pictures(addresses: Array, like: View) -> View:
    """Undo `pictures`."""
    addresses = addresses.transpose(0, 3, 1, 2)
    return View(addresses if len(like.shape) == 4 else addresses[:, :, 0])


def pair(values: Sequence[int] | None, default: int) -> tuple[int, int]:
    rows, columns = (default, default, *(values or ()))[-2:]
    return int(rows), int(columns)


def declared_window(node: SourceNode, size: Sequence[int]) -> Window:
    """The window as the attributes give it, without `auto_pad`."""
    pads = node.attribute("pads") or []
    before, after = pair(pads[: len(pads) // 2], 0), pair(pads[len(pads) // 2 :], 0)
    window = Window(
        size=pair(size, 1),
        strides=pair(node.attribute("strides"), 1),
        dilations=pair(node.attribute("dilations"), 1),
        pads=(0, 0, 0, 0) if node.attribute("auto_pad") == "VALID" else before + after,
    )
    if min(window.size + window.strides + window.dilations) < 1 or min(window.pads) < 0:
        raise Unsupported("its sizes, strides and dilations must be positive, and no pad negative")
    return window


def sliding_window(node: SourceNode, size: Sequence[int], extent: Sequence[int]) -> Window:
    """The window of a convolution or a pool over rows and columns of this extent."""
    window, mode = declared_window(node, size), node.attribute("auto_pad", "")
    if not mode.startswith("SAME"):
        return window
    totals = [
        max(0, (-(-length // stride) - 1) * stride + span - length)
        for length, stride, span in zip(extent, window.strides, window.span, strict=True)
    ]
    top, left = ((total + (mode == "SAME_LOWER")) // 2 for total in totals)
    return replace(window, pads=(top, left, totals[0] - top, totals[1] - left))


def depth_and_plane(node: SourceNode) -> tuple[SourceNode, SourceNode]:
    """A node with three spatial axes, as one along the first and one along the other two."""

    def along(axes: slice) -> SourceNode:
        own = {
            name: np.reshape(values, (-1, 3))[:, axes].ravel().tolist()
            for name, values in node.attributes.items()
            if name in ("kernel_shape", "strides", "dilations", "pads")
        }
        return replace(node, attributes={**node.attributes, **own})

    return along(slice(1)), along(slice(1, 3))


def absorb_border(
    builder: GraphBuilder, image: Array, window: Window, is_neutral: Callable[[float], bool]
) -> tuple[Array, Window]:
    """Move a border of constants that act as the window's own padding does into that padding."""
    owners = builder.owners(image)
    neutral = [
        builder.base(tensor)
        for tensor in owners
        if (value := builder.value_of(tensor)) is not None
        and value.size == 1
        and is_neutral(value.item())
    ]
    if not neutral or len(neutral) == len(owners):
        return image, window
    content = ~np.isin(image, neutral)
    rows, columns = np.flatnonzero(content.any((1, 2))), np.flatnonzero(content.any((0, 2)))
    border = rows[0], columns[0], len(image) - 1 - rows[-1], image.shape[1] - 1 - columns[-1]
    top, left, bottom, right = (int(a + b) for a, b in zip(window.pads, border, strict=True))
    inside = image[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    return inside, replace(window, pads=(top, left, bottom, right))


def only_taps(image: Array, window: Window, weight: Array) -> tuple[Array, Window, Array]:
    """Along an axis that the window fits just once, keep only what some weight multiplies."""
    dilations = list(window.dilations)
    for axis in range(2):
        taps = np.flatnonzero(weight.any(axis=(0, 2 - axis, 3)))
        if image.shape[axis] == window.span[axis] and len(taps) and not any(window.pads[axis::2]):
            image, weight = image.take(taps * dilations[axis], axis), weight.take(taps, axis + 1)
            dilations[axis] = 1
    size = weight.shape[1], weight.shape[2]
    return image, replace(window, size=size, dilations=(dilations[0], dilations[1])), weight


def output_size(window: Window, image: Array) -> tuple[int, int]:
    rows, columns = window.output_size((image.shape[0], image.shape[1], 1))
    if min(rows, columns) < 1:
        raise Unsupported(f"its window is larger than its input of {list(image.shape[:2])}")
    return rows, columns
