import numpy as np
import pytest

from hptq_refine.narrow_weights import cheapest_cover
from hptq_tvm import ir
from hptq_tvm.errors import HptqWarning
from hptq_tvm.lowering import lower
from hptq_tvm.pipeline import parse_pipeline
from hptq_tvm.testing import Builder, random_samples, small_network
from tests.plugins.refine.graphs import KINDS, chain
from tests.plugins.refine.running import gain_of, preset, run, sqnr, with_setting


def _wide(graph):
    return {name for name, tensor in graph.tensors.items() if tensor.grid.bits == 16}


def _narrow(graph):
    return {conv.name for conv in graph.of_type(ir.Conv) if conv.quantization.bits == 4}


def test_the_logits_and_the_softmax_are_the_only_wide_tensors():
    result = run(small_network(), preset(without=["widen-sensitive"]))
    assert _wide(result) == {node.output for node in result.nodes[-2:]}
    assert not result.notes  # They cost no RAM, so the user need not hear of them.


def test_box_decoding_is_part_of_the_tail():
    b = Builder()
    hidden = b.conv(b.input(4, 4, 3), 8, activation="relu")
    raw = b.conv(hidden, 4)
    scaled = b.binary("mul", raw, anchors := b.constant(b.rng.uniform(1, 9, (4, 4, 4))))
    boxes = b.batch_norm(scaled)
    assert _wide(run(b.graph(boxes), preset())) == {raw, anchors, scaled, boxes}


def test_a_large_linear_output_stays_at_8_bits():
    b = Builder()
    graph = b.graph(b.conv(b.conv(b.input(1, 1, 64), 16, activation="relu"), 64))
    assert graph.outputs[0].tensor not in _wide(run(graph, preset()))


def test_an_index_stays_a_byte():
    b = Builder()
    index = b.argmax(b.conv(b.input(4, 4, 3), 5))
    assert run(b.graph(index), preset())[index].grid.bits == 8


def _cancelling():
    """The output hangs on a small difference between two large channels."""
    b = Builder()
    hidden = b.conv(b.input(4, 4, 16), 32, size=3)
    common, small = b.rng.normal(size=(2, 32))
    pair = b.conv(hidden, 2, weight=[common * 60 + small, common * 60], name="pair")
    return b.graph(b.conv(b.conv(pair, 1, weight=[1, -1]), 4))


def test_a_tensor_that_ruins_the_output_is_widened_and_named():
    result = run(_cancelling(), preset())
    assert "pair" in _wide(result)
    assert any("'pair'" in note and "MACs" in note and "bytes" in note for note in result.notes)
    assert gain_of(_cancelling(), "widen-sensitive") > 2


def test_the_hidden_layer_of_a_gate_is_widened_in_a_fragile_model():
    b = Builder()
    x = b.conv(b.input(16, 16, 3), 8, size=3)
    hidden = b.conv(b.pool("mean", x), 2, activation="relu", bias=[1, 1])
    graph = b.graph(b.conv(b.binary("mul", x, b.conv(hidden, 8, activation="sigmoid")), 2))
    assert hidden in _wide(run(graph, preset(enough=90.0)))
    assert hidden not in _wide(run(graph, preset(enough=10.0)))


@pytest.mark.parametrize(("count", "widened"), [(32, True), (96, False)])
def test_pooled_features_get_room_after_few_samples(count, widened):
    b = Builder()
    pooled = b.pool("mean", b.conv(b.input(16, 16, 4), 16, size=3, activation="relu"))
    graph, passes = (
        b.graph(b.conv(pooled, 4)),
        [*parse_pipeline("hold-aside"), *preset(enough=-9.0)],
    )
    assert (pooled in _wide(run(graph, passes, random_samples(graph, count)))) == widened


def test_nothing_is_widened_past_the_share_of_the_macs():
    assert "pair" not in _wide(run(_cancelling(), preset(macs=0.0)))


def test_widths_by_name_overrule_the_passes():
    graph = with_setting(_cancelling(), "pair", "activation-thresholds.bits", "8")
    graph = with_setting(graph, "conv0", "activation-thresholds.bits", "16")
    assert {"pair", "conv0"} & _wide(run(graph, preset())) == {"conv0"}


def _deep():
    b = Builder()
    x = b.input(4, 4, 8)
    for _ in range(6):
        x = b.conv(x, 8, activation="relu")
    return b.graph(b.conv(x, 2))


def test_a_minimum_sqnr_is_reached_by_widening_only_some_tensors():
    graph = _deep()
    goal = sqnr(graph, plain := run(graph, preset(macs=0.0))) + 1
    result = run(graph, preset(macs=0.0, min_sqnr=goal))
    assert sqnr(graph, result) >= goal - 0.5
    assert _wide(plain) < _wide(result) < set(graph.tensors)
    assert "MACs" in result.notes[-1]


def test_a_minimum_that_is_met_widens_nothing():
    assert _wide(run(_deep(), preset(min_sqnr=5.0))) == _wide(run(_deep(), preset()))


def test_a_minimum_that_is_missed_warns_and_gets_what_other_settings_would():
    graph = _deep()
    with pytest.warns(HptqWarning, match="dB SQNR, not 120"):
        result = run(graph, preset(min_sqnr=120.0))
    by_hand = run(with_setting(graph, "*", "activation-thresholds.bits", "16"), preset())
    assert sqnr(graph, result) > sqnr(graph, by_hand) - 1.5


def test_the_int8_preset_leaves_no_tensor_wider_than_8_bits():
    for graph in (small_network(), _cancelling(), _deep(), chain(KINDS[:8])):
        assert _wide(run(graph, preset()))
        integer = lower(run(graph, preset("int8")))
        assert {tensor.grid.bits for tensor in integer.tensors.values()} == {8}


def test_a_large_model_that_its_limits_would_ruin_is_widened_beyond_them():
    b = Builder()
    hidden = b.conv(b.input(40, 40, 2), 4)
    common, small = b.rng.normal(size=(2, 4))
    pair = b.conv(hidden, 2, weight=[common * 60 + small, common * 60], name="pair")
    graph = b.graph(b.conv(pair, 16, weight=np.tile([1, -1], 16), size=1))
    assert "pair" in _wide(run(graph, preset()))
    assert "pair" not in _wide(run(graph, preset(least=-99.0)))


def _two_branches():
    b = Builder()
    x = b.input(2, 2, 64)
    loud, quiet = (b.conv(x, 64, name=name, activation="relu") for name in ("loud", "quiet"))
    weight = b.rng.normal(size=(2, 128)) * np.repeat([1, 0.05], 64)
    return b.graph(b.conv(b.concat(quiet, loud), 2, weight=weight[:, ::-1]))


@pytest.mark.parametrize(
    ("budget", "narrowed"), [(10_000, set()), (8000, {"quiet"}), (5500, {"quiet", "loud"})]
)
def test_the_least_sensitive_weights_are_narrowed_first(budget, narrowed):
    result = run(_two_branches(), preset(max_flash=budget))
    assert _narrow(result) == narrowed
    assert all(any(repr(name) in note for note in result.notes) for name in narrowed)


def test_weights_set_to_8_bits_are_not_narrowed():
    graph = with_setting(_two_branches(), "quiet", "weight-thresholds.bits", "8")
    assert _narrow(run(graph, preset(max_flash=8000))) == {"loud"}


def test_a_budget_out_of_reach_warns():
    with pytest.warns(HptqWarning, match="over the budget of 1,000"):
        run(_two_branches(), preset(max_flash=1000))


def test_a_small_item_finishes_a_cover_before_a_large_one_of_a_better_rate():
    assert cheapest_cover(savings=[10, 100, 5], costs=[1.0, 20.0, 3.0], needed=14) == [0, 2]
