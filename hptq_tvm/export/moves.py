"""Rearrangements, as the Concat, Slice and Transpose that other toolchains know.

A rearrangement is given as two arrays of the result's shape: which source each element comes
from, and its flat index there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..ir import Array, Tensor
from .writer import OnnxWriter

#: A Concat of more parts than this is harder on other toolchains than one Gather.
_MOST_PARTS = 64


@dataclass(frozen=True)
class OnnxValue:
    value: str
    shape: tuple[int, ...]


def channels_first(values: Array) -> Array:
    return values.transpose(2, 0, 1)[None]


def exported(value: str, tensor: Tensor) -> OnnxValue:
    rows, columns, channels = tensor.shape
    return OnnxValue(value, (1, channels, rows, columns))


def exported_places(tensor: Tensor) -> Array:
    """For each element of a tensor, its flat index once the channels come first."""
    rows, columns, channels = tensor.shape
    return np.arange(tensor.size).reshape(channels, rows, columns).transpose(1, 2, 0)


def rearrange(writer: OnnxWriter, sources: Sequence[OnnxValue], which: Array, index: Array) -> str:
    if np.all(which == which.flat[0]):
        return select(writer, sources[which.flat[0]], index)
    for axis in range(which.ndim):
        layers = np.moveaxis(which, axis, 0).reshape(which.shape[axis], -1)
        cuts = np.flatnonzero((layers[1:] != layers[:-1]).any(axis=1)) + 1
        if 0 < len(cuts) < _MOST_PARTS:
            parts = zip(np.split(which, cuts, axis), np.split(index, cuts, axis), strict=True)
            values = [rearrange(writer, sources, *part) for part in parts]
            return writer.op("Concat", *values, axis=axis)
    sizes = [math.prod(source.shape) for source in sources]
    flat = [_reshape(writer, s, (size,)).value for s, size in zip(sources, sizes, strict=True)]
    starts = np.cumsum([0, *sizes])
    joined = OnnxValue(writer.op("Concat", *flat, axis=0), (starts[-1],))
    return select(writer, joined, starts[which] + index)


def select(writer: OnnxWriter, source: OnnxValue, index: Array) -> str:
    """The elements of one source at the flat `index`."""
    size = math.prod(source.shape)
    if (by_axis := _separate(index, source.shape)) is not None:
        value = source.value
        for axis, indices in enumerate(by_axis):
            value = take(writer, value, axis, indices, source.shape[axis])
        return value
    if index.size == size and (
        permutation := _as_layout_change(index, source.shape) or _as_transpose(index.ravel())
    ):
        shape, axes = permutation
        if axes != sorted(axes):
            value = writer.op("Transpose", _reshape(writer, source, shape).value, perm=axes)
            source = OnnxValue(value, tuple(shape[axis] for axis in axes))
        return _reshape(writer, source, index.shape).value
    flat = _reshape(writer, source, (size,))
    return writer.op("Gather", flat.value, writer.constant(index, np.int32))


def take(writer: OnnxWriter, value: str, axis: int, indices: Array, length: int) -> str:
    """`np.take`, as a Slice where the indices rise evenly."""
    if np.array_equal(indices, np.arange(length)):
        return value
    step = indices[1] - indices[0] if len(indices) > 1 else 1
    if step > 0 and np.all(np.diff(indices) == step):
        bounds = indices[0], indices[-1] + 1, axis, step
        return writer.op("Slice", value, *(writer.integers([bound]) for bound in bounds))
    return writer.op("Gather", value, writer.integers(indices), axis=axis)


def _reshape(writer: OnnxWriter, source: OnnxValue, shape: tuple[int, ...]) -> OnnxValue:
    if source.shape == shape:
        return source
    return OnnxValue(writer.op("Reshape", source.value, writer.integers(shape)), shape)


def _separate(index: Array, shape: tuple[int, ...]) -> list[Array] | None:
    """The indices along each axis, if no axis's depend on another's."""
    if index.ndim != len(shape):
        return None
    if not shape:
        return []
    by_axis = [
        np.moveaxis(coordinates, axis, -1).reshape(-1, index.shape[axis])[0]
        for axis, coordinates in enumerate(np.unravel_index(index, shape))
    ]
    return by_axis if np.array_equal(np.ravel_multi_index(np.ix_(*by_axis), shape), index) else None


def _as_layout_change(
    index: Array, shape: tuple[int, ...]
) -> tuple[tuple[int, ...], list[int]] | None:
    """`_as_transpose` for channels moved first or last, where the axes can stay as they are."""
    if len(shape) == 4:
        for axes in ([0, 3, 1, 2], [0, 2, 3, 1]):
            if np.array_equal(np.arange(index.size).reshape(shape).transpose(axes), index):
                return shape, axes
    return None


def _as_transpose(index: Array) -> tuple[tuple[int, ...], list[int]] | None:
    """The shape and axes for which `arange(n).reshape(shape).transpose(axes)` gives `index`."""
    extents: list[int] = []
    strides: list[int] = []
    starts = index
    while len(starts) > 1:  # peel off the innermost axis: the longest run of one step
        steps = np.diff(starts)
        run = int(np.append(steps != steps[0], True).argmax()) + 1
        extents.insert(0, run)
        strides.insert(0, int(steps[0]))
        starts = starts[::run]
    if math.prod(extents) != len(index):
        return None
    order = sorted(range(len(strides)), key=lambda axis: -strides[axis])
    shape = tuple(extents[axis] for axis in order)
    axes = [order.index(axis) for axis in range(len(order))]
    rebuilt = np.arange(len(index)).reshape(shape).transpose(axes)
    return (shape, axes) if np.array_equal(rebuilt.ravel(), index) else None
