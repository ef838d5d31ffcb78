"""Every instruction set against the numpy reference. One graph holds many independent layers."""

from dataclasses import replace
from functools import cache
from itertools import cycle

import numpy as np
import pytest

from hptq_targets.simd.select import ISAS, select_kernel
from hptq_tvm import backend, ir, package
from hptq_tvm.errors import HptqError
from hptq_tvm.target import load_target, missing_features, target_names
from hptq_tvm.testing import Builder, assert_equals_reference, hard_samples, integer

NATIVE = [
    name
    for name in target_names()
    if name.startswith(("x86-64-", "aarch64-")) and not missing_features(load_target(name))
]
AARCH64 = pytest.mark.needs("aarch64-linux-gnu-gcc", "qemu-system-aarch64")
ARMV7 = pytest.mark.needs("arm-linux-gnueabihf-gcc", "qemu-system-arm")
EMULATED = [
    pytest.param("cortex-a7", marks=ARMV7),
    *(pytest.param(name, marks=AARCH64) for name in ("cortex-a53", "cortex-a76", "cortex-a710")),
]
ACTIVATIONS = (None, "relu", "relu6", "swish", "prelu")


class Layers(Builder):
    """Gives each layer its own inputs, and takes turns among types and activations."""

    def __init__(self):
        super().__init__()
        self.types, self.bits = {}, {}
        self._types = cycle(["uint8", "int8", "int8", "uint8", "int16", "int8", "uint8"])
        self._activations = cycle(ACTIVATIONS)

    def source(self, *shape, dtype=None):
        name = self.input(*shape)
        self.types[name] = dtype or next(self._types)
        return name

    def turn(self):
        return {"activation": next(self._activations)}

    def wide(self, name):
        self.types[name] = "int16"
        return name

    def lowered(self):
        graph = integer(self.graph(), self.types, self.bits)
        return graph.with_nodes([self._roughen(graph, node) for node in graph.nodes])

    def _roughen(self, graph, node):
        """Pads and clamps that differ by channel, and the weights that overflow soonest."""
        if not isinstance(node, ir.IntConv):
            return node
        x, epilogue = graph[node.input], node.epilogue
        padding = self.rng.integers(x.grid.lowest, x.grid.highest, x.channels, endpoint=True)
        node = replace(node, pad_value=padding.astype(node.pad_value.dtype))
        if node.weight_bits == 8 and x.grid.bits == 8 and len(node.weight) > 2:
            weight = node.weight.copy()
            weight[0], weight[1] = -128, 127
            node = replace(node, weight=weight)
        if len(node.weight) % 3 == 0:
            margins = self.rng.integers(0, 20, (2, len(node.weight)), dtype=np.int32)
            low, high = epilogue.low + margins[0], epilogue.high - margins[1]
            node = replace(node, epilogue=replace(epilogue, low=low, high=np.maximum(low, high)))
        return node


def window(size, strides=(1, 1), dilations=(1, 1), pads=(0, 0, 0, 0)):
    return ir.Window(size=size, strides=strides, dilations=dilations, pads=pads)


def convolutions(b):
    for shape, channels, size, stride in [
        ((16, 16, 3), 8, 3, 2),
        ((13, 11, 3), 32, 7, 2),
        ((9, 8, 1), 5, 3, 1),
        ((7, 7, 40), 80, 3, 1),
        ((1, 1, 100), 130, 1, 1),
        ((5, 12, 8), 1, 1, 1),
        ((6, 6, 16), 24, 1, 2),
        ((2, 2, 96), 300, 1, 1),
        ((50, 3, 18), 17, 1, 1),
        ((21, 19, 19), 40, 3, 1),
    ]:
        b.conv(b.source(*shape), channels, size, stride, **b.turn())
    b.conv(b.source(9, 9, 6), 7, window=window((3, 2), (1, 2), (2, 3), (2, 0, 1, 4)))
    b.conv(b.source(6, 5, 24), 64, 3, groups=4, **b.turn())
    b.conv(b.source(4, 4, 12), 24, 3, groups=12)
    b.wide(b.conv(b.source(5, 6, 20), 20, residual=b.source(5, 6, 20), activation="swish"))
    b.wide(b.conv(b.source(5, 6, 20, dtype="int16"), 33, 3, residual=b.source(5, 6, 33)))
    b.bits[b.conv(b.source(5, 5, 21), 70, 3, **b.turn())] = 4
    b.bits[b.conv(b.source(1, 1, 50, dtype="int16"), 10)] = 4


def depthwise_convolutions(b):
    for shape, size, stride in [
        ((9, 12, 8), 3, 1),
        ((10, 9, 24), 3, 2),
        ((7, 7, 64), 5, 1),
        ((11, 11, 19), 7, 2),
        ((5, 40, 300), 3, 1),
        ((17, 30, 144), 5, 2),
        ((6, 7, 1), 3, 1),
        ((5, 5, 32), 4, 1),
        ((3, 2, 16), 1, 1),
    ]:
        b.depthwise(b.source(*shape), size, stride, **b.turn())
    b.depthwise(b.source(12, 12, 20), window=window((3, 3), (1, 1), (3, 2), (3, 2, 3, 2)))
    b.depthwise(b.source(13, 10, 12), window=window((3, 2), (3, 3), pads=(0, 1, 2, 0)))
    b.depthwise(b.source(1, 30, 16), window=window((1, 15), pads=(0, 14, 0, 0)))
    b.wide(b.depthwise(b.source(6, 6, 40, dtype="int16"), residual=b.source(6, 6, 40)))


def elementwise_operators(b):
    shape = (5, 7, 11)
    for kind, other in [
        ("add", shape),
        ("mul", (1, 1, 11)),
        ("sub", (5, 7, 1)),
        ("max", (1, 7, 11)),
        ("min", (1, 1, 1)),
    ]:
        b.binary(kind, b.source(*shape), b.source(*other), **b.turn())
    b.wide(b.binary("mul", b.source(1, 1, 80), b.source(3, 3, 80, dtype="int16")))
    b.binary("add", b.source(40, 1, 3), b.source(40, 1, 3))
    b.map(b.source(1, 1, 5), "sigmoid")
    b.map(b.source(4, 9, 16, dtype="int16"), "swish")
    b.wide(b.map(b.source(4, 9, 3, dtype="int16"), "sigmoid"))
    b.wide(b.map(b.source(4, 9, 7, dtype="int8"), "prelu"))
    scale = np.linspace(0.5, 2, 6, dtype=np.float32)
    function = ir.Function(program="sigmoid %0")
    b.map(b.source(6, 6, 6, dtype="int16"), ir.Activation(function=function, scale=scale))


def pools_and_resizes(b):
    b.pool("max", b.source(9, 9, 24), 3, 2)
    b.pool("max", b.source(6, 6, 70), 5, activation="relu")
    b.pool("max", b.source(8, 8, 3), window=window((2, 2), (2, 1), (3, 2), (1, 1, 1, 0)))
    b.pool("mean", b.source(7, 7, 130))
    b.pool("mean", b.source(6, 9, 5), 3, 2)
    b.wide(b.pool("mean", b.source(140, 2, 16, dtype="uint8")))
    b.resize(b.source(4, 5, 24), 8, 10)
    b.resize(b.source(5, 5, 70), 10, 7, linear=False)
    b.wide(b.resize(b.source(6, 7, 2, dtype="int16"), 4, 15))
    b.softmax(b.source(2, 3, 21))
    b.wide(b.softmax(b.source(1, 1, 200, dtype="int16")))
    b.softmax(b.source(2, 1, 16), log=True)


def rearrange(b, x, shape, extents, source_strides, strides, offset=0, **fields):
    piece = ir.Piece(
        source=0,
        extents=extents,
        source_offset=0,
        source_strides=source_strides,
        offset=offset,
        strides=strides,
    )
    return b.node(ir.Move, (x,), shape, pieces=(piece,), **fields)


def moves(b):
    b.concat(b.source(4, 6, 24), b.source(4, 6, 24), b.source(4, 6, 70))
    b.wide(b.concat(b.source(3, 8, 3), b.source(3, 8, 4, dtype="int16")))
    shuffle = (20, 24, 2), (48, 1, 24), (48, 2, 1)
    rearrange(b, b.source(4, 5, 48), (4, 5, 48), *shuffle)
    space_to_depth = (4, 16, 2, 6), (192, 6, 96, 1), (192, 12, 6, 1)
    rearrange(b, b.source(8, 32, 3), (4, 16, 12), *space_to_depth)
    depth_to_space = (4, 2, 32, 2), (128, 2, 4, 1), (128, 64, 2, 1)
    rearrange(b, b.source(4, 32, 4), (8, 64, 1), *depth_to_space)
    rearrange(b, b.source(6, 8, 17), (17, 6, 8), (17, 48), (1, 17), (48, 1))
    fill = np.linspace(0, 1, 32, dtype=np.float32)
    rearrange(b, b.source(3, 4, 16), (3, 4, 32), (12, 16), (16, 1), (32, 1), 8, fill=fill)


FAMILIES = [convolutions, depthwise_convolutions, elementwise_operators, pools_and_resizes, moves]


@cache
def graph_of(family):
    layers = Layers()
    family(layers)
    return layers.lowered()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("target", [*NATIVE, *EMULATED])
def test_kernels_equal_the_reference(target, family):
    assert_equals_reference(graph_of(family), target)


@pytest.mark.parametrize("target", ["host", pytest.param("cortex-a53", marks=AARCH64)])
def test_results_do_not_depend_on_the_number_of_threads(target, tmp_path):
    b = Layers()
    b.conv(b.source(30, 30, 3), 40, 3)
    b.conv(b.source(33, 3, 100), 100)
    b.conv(b.source(5, 5, 128, dtype="uint8"), 200, 3)
    b.conv(b.source(15, 14, 32, dtype="uint8"), 32, 3)
    b.depthwise(b.source(31, 30, 24), 5)
    b.depthwise(b.source(6, 20, 700))
    b.binary("add", b.source(2000, 1, 5), b.source(2000, 1, 5))
    b.pool("max", b.source(40, 40, 16), 3, 2)
    graph = b.lowered()
    program = backend.build(graph, load_target(target), "model")
    built, samples = package.write(program, tmp_path / "model"), hard_samples(graph)[1:2]
    expected = built.run(samples, reference=True).outputs
    for threads in 2, 7:
        np.testing.assert_equal(built.run(samples, threads=threads).outputs, expected)


@AARCH64
def test_a_layer_whose_winograd_sums_could_overflow_is_still_exact():
    b = Builder()
    x = b.input(8, 8, 2048)
    b.conv(x, 16, 3, weight=np.full((16, 3, 3, 2048), 0.99))
    graph = integer(b.graph(), {x: "uint8"})
    brightest = {x: np.full((1, 8, 8, 2048), 1000, np.float32)}
    assert 4 * 255 * int(graph.nodes[0].weight[0].sum()) > ir.INT32_MAX
    assert_equals_reference(graph, "cortex-a53", [brightest])


@pytest.mark.parametrize("isa", ISAS)
def test_weights_of_four_bits_take_half_the_bytes(isa):
    def stored_bytes(bits):
        b = Builder()
        b.conv(b.input(8, 8, 64), 192, 3)
        graph = integer(b.graph(), weight_bits=bits)
        (node,) = graph.nodes
        target = load_target("cortex-a53")
        request = backend.KernelRequest(node, (graph[node.input],), graph[node.output], target)
        return select_kernel(ISAS[isa], request).constants["weights"].nbytes / node.weight.size

    assert stored_bytes(4) == pytest.approx(0.5, rel=0.1)
    assert stored_bytes(8) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("change", [{"llvm": None}, {"alignment": 4}])
def test_a_descriptor_that_the_kernels_cannot_serve_is_refused(change):
    target = replace(load_target("cortex-a53"), **change)
    with pytest.raises(HptqError, match="kernel set 'neon' needs"):
        backend.build(graph_of(moves), target, "model")


@pytest.mark.parametrize("target", ["host", pytest.param("cortex-a76", marks=AARCH64)])
def test_kernels_can_stream_through_buffers_of_a_few_rows(target):
    b = Builder()
    x = b.conv(b.input(48, 48, 3), 24, 3, activation="relu")
    x = b.depthwise(b.conv(b.depthwise(x, 5), 40, activation="swish"), 3, 2)
    b.pool("mean", b.pool("max", b.concat(x, b.map(x, "sigmoid")), 3, 2))
    graph, frugal = integer(b.graph()), replace(load_target(target), optimize="memory")
    largest = max(tensor.nbytes for tensor in graph.tensors.values())
    assert backend.build(graph, frugal, "model").arena_bytes < 1.5 * largest
    assert_equals_reference(graph, frugal)
