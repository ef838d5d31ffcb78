"""The values of a file's constants, which may be packed, sparse and quantized."""

import math

import numpy as np

from hptq_tvm.frontend import Unsupported
from hptq_tvm.ir import Array

from .flatbuffer import Damaged, FileTensor, Sparsity

FLOATS = ("float32", "float16", "float64", "bfloat16")
INTEGERS = tuple(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))


def is_quantized(tensor: FileTensor) -> bool:
    return bool(tensor.scale.size) and tensor.dtype in ("int4", *INTEGERS)


def real_type(tensor: FileTensor) -> np.dtype:
    """The type in which ONNX computes with it. Shapes and indices are int64 there."""
    if is_quantized(tensor) or tensor.dtype in FLOATS:
        return np.dtype(np.float32)
    if tensor.dtype not in ("bool", *INTEGERS):
        raise Unsupported(f"its tensor {tensor.name!r} is {tensor.dtype}, which is not compiled")
    return np.dtype("int64" if tensor.dtype in ("int32", "uint32", "uint64") else tensor.dtype)


def real_values(tensor: FileTensor) -> Array:
    kind = real_type(tensor)
    if tensor.has_details:
        raise Unsupported(
            f"its weights {tensor.name!r} are quantized by blocks, or in a custom way"
        )
    values = stored_values(tensor)
    if not is_quantized(tensor):
        with np.errstate(over="ignore", invalid="ignore"):
            return values.astype(kind)
    scale, zero_point = (along_axis(tensor, x) for x in (tensor.scale, tensor.zero_point))
    with np.errstate(over="ignore"):
        return np.asarray((values.astype(np.float64) - zero_point) * scale, kind)


def along_axis(tensor: FileTensor, vector: Array) -> Array:
    """A scale or a zero point, as it broadcasts to the tensor."""
    if vector.size == 1:
        return vector[0]
    # Old converters gave a depthwise layer's bias the axis of its weights.
    axis = tensor.axis if len(tensor.shape) > 1 else 0
    if not 0 <= axis < len(tensor.shape) or tensor.shape[axis] != vector.size:
        raise Damaged(
            f"tensor {tensor.name!r} has {vector.size} scales, which fit none of its axes"
        )
    return vector.reshape(-1, *[1] * (len(tensor.shape) - 1 - axis))


def stored_values(tensor: FileTensor) -> Array:
    data, size = (
        np.zeros(0, np.uint8) if tensor.data is None else tensor.data,
        math.prod(tensor.shape),
    )
    if tensor.dtype == "int4":  # The low half of a byte comes first.
        values = (np.stack([data << 4, data], axis=1).view(np.int8) >> 4).ravel()
    else:
        kind = np.dtype("uint16" if tensor.dtype == "bfloat16" else tensor.dtype).newbyteorder("<")
        values = data[: data.size // kind.itemsize * kind.itemsize].view(kind)
        if tensor.dtype == "bfloat16":
            values = (values.astype(np.uint32) << 16).view(np.float32)
    if tensor.sparsity:
        try:
            return _dense(values, tensor.shape, tensor.sparsity)
        except (ValueError, IndexError, ZeroDivisionError):
            raise Damaged(f"the sparse tensor {tensor.name!r} does not fit its indices") from None
    if not size <= values.size <= size + (tensor.dtype == "int4"):
        raise Damaged(
            f"tensor {tensor.name!r} has {data.size:,} bytes, which do not fit {tensor.dtype} of"
            f" the shape {list(tensor.shape)}"
        )
    return values[:size].reshape(tensor.shape)


def _dense(values: Array, shape: tuple[int, ...], sparsity: Sparsity) -> Array:
    """Each level divides the entries of the one before: evenly, or as compressed rows do."""
    places, rank = np.zeros((0, 1), np.int64), len(shape)
    for level in sparsity.levels:
        if isinstance(level, int):
            if not 0 < level * places.shape[1] <= math.prod(shape):
                raise ValueError
            counts, own = (
                np.full(places.shape[1], level),
                np.tile(np.arange(level), places.shape[1]),
            )
        else:
            counts, own = np.diff(level[0]), level[1]
            if counts.sum() != len(own):
                raise ValueError
        places = np.vstack([places.repeat(counts, axis=1), own])
    by_axis = dict(zip(sparsity.order, places, strict=True))
    if sorted(by_axis) != list(range(rank + len(sparsity.block_axes))):
        raise ValueError
    for inner, axis in enumerate(sparsity.block_axes, rank):
        length = sparsity.levels[sparsity.order.index(inner)]
        if not isinstance(length, int) or axis not in range(rank):
            raise ValueError
        by_axis[axis] = by_axis[axis] * length + by_axis[inner]
    dense = np.zeros(math.prod(shape), values.dtype)
    dense[np.ravel_multi_index([by_axis[axis] for axis in range(rank)], shape)] = values
    return dense.reshape(shape)
