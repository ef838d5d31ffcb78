"""C allows no pointer outside its array, even if nothing is read there."""

import sys
from dataclasses import replace
from pathlib import Path

import pytest

from hptq_tvm import plugins
from hptq_tvm.backend import compiler, tir
from hptq_tvm.backend.memory import plan as planner
from hptq_tvm.backend.memory.stages import LiveRanges
from hptq_tvm.errors import HptqError
from hptq_tvm.target import load_target
from hptq_tvm.testing import assert_equals_reference
from tests.backend import test_portable
from tests.backend.graphs import c_target, random_network, tiny_network
from tests.targets import test_activations, test_recurrent
from tests.targets.mcu import layers
from tests.targets.mcu.cores import core
from tests.targets.mcu.toolchains import clang_for, compiling_with

pytestmark = pytest.mark.needs("cc", "clang")

GAP = 4096
GRAPHS = {
    "dense": lambda: layers.dense("uint8"),
    "depthwise": lambda: layers.depthwise("int8"),
    "pools": lambda: layers.pools_and_elementwise("int8"),
    "streamed": layers.network,
    "cells": test_recurrent.cells,
}


def apart(clusters):
    """Any block may end the arena in some model. So each gets a place of its own, as a guard."""
    offsets, end = {}, GAP
    for cluster in clusters:
        offsets |= {block: end + offset for block, offset in cluster}
        end += max(offset + block.size for block, offset in cluster) + GAP
    return offsets


@pytest.fixture
def assert_stays_inside(monkeypatch, tmp_path):
    def planned(network):
        stages, live = planner.plan_memory(network).stages, LiveRanges(network)
        with monkeypatch.context() as patch:
            patch.setattr(planner, "place", apart)
            choices = [(stage, next(iter(stage.overlaps), None)) for stage in stages]
            plan = planner._placed(network, live, choices)
        windows = {name: x.size for stage in plan.stages for name, x in stage.windows.items()}
        sizes = {name: windows.get(name, size) for name, size in live.size.items()}
        blocks = [(at, sizes[name] + live.overread[name]) for name, at in plan.offsets.items()]
        blocks += [(at, layer.kernel.scratch) for layer, at in plan.scratch.items()]
        listed = " ".join(f"BLOCK(first + {at}, {size + -size % 4})" for at, size in blocks)
        (tmp_path / "blocks.h").write_text(f"#define BLOCKS {listed}\n")
        return plan

    def check(graph, target):
        clang = clang_for(target.toolchain) if target.toolchain.cc != "cc" else ["clang"]
        guard = [sys.executable, str(Path(__file__).with_name("pointer_guard.py")), *clang]
        guarded = compiling_with(target, [*guard, "-include", f"{tmp_path}/blocks.h"], tmp_path)
        assert_equals_reference(graph, guarded)

    monkeypatch.setattr(compiler, "plan_memory", planned)
    return check


@pytest.mark.parametrize("family", GRAPHS)
@pytest.mark.parametrize("name", ["c", *map(core, ("cortex-m0plus", "cortex-m4", "cortex-m55"))])
def test_tuned_kernels_form_no_pointer_outside_a_block(name, family, assert_stays_inside):
    assert_stays_inside(GRAPHS[family](), load_target(name))


@pytest.mark.parametrize(
    "family", ["convolutions", "pools_and_resizes", "elementwise", "reductions", "moves"]
)
def test_portable_kernels_form_no_pointer_outside_a_block(family, assert_stays_inside):
    assert_stays_inside(test_portable.built(getattr(test_portable, family), (None,)), c_target())


def test_norms_and_attention_form_no_pointer_outside_a_block(assert_stays_inside):
    assert_stays_inside(test_activations.layers(), load_target("c"))


@pytest.mark.parametrize("kernels", [(), ("scalar-14",)])
@pytest.mark.parametrize("seed", range(4))
def test_streamed_layers_form_no_pointer_outside_their_windows(
    seed, kernels, assert_stays_inside, monkeypatch
):
    monkeypatch.setattr(planner, "_PRICE_OF_TIME", 0)
    assert_stays_inside(random_network(seed), c_target(kernels=kernels))


def test_the_guard_catches_a_pointer_before_the_input(assert_stays_inside, monkeypatch):
    def kernels(request):
        kernel = request.node.kernel(request)

        def body(operands):
            before = tir.let("before", operands.inputs[0] - 1)
            kernel.body(replace(operands, inputs=(before + 1,)))

        return replace(kernel, body=body)

    find = plugins.find
    monkeypatch.setattr(plugins, "find", lambda *a: kernels if a[1] == "mine" else find(*a))
    with pytest.raises(HptqError, match="a signal ended it"):
        assert_stays_inside(tiny_network(), c_target(kernels=("mine",)))
