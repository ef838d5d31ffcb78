"""The layers of recurrent cells: few pixels of 16 bits, and interpolated tables."""

from dataclasses import replace
from functools import cache
from itertools import cycle

import numpy as np
import pytest

from hptq_tvm import backend, ir, package
from hptq_tvm.target import load_target
from hptq_tvm.testing import Builder, assert_equals_reference, hard_samples, integer
from tests.targets.mcu.cores import core
from tests.targets.mcu.test_toolchains import STRICT, clang_for, compiling_with
from tests.targets.simd.test_kernels import AARCH64, EMULATED, NATIVE

TARGETS = [*map(core, ("cortex-m0plus", "cortex-m4", "cortex-m55", "rv32imc")), *NATIVE, *EMULATED]
TANH = ir.Activation(function=ir.Function(program="tanh %0"))


def wide(builder, **options):
    graph = builder.graph()
    return integer(graph, dict.fromkeys(graph.tensors, "int16"), **options)


def lstm_step(b, inputs, units, pixels=1):
    x, h, c = (b.input(1, pixels, channels) for channels in (inputs, units, units))
    i, f, g, o = (
        b.conv(h, units, residual=b.conv(x, units), activation=activation)
        for activation in ("sigmoid", "sigmoid", TANH, "sigmoid")
    )
    cell = b.binary("add", b.binary("mul", f, c), b.binary("mul", i, g))
    b.binary("mul", o, b.map(cell, TANH))


@cache
def cells():
    b = Builder(1)
    lstm_step(b, 7, 24)
    lstm_step(b, 18, 5, pixels=3)
    for shape in (1, 1, 200), (1, 33, 4), (2, 1, 7):
        b.binary("add", b.input(*shape), b.input(*shape), activation=TANH)
        b.binary("sub", b.input(*shape), b.input(1, 1, shape[2]), activation="sigmoid")
    b.binary("mul", b.input(2, 3, 1), b.input(2, 3, 6), activation="prelu")
    scale = np.linspace(0.5, 9, 6, dtype=np.float32)
    b.map(b.input(1, 2, 6), replace(TANH, scale=scale))
    b.map(b.input(1, 1, 40), ir.Activation(function=ir.Function(program="abs %0; log %1")))
    return wide(b)


@cache
def products():
    b, activations = Builder(2), cycle([None, "sigmoid", TANH, "relu", None])
    for pixels, depth, channels in [
        (1, 128, 128),
        (1, 257, 36),
        (1, 30, 257),
        (1, 7, 8),
        (1, 12, 4),
        (1, 25, 172),
        (2, 19, 220),
        (1, 13, 7),
        (1, 15, 200),
        (1, 1030, 8),
        (2, 37, 20),
        (3, 66, 70),
        (33, 8, 8),
    ]:
        x = b.input(1, pixels, depth)
        b.conv(x, channels, activation=next(activations))
        b.conv(x, channels, residual=b.input(1, pixels, channels), activation=next(activations))
    frames = ir.Window(size=(1, 64), strides=(1, 32))
    b.conv(b.input(1, 160, 1), 66, window=frames)
    for pixels, stride in (4, 1), (4, 2), (2, 2), (1, 1):
        taps = ir.Window(size=(1, 3), strides=(1, stride), pads=(0, 1, 0, 1))
        b.conv(b.input(1, pixels, 33), 64, window=taps, activation="relu")
    b.conv(b.input(1, 2, 32), 64, 3, activation=TANH)
    b.conv(b.input(7, 5, 3), 9, 3, 2)
    b.conv(b.input(4, 4, 20), 8, window=ir.Window(size=(2, 2), dilations=(2, 1)))
    b.conv(b.input(1, 1, 128), 48, groups=2)
    b.conv(b.input(1, 2, 32), 12, groups=2)
    b.conv(b.input(1, 1, 48), 16, groups=2)
    narrow = b.conv(b.input(1, 1, 100), 40)
    graph = wide(b, weight_bits={narrow: 4})
    graph = graph.with_nodes([_with_odd_padding(node, b.rng) for node in graph.nodes])
    twists = cycle([None, _shifting_left, None, _with_a_finer_residual, None])
    graph = graph.with_nodes([twist(n) if (twist := next(twists)) else n for n in graph.nodes])
    ir.verify(graph)
    return graph


def _with_odd_padding(node, rng):
    codes = rng.integers(-(2**15), 2**15, len(node.pad_value))
    return replace(node, pad_value=codes.astype(node.pad_value.dtype))


def _shifting_left(node):
    shift = np.where(np.arange(len(node.weight)) % 3, node.epilogue.shift, -1).astype(np.int32)
    return replace(node, epilogue=replace(node.epilogue, shift=shift))


def _with_a_finer_residual(node):
    if node.residual_lift is None:
        return node
    return replace(node, residual_lift=np.where(np.arange(len(node.weight)) % 2, 2, -3))


@pytest.mark.parametrize("family", [cells, products])
@pytest.mark.parametrize("target", TARGETS)
def test_the_layers_of_cells_equal_the_reference(target, family):
    assert_equals_reference(family(), target)


@pytest.mark.parametrize("target", TARGETS)
def test_sums_that_fill_32_bits_are_exact(target):
    """Each pair of neighbouring channels has another pair of the extreme weights."""
    b = Builder()
    for depth in 129, 500:
        column = np.array([-1, -1, 0.99, -1, -1, 0.99, 0.99, 0.99] * 4)
        b.conv(b.input(1, 1, depth), len(column), weight=np.repeat(column[:, None], depth, axis=1))
    graph = wide(b)
    extremes = [
        {port.name: np.full(port.shape, value, np.float32) for port in graph.inputs}
        for value in (-9, 9)
    ]
    assert_equals_reference(graph, target, [*extremes, *hard_samples(graph)])


@pytest.mark.parametrize("dtype", ["uint8", "int16"])
@pytest.mark.parametrize("target", [core("cortex-m4"), core("cortex-m55")])
def test_an_output_that_lies_just_past_the_input_does_not_change_the_sums(target, dtype):
    """Kernels read whole words or vectors, and so may read what they have just written."""
    b = Builder()
    x = b.input(1, 1, 99)
    b.conv(x, 32)
    assert_equals_reference(integer(b.graph(), {x: dtype}), target)


@pytest.mark.parametrize(
    ("target", "most"),
    [
        pytest.param(name, most, marks=core(name).marks)
        for name, most in (("cortex-m0plus", 3.85), ("cortex-m4", 1.1), ("cortex-m55", 0.3))
    ]
    + [pytest.param("cortex-a76", 0.25, marks=AARCH64)],
)
def test_a_step_of_an_lstm_takes_few_instructions_for_each_mac(target, most, tmp_path):
    b = Builder()
    lstm_step(b, 128, 128)
    graph = wide(b)
    built = package.write(backend.build(graph, load_target(target), "model"), tmp_path / "model")
    assert built.run(hard_samples(graph)[:1]).figures["instructions"] <= most * 8 * 128 * 128


@pytest.mark.parametrize("level", ["-O0", "-O2"])
@pytest.mark.parametrize("family", ["gcc", pytest.param("clang", marks=pytest.mark.needs("clang"))])
@pytest.mark.parametrize("name", [core("cortex-m4"), core("cortex-m55")])
def test_a_cell_is_exact_and_draws_no_warning_from_any_compiler(name, family, level, tmp_path):
    b = Builder(3)
    lstm_step(b, 72, 26)
    target = load_target(name)
    toolchain = target.toolchain
    compiler = [toolchain.cc, *toolchain.flags] if family == "gcc" else clang_for(toolchain)
    assert_equals_reference(wide(b), compiling_with(target, [*compiler, *STRICT, level], tmp_path))
