from dataclasses import fields

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hptq_tvm import ir, reference
from hptq_tvm.lowering import lower
from hptq_tvm.pipeline import run_passes
from hptq_tvm.testing import Builder, random_samples, small_network
from tests.plugins.refine.graphs import KINDS, chain
from tests.plugins.refine.running import calibrating, preset, run, sqnr

_REQUIRED = {"fold-batch-norm", "fit-steps", "collect-statistics", "weight-thresholds"}


def test_best_is_half_a_bit_ahead_of_the_paper():
    graphs = [small_network(seed) for seed in range(3)]
    gains = [sqnr(g, run(g, preset())) - sqnr(g, run(g, preset("paper"))) for g in graphs]
    assert min(gains) > 3


@pytest.mark.parametrize("name", [step.name for step in preset() if step.name not in _REQUIRED])
def test_each_technique_can_be_turned_off_alone(name):
    graph = chain(["conv", "gate", "residual"], seed=5)
    paper = sqnr(graph, run(graph, preset("paper")))
    # Tables pin every scale here, so without scale-tables the result is the paper's.
    margin = -0.5 if name == "scale-tables" else 1
    assert sqnr(graph, run(graph, preset(without=[name]))) > paper + margin


@settings(max_examples=25)
@given(st.lists(st.sampled_from(KINDS), min_size=1, max_size=3), st.integers(0, 1000))
def test_best_is_never_far_behind_the_paper(kinds, seed):
    graph = chain(kinds, seed)
    best, paper = (sqnr(graph, run(graph, preset(name))) for name in ("best", "paper"))
    assert best > paper - 3


@pytest.mark.parametrize("count", [1, 2, 7])
def test_very_few_samples_still_give_a_model(count):
    graph = chain(["conv", "depthwise"])
    assert sqnr(graph, run(graph, preset(), random_samples(graph, count))) > 8


def test_a_layer_that_is_always_zero_does_no_harm():
    b = Builder()
    x = b.input(4, 4, 4)
    silent = b.conv(x, 4, bias=np.full(4, -99), activation="relu")
    graph = b.graph(b.conv(b.concat(b.conv(x, 4, residual=silent), silent), 4, size=3))
    assert sqnr(graph, run(graph, preset())) > 28


def test_no_requantization_multiplies():
    """An epilogue has no field for a multiplier, and codes come out of shifts and clamps alone."""
    assert {field.name for field in fields(ir.Epilogue)} <= {
        *("bias", "shift", "low", "high"),
        *("leak", "table", "tabulated"),  # the activation itself
    }
    integer = lower(run(small_network(), preset()))
    codes = reference.trace(integer, reference.quantize_inputs(integer, random_samples(integer)[0]))
    convs = [conv for conv in integer.of_type(ir.IntConv) if conv.epilogue.table is None]
    assert len(convs) == 5
    for conv in convs:
        patches = conv.window.patches(codes[conv.input].astype(np.int64), conv.pad_value)
        formula = "hwijo,oijc->hwo" if conv.is_depthwise else "hwijc,oijc->hwo"
        total, end = np.einsum(formula, patches, conv.weight), conv.epilogue
        if conv.residual:
            total += codes[conv.residual].astype(np.int64) << conv.residual_lift
        shifted = (total + end.bias) << np.maximum(-end.shift, 0) >> np.maximum(end.shift, 0)
        np.testing.assert_array_equal(codes[conv.output], np.clip(shifted, end.low, end.high))


def test_passes_run_one_at_a_time_through_saved_ir_give_the_same_bytes(tmp_path):
    graph = resumed = small_network()
    with calibrating(graph):
        ir.save(run_passes(graph, preset()), tmp_path / "whole.hptq")
        for step in preset():
            ir.save(run_passes(resumed, [step]), tmp_path / "resumed.hptq")
            resumed = ir.load(tmp_path / "resumed.hptq")
    assert (tmp_path / "whole.hptq").read_bytes() == (tmp_path / "resumed.hptq").read_bytes()
