"""Products, attention, norms and their kin on every instruction set, against the reference."""

from dataclasses import replace
from functools import cache
from itertools import cycle

import numpy as np
import pytest

from hptq_tvm import backend, ir
from hptq_tvm.operators.masking import Mask
from hptq_tvm.target import load_target
from hptq_tvm.testing import Builder, assert_equals_reference, integer
from tests.targets.mcu.cores import core
from tests.targets.simd.test_kernels import EMULATED, NATIVE

CORES = [
    core(name) for name in ("cortex-m0plus", "cortex-m3", "cortex-m4", "cortex-m55", "rv32imc")
]
TUNED = {
    "cortex-m4": "dsp",
    "cortex-m55": "helium",
    "x86-64-avx2": "vpmaddwd",
    "cortex-a53": "smlal",
}


def attention(b, tokens, keys, depth, heads, *gate, **fields):
    queries = ir.Matrices(rows=tokens, columns=depth, heads=heads)
    values = replace(queries, rows=keys)
    flipped = ir.Matrices(rows=depth, columns=keys, heads=heads, flipped=True)
    inputs = [b.input(1, length, heads * depth) for length in (keys, tokens, keys)]
    matrices = {"values": values, "queries": queries, "keys": flipped}
    return b.node(ir.Attention, (*inputs, *gate), heads=heads, **matrices, **fields)


@cache
def layers():
    b = Builder()

    def gain(channels):
        scale, bias = b.rng.normal(size=(2, channels)).astype(np.float32)
        return {"scale": scale, "bias": bias}

    causal = Mask(depth=np.triu(np.ones((1, 7, 7), np.uint8), 1), levels=(1e9,), blur=64.0)
    attention(b, 5, 37, 19, 2, scale=0.3)
    attention(b, 1, 3, 1, 1, activation="swish")
    attention(b, 7, 7, 8, 4, mask=causal, bias=b.rng.normal(size=(2, 7, 7)).astype(np.float32))
    attention(b, 7, 7, 4, 1, b.input(1, 1, 7), mask=replace(causal, gate_depth=1))
    for rows, depth, columns, flipped in [(5, 9, 35, False), (6, 16, 3, True)]:
        left = ir.Matrices(rows=rows, columns=depth, flipped=flipped)
        right = ir.Matrices(rows=depth, columns=columns, heads=2, flipped=flipped)
        inputs = b.input(2, rows, depth), b.input(2, depth, columns)
        b.node(ir.MatMul, inputs, left=left, right=right, heads=2, activation="prelu")
    for channels, fields in [
        (37, {"epsilon": 1e-5}),
        (32, {"centred": False, "floor": 0.5, "activation": "swish"}),
        (18, {"groups": 3, "pixels": 6, "margin": 0.1}),
        (18, {"groups": 2}),
    ]:
        b.node(ir.Norm, (b.input(2, 3, channels),), **fields, **gain(channels))
    b.node(ir.Magnitude, (b.input(2, 3, 5), b.input(2, 3, 5)), **gain(5))
    table = (b.rng.normal(size=(5, 21)) * np.geomspace(1, 0.01, 5)[:, None]).astype(np.float32)
    b.node(ir.Embedding, (b.input(1, 9, 1),), table=table, **gain(21))
    for channels in (1, 21):
        b.node(ir.Divide, (b.input(2, 3, 21), b.input(2, 3, channels)))
        b.node(ir.Compare, (b.input(2, 3, 21), b.input(2, 3, channels)), relation="greater")
    b.softmax(b.input(2, 3, 21)), b.softmax(b.input(2, 3, 8), log=True)
    graph = b.graph()
    types = cycle(["int8", "int16", "uint8", "int16", "int8"])
    return integer(graph, {name: next(types) for name in graph.tensors})


@pytest.mark.parametrize("name", [*CORES, *EMULATED, *NATIVE, "c"])
def test_layers_of_odd_shapes_and_every_type_equal_the_reference(name):
    assert_equals_reference(layers(), name)


@pytest.mark.parametrize("name", ["c", core("cortex-m4"), core("cortex-m55")])
def test_the_code_draws_no_warning_and_does_nothing_undefined(name):
    target, checks = load_target(name), ("-Wall", "-Wextra", "-Werror", "-std=c99")
    if name == "c":
        checks += ("-O1", "-fsanitize=undefined", "-fsanitize-undefined-trap-on-error")
    toolchain = replace(target.toolchain, flags=target.toolchain.flags + checks)
    assert_equals_reference(layers(), replace(target, toolchain=toolchain))


def test_threads_share_the_heads_and_the_groups():
    assert_equals_reference(layers(), "host", threads=3)


@pytest.mark.parametrize("name", TUNED)
def test_attention_uses_the_instruction_set(name):
    attention(b := Builder(), 4, 4, 8, 2)
    (layer,) = backend.build(integer(b.graph()), load_target(name), "model").layers
    assert layer.kernel.startswith(f"attention_{TUNED[name]}")


def test_the_memory_of_attention_is_linear_in_the_tokens():
    def ram(tokens):
        attention(b := Builder(), tokens, tokens, 8, 2)
        return backend.build(integer(b.graph()), load_target("cortex-m4"), "model").arena_bytes

    assert ram(384) <= 4.05 * ram(96)
