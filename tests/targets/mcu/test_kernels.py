from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from hptq_tvm import backend
from hptq_tvm.target import load_target
from hptq_tvm.testing import Builder, assert_equals_reference, integer
from tests.targets.mcu import layers
from tests.targets.mcu.cores import EVERY_CORE, core

FAMILIES = ["dense", "depthwise", "pools_and_elementwise"]
WITH_ASSEMBLY = [core("cortex-m0plus"), core("cortex-m4"), core("cortex-m55")]


@cache
def graph_of(family, *arguments):
    return getattr(layers, family)(*arguments)


@pytest.mark.parametrize("dtype", layers.TYPES)
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("name", WITH_ASSEMBLY)
def test_layers_of_every_shape_and_type_equal_the_reference(name, family, dtype):
    assert_equals_reference(graph_of(family, dtype), name)


@pytest.mark.parametrize(
    ("family", "dtype"), list(zip(FAMILIES, ["int8", "int16", "uint8"], strict=True))
)
@pytest.mark.parametrize("name", [core("cortex-m3")])
def test_scalar_layers_of_every_shape_equal_the_reference(name, family, dtype):
    assert_equals_reference(graph_of(family, dtype), name)


@pytest.mark.parametrize(
    ("family", "dtype"), list(zip(FAMILIES, ["int16", "uint8", "int8"], strict=True))
)
@pytest.mark.parametrize("name", [core("rv32imc")])
def test_risc_v_layers_equal_the_reference_with_no_unaligned_access(name, family, dtype):
    """QEMU's RISC-V forgives such an access, so the compiler is asked to trap it."""
    target = load_target(name)
    checks = ("-O1", "-fsanitize=alignment", "-fsanitize-undefined-trap-on-error")
    toolchain = replace(target.toolchain, flags=target.toolchain.flags + checks)
    assert_equals_reference(graph_of(family, dtype), replace(target, toolchain=toolchain))


@pytest.mark.parametrize("name", EVERY_CORE)
def test_a_streamed_network_equals_the_reference(name):
    graph = graph_of("network")
    assert any(layer.streamed for layer in backend.build(graph, load_target(name), "m").layers)
    assert_equals_reference(graph, name)


@pytest.mark.parametrize(
    ("name", "instruction_set"),
    [
        ("cortex-m0plus", "thumb1"),
        ("cortex-m3", "scalar"),
        ("cortex-m4", "dsp"),
        ("cortex-m7", "dsp"),
        ("cortex-m33", "dsp"),
        ("cortex-m55", "helium"),
        ("cortex-m85", "helium"),
        ("rv32imc", "scalar"),
    ],
)
def test_a_target_uses_its_own_kernels(name, instruction_set):
    b = Builder()
    b.pool("max", b.depthwise(b.conv(b.input(8, 8, 3), 16, size=3)), 2, 2)
    program = backend.build(integer(b.graph()), load_target(name), "m")
    conv, depthwise, pool = (layer.kernel for layer in program.layers)
    assert conv.startswith(f"conv_{instruction_set}_")
    assert depthwise.startswith(f"depthwise_{instruction_set}_")
    assert "portable" not in pool


@pytest.mark.parametrize("name", ["cortex-m0plus", "cortex-m4", "cortex-m55", "rv32imc"])
def test_four_bit_weights_are_stored_two_to_a_byte(name):
    b = Builder()
    b.conv(b.input(4, 4, 256), 64)
    graphs = (integer(b.graph(), weight_bits=bits) for bits in (8, 4))
    wide, narrow = (backend.build(g, load_target(name), "m").layers[0] for g in graphs)
    assert wide.constant_bytes - narrow.constant_bytes >= 256 * 64 // 2


@pytest.mark.parametrize("name", WITH_ASSEMBLY)
def test_sums_at_the_ends_of_their_range_are_exact(name):
    """Around the depths at which 16-bit halves and 24-bit sums stop being enough."""
    many = layers.Layers(5)
    for depth in (256, 257, 258, 520):
        for dtype in ("uint8", "int8"):
            weight = np.repeat([[0.99], [-1], [0.99], [0.99]], depth, axis=1)
            many.conv((1, 7, depth), 4, (dtype, "int16"), weight=weight)
    graph = many.graph(vary=False)
    samples = [
        {port.name: np.full(port.shape, value, np.float32) for port in graph.inputs}
        for value in (-9, 9)
    ]
    assert_equals_reference(graph, name, samples)
