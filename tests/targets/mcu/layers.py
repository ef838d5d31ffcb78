"""Integer graphs of many independent layers, with shapes that meet every edge of the tiles."""

from dataclasses import replace
from itertools import cycle

import numpy as np

from hptq_tvm import ir
from hptq_tvm.testing import Builder, integer

TYPES = ("uint8", "int8", "int16")


class Layers:
    """Each layer has its own input, and is an output, so that no error can hide."""

    def __init__(self, seed):
        self.builder = Builder(seed)
        self.types, self.bits = {}, {}

    def input(self, shape, dtype):
        name = self.builder.input(*shape)
        self.types[name] = dtype
        return name

    def conv(self, shape, channels, types, bits=8, skip=None, **fields):
        """`types` are the input's and the output's; `skip` is the type of a residual."""
        x = self.input(shape, types[0])
        window = fields.get("window", ir.Window())
        residual = skip and self.input((*window.output_size(shape), channels), skip)
        name = self.builder.conv(x, channels, residual=residual, **{"window": window, **fields})
        self.types[name], self.bits[name] = types[1], bits

    def depthwise(self, shape, types, **fields):
        self.conv(shape, shape[2], types, groups=shape[2], **fields)

    def graph(self, vary=True):
        """Pads get a value for each channel, and some layers unusual shifts and clamps."""
        graph = integer(self.builder.graph(), self.types, self.bits)
        rng, twists = self.builder.rng, cycle([None, _high, None, _both, None, _finer, _low])

        def twist(node):
            if isinstance(node, ir.IntConv):
                grid = graph[node.input].grid
                pad_value = rng.integers(grid.lowest, grid.highest, len(node.pad_value))
                node = replace(node, pad_value=pad_value.astype(node.pad_value.dtype))
            change = next(twists) if vary else None
            if change and not node.epilogue.table:
                node = replace(node, epilogue=change(node.epilogue, rng))
            return node

        graph = graph.with_nodes([twist(node) for node in graph.nodes])
        ir.verify(graph)
        return graph


def _some(rng, epilogue, most):
    return rng.integers(0, most, len(epilogue.bias), dtype=np.int32)


def _high(epilogue, rng):
    return replace(epilogue, high=epilogue.high - _some(rng, epilogue, 60))


def _low(epilogue, rng):
    return replace(epilogue, low=epilogue.low + _some(rng, epilogue, 60))


def _both(epilogue, rng):
    return _high(_low(epilogue, rng), rng)


def _finer(epilogue, rng):
    """One channel shifts left."""
    return replace(epilogue, shift=np.where(np.arange(len(epilogue.shift)), epilogue.shift, -2))


def window(size, stride=1, dilation=1, pads=None):
    size = (size, size) if isinstance(size, int) else size
    same = tuple(dilation * (k - 1) // 2 for k in size) * 2
    pads = same if pads is None else pads
    return ir.Window(size=size, strides=(stride, stride), dilations=(dilation,) * 2, pads=pads)


def dense(dtype):
    layers = Layers(1)
    outputs = cycle([*TYPES, "uint8"])

    def conv(shape, channels, **fields):
        layers.conv(shape, channels, (dtype, next(outputs)), **fields)

    conv((5, 5, 64), 8)
    conv((2, 12, 8), 16, activation="relu")
    conv((1, 2, 5), 3)
    conv((3, 5, 37), 140, skip="int8")
    conv((7, 6, 3), 8, window=window(3, 2))
    conv((12, 7, 1), 12, window=window((10, 4), 2, pads=(4, 1, 5, 1)))
    conv((5, 5, 16), 16, window=window(3), skip="uint8")
    conv((4, 5, 36), 4, window=window(3), skip="int16")
    conv((6, 5, 6), 5, window=window(3, dilation=2), skip="int8")
    conv((7, 7, 4), 4, window=window(1, 2))
    conv((2, 2, 4), 4, window=window(1, pads=(2, 0, 0, 2)))
    conv((5, 5, 4), 4, window=window(3, 2, pads=(0, 0, 1, 1)))  # no window reaches the padding
    conv((1, 7, 2), 1100)
    conv((3, 3, 12), 70, activation="swish")
    conv((3, 3, 12), 8, activation="prelu", skip="int8")
    conv((4, 5, 15), 12, window=window(3), groups=3, skip="int8")
    conv((3, 3, 16), 80, groups=2, activation="swish")
    conv((1, 1, 650), 12)
    conv((1, 1, 7), 68, skip="int8")
    conv((1, 1, 128), 10, activation="sigmoid")
    conv((3, 2, 5), 4, window=window((3, 2), pads=(0, 0, 0, 0)))
    conv((2, 2, 3), 4, window=window(3, 2))
    conv((3, 3, 100), 24, bits=4)
    conv((3, 4, 3), 7, bits=4, window=window(3), skip="uint8")
    conv((1, 1, 70), 40, bits=4)
    for shape, channels in (((3, 3, 40), 6), ((1, 1, 300), 8)):
        weight = layers.builder.rng.uniform(-0.9, 0.9, (channels, shape[2]))
        for channel, place in ((1, 5), (1, 38), (3, 0), (5, 23)):  # -128 beside a negative weight
            weight[channel - 1 : channel + 1, place] = -0.7, -1
        conv(shape, channels, weight=weight)
    extremes = np.where(layers.builder.rng.random((4, 1, 1, 700)) < 0.9, -1.0, 0.99)
    conv((1, 7, 700), 4, weight=extremes)
    return layers.graph()


def depthwise(dtype):
    layers = Layers(2)
    outputs = cycle([*TYPES, "uint8"])

    def conv(shape, **fields):
        layers.depthwise(shape, (dtype, next(outputs)), **fields)

    conv((6, 5, 16), window=window(3))
    conv((6, 10, 8), window=window(3, 2, pads=(0, 0, 1, 1)), activation="relu")
    conv((3, 3, 136), window=window(3))
    conv((3, 20, 256), window=window(3))
    conv((6, 9, 8), window=window(5))
    conv((2, 2, 8), window=window(7))
    conv((6, 7, 5), window=window(3, dilation=2))
    conv((4, 6, 12), window=window(2, pads=(0, 0, 0, 0)))
    conv((2, 3, 8))
    conv((1, 5, 8), window=window(1, 2))
    conv((2, 23, 96), window=window(3, 2))
    conv((2, 9, 160), window=window((1, 2), pads=(0, 6, 1, 7)))
    conv((4, 6, 8), window=window(3), activation="swish")
    conv((4, 6, 3), window=window((1, 3)), activation="prelu")
    conv((4, 6, 8), window=window(3), skip="int8")
    conv((4, 1, 8), window=window((3, 1)), bits=4)
    return layers.graph()


def pools_and_elementwise(dtype):
    layers = Layers(3)
    b, others = layers.builder, cycle([*TYPES, "int8"])

    def x(*shape):
        return layers.input(shape, dtype)

    outputs = [
        b.pool("mean", x(25, 5, 16)),
        b.pool("mean", x(4, 6, 8), 2, 2),
        b.pool("mean", x(3, 3, 5)),
        b.pool("mean", x(17, 19, 8)),
        b.pool("mean", x(9, 16, 8), window=window(9, 3, pads=(0, 0, 0, 0))),
        b.binary("mul", x(1, 1, 8), x(3, 2, 8)),
        b.binary("sub", x(1, 1, 8), x(3, 2, 8)),
        b.pool("max", x(7, 7, 8), 3, 2),
        b.pool("max", x(4, 4, 6), 2, 2),
        b.map(x(2, 3, 8), "relu"),
        b.map(x(2, 3, 24), ir.IDENTITY),
    ]
    for kind in ("add", "sub", "mul", "min", "max"):
        outputs.append(b.binary(kind, x(2, 3, 16), layers.input((2, 3, 16), next(others))))
    outputs.append(b.binary("mul", x(3, 2, 8), layers.input((1, 1, 8), next(others))))
    layers.types |= dict(zip(outputs, cycle([dtype, *TYPES])))
    return layers.graph()


def network():
    """Layers that feed each other, so that they overwrite their inputs and stream rows."""
    b = Builder(4)
    stem = b.conv(b.input(41, 13, 3), 8, size=3, activation="relu")
    wide = b.conv(stem, 32, activation="relu6")
    block = b.conv(b.depthwise(wide, activation="relu"), 8, residual=stem)
    small = b.depthwise(b.conv(block, 16, size=3, activation="swish"), size=5, stride=2)
    gate = b.conv(b.pool("mean", small), 16, activation="sigmoid")
    packed = b.conv(b.pool("max", b.binary("mul", gate, small), 3, 2), 16, activation="prelu")
    features = b.conv(b.binary("add", packed, b.depthwise(packed)), 6, size=3)
    graph = b.graph(features, b.softmax(b.conv(b.pool("mean", features), 5)))
    return integer(graph, types={packed: "int16"}, weight_bits={packed: 4})
