"""Chooses the order in which a layer sees a value, so that as little as possible has to move."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..ir import Array, Shape, Tensor
from .builder import OFFSET_BITS, OFFSET_MASK, GraphBuilder, View, three_axes


@dataclass(frozen=True)
class Layout:
    """Where each element of a value lies in a tensor of some `shape`."""

    offsets: Array
    shape: Shape

    @classmethod
    def of_axes(cls, shape: Sequence[int], axes: Sequence[int], stored: Shape) -> Layout:
        """The layout that stores a value's axes in the given order."""
        offsets = np.arange(math.prod(shape)).reshape([shape[axis] for axis in axes])
        return cls(offsets.transpose(np.argsort(axes).astype(int)), stored)

    def arrange(self, array: Array) -> Array:
        """An array that broadcasts to the value's shape, as rows, columns and channels."""
        arranged = np.empty(self.offsets.size, array.dtype)
        arranged[self.offsets] = array
        return arranged.reshape(self.shape)

    def view(self, builder: GraphBuilder, tensor: Tensor) -> View:
        return View(np.asarray(self.offsets + builder.base(tensor)))


def reads_all(tensor: Tensor, offsets: Array, used: int | None = None) -> bool:
    """Whether the offsets reach every element of a tensor, or of the `used` that matter."""
    if offsets.size < (used or tensor.size):
        return False
    seen = np.zeros(tensor.size, bool)
    seen[offsets.ravel("K")] = True
    return int(np.count_nonzero(seen)) >= (used or tensor.size)


def whole(builder: GraphBuilder, addresses: Array) -> Tensor | None:
    """The tensor of which these are all the elements, each once, in any order."""
    tensor, *others = builder.owners(addresses)
    if others or tensor.size != addresses.size:
        return None
    return tensor if reads_all(tensor, addresses & OFFSET_MASK) else None


def natural_layout(builder: GraphBuilder, addresses: Array) -> Layout:
    """The layout that a value has, or else the one that keeps its neighbours together."""
    if tensor := whole(builder, addresses):
        return Layout(addresses & OFFSET_MASK, tensor.shape)
    shape = addresses.shape
    strides = [_stride(addresses, axis) for axis in range(len(shape))]
    axes = sorted(range(len(shape)), key=lambda axis: -strides[axis])
    lengths = [shape[axis] for axis in axes if shape[axis] > 1]
    channels = max(tensor.channels for tensor in builder.owners(addresses))
    if channels <= min(strides, default=0) < 1 << OFFSET_BITS - 1:  # no axis runs along channels
        lengths.append(1)
    return Layout.of_axes(shape, axes, three_axes(lengths))


def _stride(addresses: Array, axis: int) -> float:
    """The least distance between neighbours along an axis, on the line through the middle."""
    middle: list[int | slice] = [length // 2 for length in addresses.shape]
    middle[axis] = slice(None)
    steps = np.abs(np.diff(addresses[tuple(middle)]))
    return float(steps[steps > 0].min()) if steps.any() else math.inf


def channel_layout(shape: Sequence[int], channel_axes: Sequence[int]) -> Layout:
    """The layout whose channels are the given axes."""
    others = [axis for axis in range(len(shape)) if axis not in channel_axes]
    channels = math.prod(shape[axis] for axis in channel_axes)
    stored = three_axes([*(shape[axis] for axis in others if shape[axis] > 1), channels])
    return Layout.of_axes(shape, [*others, *channel_axes], stored)


def settle(builder: GraphBuilder, view: View, layout: Layout | None = None) -> View:
    """The same value, held by one tensor of its own size."""
    layout = layout or natural_layout(builder, view.addresses)
    return layout.view(builder, builder.place(layout.arrange(view.addresses), view.site))


def compact(array: Array) -> Array:
    """Cut each axis along which nothing changes to length 1."""
    for axis in range(array.ndim):
        first = array.take([0], axis)
        if array.shape[axis] > 1 and (array == first).all():
            array = first
    return array


def broadcast_operands(builder: GraphBuilder, views: Sequence[View]) -> tuple[Layout, list[Tensor]]:
    """The layout of an elementwise result, and tensors for its operands that broadcast to that.

    It is the layout of the operand that most needs no move; the others follow it.
    """
    shape = np.broadcast_shapes(*(view.shape for view in views))

    def claim(view: View) -> tuple[bool, int, bool]:
        variable = builder.value_of(builder.owner(view.addresses.flat[0])) is None
        return variable, view.addresses.size, whole(builder, view.addresses) is not None

    layout = natural_layout(builder, np.broadcast_to(max(views, key=claim).addresses, shape))
    parts = [compact(layout.arrange(view.addresses)) for view in views]
    if np.broadcast_shapes(*(part.shape for part in parts)) != layout.shape:
        parts[0] = np.broadcast_to(parts[0], layout.shape)
    return layout, list(map(builder.place, parts, (view.site for view in views)))


def channel_order(pixel: Array) -> Array:
    """The order of a pixel's channels that reads each tensor from front to back."""
    _, first, group = np.unique(pixel >> OFFSET_BITS, return_index=True, return_inverse=True)
    return np.lexsort((pixel, first[group]))


def as_pixels(builder: GraphBuilder, vectors: View) -> tuple[Tensor, Array]:
    """A tensor whose channels are a value's last axis, and the pixel that each vector is at."""
    *outer, channels = vectors.shape
    rows = vectors.addresses.reshape(-1, channels)
    order = np.argsort(rows[:, 0], kind="stable")
    tensor = builder.in_order(rows[order])
    if tensor is None or tensor.channels != channels:
        if len(builder.owners(rows)) > 1:
            order = np.arange(len(rows))
        shape = three_axes([*(length for length in outer if length > 1), channels])
        tensor = builder.place(rows[order].reshape(shape), vectors.site)
    return tensor, np.argsort(order).reshape(outer)


def from_pixels(builder: GraphBuilder, tensor: Tensor, pixels: Array) -> Array:
    """The addresses of a tensor's vectors of channels, as `as_pixels` arranged them."""
    return builder.addresses(tensor).reshape(-1, tensor.channels)[pixels]
