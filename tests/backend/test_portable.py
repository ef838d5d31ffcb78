from dataclasses import replace

import numpy as np
import pytest

from hptq_tvm import backend, ir
from hptq_tvm.testing import Builder, assert_equals_reference, integer
from tests.backend.graphs import SANITIZED, STRICT, c_target, llvm_target, move, reshape

pytestmark = pytest.mark.needs("cc")

TARGETS = {"c": lambda: c_target(*STRICT, *SANITIZED), "llvm": llvm_target}
SKEWED = ir.Window(size=(2, 3), strides=(2, 1), dilations=(2, 2), pads=(3, 0, 1, 2))


def convolutions(b, x):
    b.conv(x, 7, activation="relu6")
    b.conv(x, 5, size=3, stride=2, activation="swish")
    b.conv(x, 6, groups=3, window=SKEWED, activation="prelu")
    b.conv(x, 42, size=3, groups=21)
    b.conv(x, 21, size=3, residual=x)
    b.conv(x, 3, window=ir.Window(pads=(1, 1, 0, 2)))
    b.depthwise(x, activation="sigmoid")
    b.depthwise(x, size=5, stride=2, activation="prelu")
    b.conv(x, 21, groups=21, window=SKEWED)
    b.depthwise(x, size=1, residual=x)


def pools_and_resizes(b, x):
    b.pool("max", x, size=3, stride=2)
    b.pool("max", x, window=ir.Window(size=(2, 2), dilations=(2, 1)), activation="relu")
    b.pool("mean", x, size=3)
    b.pool("mean", x, activation="swish")
    b.resize(x, 9, 11)
    b.resize(x, 3, 12, linear=False)


def elementwise(b, x):
    b.map(x, "swish")
    b.map(x, "prelu")
    y = b.map(x, "relu6")
    for kind in ("add", "sub", "mul", "min", "max"):
        b.binary(kind, x, y)
    for shape in ((1, 1, 21), (5, 6, 1), (5, 1, 1), (1, 6, 21), (1, 1, 1)):
        b.binary("mul", b.constant(b.rng.normal(size=shape)), x, activation="relu")
    b.binary("add", b.constant(b.rng.normal(size=(1, 6, 1))), b.pool("mean", x))


def reductions(b, x):
    b.softmax(x)
    b.softmax(x, log=True)
    b.argmax(x)
    b.argmax(x, last=True)
    b.softmax(b.conv(x, 1))


def moves(b, x):
    y = b.conv(x, 3, activation="relu")
    b.concat(x, y, x)
    move(b, [x], (21, 6, 5), (0, (21, 6, 5), 0, (1, 21, 126), 0, (30, 5, 1)))
    move(b, [y], (5, 6, 3), (0, (5, 6, 3), 15, (18, -3, 1), 0, (18, 3, 1)))
    move(b, [y], (5, 6, 4), (0, (30, 4), 0, (3, 0), 0, (4, 1)))
    for fill in (np.zeros(3), np.array([0.1, 0.3, 0.2])):
        padded = (0, (5, 18), 0, (18, 1), 27, (24, 1))
        move(b, [y], (7, 8, 3), padded, fill=fill.astype(np.float32))
        move(b, [y], (5, 7, 3), (0, (5, 18), 0, (18, 1), 3, (21, 1)), fill=fill.astype(np.float32))
    order = b.rng.permutation(21).tolist()
    move(b, [x], (5, 6, 21), *((0, (30,), c, (21,), i, (21,)) for i, c in enumerate(order)))
    starts = np.cumsum(range(7)).tolist()
    move(b, [x], (1, 1, 28), *((0, (n + 1,), 50 * n, (1,), starts[n], (1,)) for n in range(7)))
    reshape(b, x, (2, 3, 4), start=64)
    reshape(b, x, (2, 3, 4), start=1)
    reshape(b, b.constant(b.rng.normal(size=(2, 3, 4))), (1, 1, 24))
    b.constant(b.rng.normal(size=(2, 3, 4)))


def built(add_layers, types, weight_bits=8):
    b = Builder()
    add_layers(b, b.input(5, 6, 21))
    graph = b.graph()
    indices = {node.output for node in graph.of_type(ir.ArgMax)}
    names = [name for name in graph.tensors if name not in indices]
    cycled = {name: types[i % len(types)] for i, name in enumerate(names)}
    return integer(graph, {name: dtype for name, dtype in cycled.items() if dtype}, weight_bits)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("types", [(None,), ("int16", "uint8", "int8")], ids=["bytes", "mixed"])
@pytest.mark.parametrize(
    "layers", [convolutions, pools_and_resizes, elementwise, reductions, moves]
)
def test_every_operator_equals_the_reference(layers, types, target):
    assert_equals_reference(built(layers, types), TARGETS[target]())


@pytest.mark.parametrize("target", TARGETS)
def test_four_bit_weights_and_padding_that_is_not_zero_equal_the_reference(target):
    def padded(node):
        return replace(node, pad_value=np.arange(21, dtype=node.pad_value.dtype) * 5)

    graph = built(convolutions, ("uint8", "int8"), weight_bits=4).rewrite(ir.IntConv, padded)
    assert_equals_reference(graph, TARGETS[target]())


@pytest.mark.parametrize("target", TARGETS)
def test_shifts_to_the_left_saturate_as_in_the_reference(target):
    def shifted(node):
        shift = np.arange(21, dtype=np.int32) * 2 - 30
        return replace(node, epilogue=replace(node.epilogue, shift=shift))

    graph = built(lambda b, x: b.depthwise(x), ("int16",)).rewrite(ir.IntConv, shifted)
    assert_equals_reference(graph, TARGETS[target]())


@pytest.mark.parametrize(
    "layer", [lambda b, x: b.conv(x, 64), lambda b, x: b.depthwise(x, size=4)], ids=["dense", "dw"]
)
def test_four_bit_weights_take_half_a_byte_each(layer):
    def constant_bytes(bits):
        b = Builder()
        graph = integer(b.graph(layer(b, b.input(4, 4, 64))), weight_bits=bits)
        return backend.build(graph, c_target(), "m").layers[0].constant_bytes, graph.nodes[0]

    size, node = constant_bytes(4)
    assert node.weight.size / 2 <= size <= node.weight.size / 2 + 64 * 5
