"""Integer graphs and targets for the tests of the back end and of packages."""

from dataclasses import replace
from functools import cache

import numpy as np

from hptq_tvm import api, ir
from hptq_tvm.target import Llvm, load_target
from hptq_tvm.testing import Builder, integer
from tests.driver.test_streaming import STATES, signals, streaming_model

STRICT = ("-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror")
SANITIZED = ("-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")


def c_target(*flags, cc="cc", **fields):
    """The portable kernels, unless `kernels` is given."""
    target, fields = load_target("c"), {"kernels": (), **fields}
    return replace(target, toolchain=replace(target.toolchain, cc=cc, flags=flags), **fields)


def llvm_target(**fields):
    """The portable kernels through LLVM, for this machine's baseline CPU."""
    defaults = {"llvm": Llvm(), "threads": True, "optimize": "speed", "alignment": 64}
    return c_target(*STRICT, **defaults | fields)


def mobile_network(side=32):
    """Its middle tensors are much larger than its input, so it is streamed."""
    b = Builder()
    stem = b.conv(b.input(side, side, 3), 8, size=3, activation="relu6", name="stem")
    wide = b.depthwise(b.conv(stem, 24, activation="swish", name="wide"), activation="relu")
    block = b.conv(wide, 8, residual=stem)
    features = b.conv(block, 12, size=3, stride=2, activation="prelu")
    return integer(b.graph(b.softmax(b.conv(b.pool("mean", features), 5))))


def tiny_network(name="layer", channels=3):
    b = Builder()
    return integer(b.graph(b.conv(b.input(4, 4, 2), channels, size=3, name=name)))


def move(b, sources, shape, *pieces, **fields):
    """Each piece is (source, extents, source offset, source strides, offset, strides)."""
    keys = ("source", "extents", "source_offset", "source_strides", "offset", "strides")
    pieces = tuple(ir.Piece(**dict(zip(keys, piece, strict=True))) for piece in pieces)
    return b.node(ir.Move, tuple(sources), shape, pieces=pieces, **fields)


def reshape(b, x, shape, start=0):
    return move(b, [x], shape, (0, (int(np.prod(shape)),), start, (1,), 0, (1,)))


def random_network(seed, layers=10):
    """Windows of every form, with residuals, branches, views and more than one output."""
    b = Builder(seed)
    rng = b.rng
    tensors = [b.input(int(rng.integers(12, 40)), int(rng.integers(3, 9)), int(rng.integers(1, 5)))]
    for _ in range(layers):
        x = tensors[-1] if rng.random() < 0.85 else tensors[rng.integers(len(tensors))]
        tensors.append(_random_layer(b, x, tensors))
    outputs = {tensors[-1], *(name for name in tensors[1:] if rng.random() < 0.06)}
    types = {name: "int16" for name in tensors[1:] if rng.random() < 0.1}
    return integer(b.graph(*sorted(outputs)), types)


def _random_layer(b, x, earlier):
    rng, (rows, columns, channels) = b.rng, b.shape(x)
    alike = [name for name in earlier if b.shape(name)[:2] == (rows, columns)]
    other = alike[rng.integers(len(alike))]
    window = _random_window(rng, rows)
    kind = rng.choice(["conv", "resize", "residual", "depthwise", "pool", "add", "map", "move"])
    if kind == "resize" and rng.random() < 0.5:
        height = (
            int(rng.choice([rows * 2, rows * 3 // 2, rows // 2 + 1])) if rows < 40 else rows // 2
        )
        return b.resize(x, height, columns, linear=rng.random() < 0.5)
    if kind == "residual":
        return b.conv(x, b.shape(other)[2], size=int(rng.choice([1, 3])), residual=other)
    if kind == "depthwise":
        return b.conv(x, channels, groups=channels, window=window)
    if kind == "pool":
        return b.pool("max", x, size=3, stride=int(rng.integers(1, 3)))
    if kind == "add" and b.shape(other) == b.shape(x):
        return b.binary("add", x, other)
    if kind == "map":
        return b.map(x, "sigmoid")
    if kind == "move" and rows > 4 and rng.random() < 0.5:
        skipped = int(rng.integers(0, 3))
        return reshape(b, x, (rows - skipped, columns, channels), skipped * columns * channels)
    if kind == "move" and rows > 8 and rng.random() < 0.5:
        width = columns * channels
        folded = (0, (rows // 2, 2, width), 0, (2 * width, width, 1), 0, (2 * width, 1, 2))
        return move(b, [x], (rows // 2, columns, 2 * channels), folded)
    if kind == "move":
        return b.concat(x, other)
    return b.conv(x, int(rng.choice([2, 4, 5, 8, 16])), window=window, activation="relu")


def _random_window(rng, rows):
    size, dilation = int(rng.choice([1, 2, 3, 3, 5])), int(rng.choice([1, 1, 2]))
    span = (size - 1) * dilation + 1
    top, bottom = (int(pad) for pad in rng.integers(0, span, 2))
    bottom = max(bottom, span - rows - top)
    stride = int(rng.choice([1, 1, 1, 2, 3])) if rows > 8 else 1
    return ir.Window(
        size=(size, 3), strides=(stride, 1), dilations=(dilation, 1), pads=(top, 1, bottom, 1)
    )


@cache
def streaming_network():
    """It has a ring of earlier inputs, and the states of an LSTM."""
    options = api.Options(states=STATES, preset="best")
    return api.optimize(streaming_model(), signals(12, 20), options=options)
