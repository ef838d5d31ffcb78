"""Operators with weights or windows. TFLite has a picture's channels last, and ONNX first."""

import struct
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from hptq_tvm.frontend import Unsupported

from .constants import is_quantized, stored_values
from .scope import Call, Rule, Value

_SAME = 0


def _first(call: Call, x: Value, rank: int = 4) -> Value:
    return call.scope.transposed(x, 0, rank - 1, *range(1, rank - 1))


def _last(call: Call, x: str, rank: int = 4) -> Any:
    return call.scope.transposed(x, 0, *range(2, rank), 1)


def _bias(call: Call, position: int, read: int = 0) -> Value | None:
    """Runtimes count an integer bias in the product of the other two scales, whatever its own."""
    if not call.has(position):
        return None
    bias, x, weights = call.tensor(position), call.tensor(read), call.tensor(1)
    if bias.data is not None and "int" in bias.dtype and is_quantized(x) and is_quantized(weights):
        return stored_values(bias).ravel() * (weights.scale.astype(np.float64) * x.scale[0])
    return call[position]


def _window(call: Call, size: Sequence[int], axes: str = "HW") -> dict[str, Any]:
    strides = [call.option(f"Stride{axis}") for axis in axes]
    dilations = [call.option(f"Dilation{axis}Factor", 1) for axis in axes]
    if min(*size, *strides, *dilations) < 1:
        raise Unsupported("its window has a size, a stride or a dilation below 1")
    window = {"kernel_shape": size, "strides": strides, "dilations": dilations}
    reaches = [(length - 1) * gap for length, gap in zip(size, dilations, strict=True)]
    if call.option("Padding") != _SAME:
        return window
    if any(stride > 1 and reach for stride, reach in zip(strides, reaches, strict=True)):
        return window | {"auto_pad": "SAME_UPPER"}  # Only then does it depend on the input's size.
    return window | {"pads": [x // 2 for x in reaches] + [x - x // 2 for x in reaches]}


def _convolution(call: Call) -> str:
    _, *size, channels = call.tensor(1).shape
    weights, groups = _first(call, call.weights(1)), max(call.tensor().shape[-1] // channels, 1)
    y = call.add(
        "Conv", _first(call, call[0]), weights, _bias(call, 2), group=groups, **_window(call, size)
    )
    return call.activated(_last(call, y))


def _depthwise(call: Call) -> str:
    _, *size, channels = call.tensor(1).shape
    groups = (
        call.tensor().shape[-1] if call.rank() else channels // call.option("DepthMultiplier", 1)
    )
    weights = call.scope.transposed(call.weights(1), 3, 0, 1, 2)
    y = call.add(
        "Conv", _first(call, call[0]), weights, _bias(call, 2), group=groups, **_window(call, size)
    )
    return call.activated(_last(call, y))


def _convolution_3d(call: Call) -> str:
    window = _window(call, call.tensor(1).shape[:3], "DHW")
    weights = call.scope.transposed(call.weights(1), 4, 3, 0, 1, 2)
    y = call.add("Conv", _first(call, call[0], 5), weights, _bias(call, 2), **window)
    return call.activated(_last(call, y, 5))


def _transposed(
    call: Call,
    read: int,
    bias: Value | None,
    strides: Sequence[int],
    same: bool,
    size: Sequence[int],
) -> Any:
    """It is the gradient of a convolution, whose input has `size`, with -1 for what is unknown."""
    if min(strides) < 1:
        raise Unsupported("it has a stride below 1")
    starts, ends, extra = [], [], []
    lengths = zip(
        call.tensor(read).shape[1:3], call.tensor(1).shape[1:3], strides, size, strict=True
    )
    for length, taps, stride, wanted in lengths:
        full = (length - 1) * stride + taps
        wanted = wanted if wanted > 0 else length * stride if same else max(full, length * stride)
        starts.append(max((-(-wanted // stride) - 1) * stride + taps - wanted, 0) // 2 * same)
        ends.append(max(full - starts[-1] - wanted, 0))
        extra.append(max(wanted + starts[-1] - full, 0))
    weights = call.scope.transposed(call.weights(1, read), 3, 0, 1, 2)
    attributes = {"strides": strides, "pads": starts + ends, "output_padding": extra}
    return _last(
        call, call.add("ConvTranspose", _first(call, call[read]), weights, bias, **attributes)
    )


def _transpose_convolution(call: Call) -> str:
    shape = (
        call.operator.outputs[0].signature if isinstance(call[0], str) else list(map(int, call[0]))
    )
    strides, same = (
        [call.option("StrideH"), call.option("StrideW")],
        call.option("Padding") == _SAME,
    )
    return call.activated(_transposed(call, 2, _bias(call, 3, read=2), strides, same, shape[1:3]))


def _mediapipe_transpose_convolution(call: Call) -> Any:
    """Its options are a C structure, in which 1 stands for SAME."""
    if len(call.operator.custom_options) < struct.calcsize("<3i"):
        raise Unsupported("its options are missing")
    padding, columns, rows = struct.unpack_from("<3i", call.operator.custom_options)
    size = call.operator.outputs[0].signature[1:3] or (-1, -1)
    return _transposed(call, 0, call[2], [rows, columns], padding == 1, size)


def _fully_connected(call: Call) -> str:
    if call.option("WeightsFormat"):
        raise Unsupported("its weights are shuffled for one runtime's kernel; convert it again")
    x = (
        call[0]
        if call.option("KeepNumDims")
        else call.add("Reshape", call[0], [-1, call.tensor(1).shape[1]])
    )
    y = call.add("MatMul", x, call.scope.transposed(call.weights(1), 1, 0))
    return call.activated(y if (bias := _bias(call, 2)) is None else call.add("Add", y, bias))


def _batch_matmul(call: Call) -> str:
    operands = [call[0], call.weights(1)]
    for position, option in enumerate(("AdjX", "AdjY")):
        if call.option(option):
            *batch, rows, columns = range(call.rank(position))
            operands[position] = call.scope.transposed(operands[position], *batch, columns, rows)
    return call.add("MatMul", *operands)


def _pooled(call: Call, kind: str, x: Value) -> Any:
    window = _window(call, [call.option("FilterHeight"), call.option("FilterWidth")])
    return _last(call, call.add(kind, _first(call, x), **window))


def _pool(kind: str, call: Call) -> str:
    return call.activated(_pooled(call, kind, call[0]))


def _l2_pool(call: Call) -> str:
    squares = call.add("Mul", call[0], call[0])
    return call.activated(call.add("Sqrt", _pooled(call, "AveragePool", squares)))


def _resize(mode: str, call: Call) -> Any:
    places = "half_pixel" if call.option("HalfPixelCenters") else "asymmetric"
    places = "align_corners" if call.option("AlignCorners") else places
    x = _first(call, call[0])
    sizes = call.add("Concat", call.add("Shape", x, end=2), call.scope.vector(call[1]), axis=0)
    rounding = "floor" if places == "asymmetric" else "round_prefer_ceil"
    attributes = {"mode": mode, "coordinate_transformation_mode": places, "nearest_mode": rounding}
    return _last(call, call.add("Resize", x, None, None, sizes, **attributes))


def _blocks(kind: str, call: Call) -> Any:
    return _last(call, call.add(kind, _first(call, call[0]), blocksize=call.option("BlockSize")))


def _local_response(call: Call) -> Any:
    """ONNX divides its alpha by the window's size."""
    size = 2 * call.option("Radius") + 1
    factors = {"alpha": call.option("Alpha", 0.0) * size, "beta": call.option("Beta", 0.0)}
    return _last(
        call,
        call.add("LRN", _first(call, call[0]), size=size, bias=call.option("Bias", 0.0), **factors),
    )


RULES: dict[str, Rule] = {
    "CONV_2D": _convolution,
    "DEPTHWISE_CONV_2D": _depthwise,
    "CONV_3D": _convolution_3d,
    "TRANSPOSE_CONV": _transpose_convolution,
    "FULLY_CONNECTED": _fully_connected,
    "BATCH_MATMUL": _batch_matmul,
    "AVERAGE_POOL_2D": partial(_pool, "AveragePool"),
    "MAX_POOL_2D": partial(_pool, "MaxPool"),
    "L2_POOL_2D": _l2_pool,
    "RESIZE_BILINEAR": partial(_resize, "linear"),
    "RESIZE_NEAREST_NEIGHBOR": partial(_resize, "nearest"),
    "DEPTH_TO_SPACE": partial(_blocks, "DepthToSpace"),
    "SPACE_TO_DEPTH": partial(_blocks, "SpaceToDepth"),
    "LOCAL_RESPONSE_NORMALIZATION": _local_response,
}
CUSTOM_RULES: dict[str, Rule] = {"Convolution2DTransposeBias": _mediapipe_transpose_convolution}
