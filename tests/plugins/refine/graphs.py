"""Random graphs of every float operator."""

import numpy as np

from hptq_tvm import ir
from hptq_tvm.testing import Builder

ACTIVATIONS = [None, None, "relu", "relu6", "prelu", "swish", "sigmoid"]


def move(b, x, shape, extents, source_strides, strides, source_offset=0, **fields):
    piece = ir.Piece(
        source=0,
        extents=extents,
        source_offset=source_offset,
        source_strides=source_strides,
        offset=0,
        strides=strides,
    )
    return b.node(ir.Move, (x,), shape, pieces=(piece,), **fields)


def _block(b, x, kind):
    rows, columns, channels = shape = b.shape(x)
    pixels, activation = rows * columns, ACTIVATIONS[b.rng.integers(len(ACTIVATIONS))]
    ending = {"activation": activation}
    match kind:
        case "conv":
            return b.conv(x, 6, size=3, stride=int(b.rng.integers(1, 3)), **ending)
        case "grouped":
            return b.conv(b.conv(x, 6), 4, size=2, groups=2, **ending)
        case "depthwise":
            return b.depthwise(x, **ending)
        case "residual":
            return b.conv(b.depthwise(x, activation="relu"), channels, residual=x, **ending)
        case "add" | "sub" | "min" | "max":
            return b.binary(kind, x, b.conv(x, channels, activation="swish"), **ending)
        case "gate":
            gate = b.conv(b.pool("mean", x), channels, activation="sigmoid")
            return b.binary("mul", gate, x, **ending)
        case "constant":
            return b.binary("add", x, b.constant(b.rng.normal(size=(rows, columns, 1))), **ending)
        case "max pool" | "mean pool":
            return b.pool(kind.split()[0], x, size=3, **ending)
        case "padded sum":
            window, weight = ir.Window(size=(2, 2), pads=(1, 1, 0, 0)), np.full((1, 1), 0.25)
            return b.pool("sum", x, window=window, weight=weight, **ending)
        case "resize" | "nearest":
            return b.resize(x, 5, 4, linear=kind == "resize", **ending)
        case "concat":
            return b.concat(b.conv(x, 3, **ending), x)
        case "reverse":
            return move(
                b, x, shape, (pixels, channels), (channels, -1), (channels, 1), channels - 1
            )
        case "transpose":
            turned = (rows, channels, columns)
            strides = (columns * channels, 1, channels), (columns * channels, columns, 1)
            return move(b, x, turned, turned, *strides)
        case "pad":
            fill = np.full(channels, 0.5, np.float32)
            longer = (rows + 1, columns, channels)
            return move(b, x, longer, (pixels * channels,), (1,), (1,), fill=fill)
        case "norm":
            return b.batch_norm(x, **ending)
        case "map":
            return b.map(x, activation or "relu")
    return b.softmax(x, log=kind == "log softmax")


KINDS = (
    *("conv", "grouped", "depthwise", "residual", "add", "sub", "min", "max", "gate", "constant"),
    *("max pool", "mean pool", "padded sum", "resize", "nearest", "concat", "reverse"),
    *("transpose", "pad", "norm", "map", "softmax", "log softmax"),
)


def chain(kinds, seed=0):
    """These blocks, between two convolutions."""
    b = Builder(seed)
    x = b.conv(b.input(5, 4, 3), 4, activation=ACTIVATIONS[seed % len(ACTIVATIONS)])
    for kind in kinds:
        x = _block(b, x, kind)
    return b.graph(b.conv(x, 3, size=3))
