import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hptq_refine.copies import components, copied_channels
from hptq_refine.scale_tables import cluster
from hptq_tvm import ir
from hptq_tvm.errors import HptqError
from hptq_tvm.testing import Builder, assert_keeps_float_function, random_samples
from tests.plugins.refine.graphs import KINDS, chain, move
from tests.plugins.refine.running import (
    RESCALING,
    decibels,
    gain_of,
    outputs,
    preset,
    run,
    spread_conv,
    sqnr,
    undoing,
    values_of,
)


@pytest.mark.parametrize("kind", KINDS)
def test_each_rewrite_keeps_the_float_function(kind):
    for seed in range(4):
        source = graph = chain([kind], seed)
        for name in RESCALING.split(","):
            graph = run(graph, name, random_samples(source))
            assert_keeps_float_function(source, graph, random_samples(source, 1, seed=1))


@settings(max_examples=60)
@given(st.lists(st.sampled_from(KINDS), min_size=2, max_size=5), st.integers(0, 1000))
def test_the_rewrites_keep_the_float_function_of_any_graph(kinds, seed):
    graph = chain(kinds, seed)
    passes = f"measure-sensitivity,choose-ranges,{RESCALING}"
    assert_keeps_float_function(graph, run(graph, passes, random_samples(graph)), tolerance=1e-3)


@pytest.mark.parametrize("kind", ["max pool", "nearest", "reverse", "pad"])
@pytest.mark.parametrize("activation", [None, "relu", "prelu"])
def test_every_channel_fills_its_grid(kind, activation):
    b = Builder()
    wide, gains = spread_conv(b, b.input(5, 4, 3), 8, 1000, activation=activation)
    tails = {
        "max pool": lambda: b.pool("max", wide, size=2),
        "nearest": lambda: b.resize(wide, 6, 6, linear=False),
        "reverse": lambda: move(b, wide, (5, 4, 8), (20, 8), (8, -1), (8, 1), 7),
        "pad": lambda: move(b, wide, (6, 4, 8), (160,), (1,), (1,)),
    }
    graph = b.graph(undoing(b, tails[kind](), gains))
    result = run(graph, "shift-channels,scale-channels,fit-steps")
    codes = values_of(result, wide) / result[wide].grid.step
    np.testing.assert_allclose(codes.max(axis=0), 255, atol=0.01)
    assert codes.min() > -0.01
    assert result[wide].grid.dtype == "uint8"


def test_scales_save_small_channels_along_a_residual_chain():
    b = Builder()
    x = b.input(4, 4, 6)
    total, gains = spread_conv(b, x, 8, 300)
    for _ in range(3):
        total, _ = spread_conv(b, x, 8, 300, residual=total)
    graph = b.graph(undoing(b, total, gains))
    assert gain_of(graph, "scale-channels", "balance-channels") > 15


def test_a_shift_doubles_the_resolution_of_a_one_sided_tensor():
    b = Builder()
    leaky = ir.Activation(slope=np.full(4, 0.02, np.float32))
    hidden = b.conv(b.input(4, 4, 3), 4, activation=leaky)
    graph = b.graph(b.conv(hidden, 2, size=3))
    used = []
    for passes in ("scale-channels,fit-steps", "shift-channels,scale-channels,fit-steps"):
        result = run(graph, passes)
        used.append(np.ptp(values_of(result, hidden), axis=0) / result[hidden].grid.step)
    assert np.all(used[1] > 1.8 * used[0])


def _swish_with_spread():
    b = Builder()
    wide, gains = spread_conv(b, b.input(4, 4, 3), 16, 2000, activation="swish")
    return b.graph(undoing(b, wide, gains)), wide


def test_table_classes_save_the_small_channels_of_a_swish():
    assert gain_of(_swish_with_spread()[0], "scale-tables") > 15


@pytest.mark.parametrize("classes", [1, 3])
def test_a_layer_gets_no_more_tables_than_allowed(classes):
    graph, wide = _swish_with_spread()
    passes = f"measure-sensitivity,scale-tables{{classes={classes}}},shift-channels,scale-channels"
    activation = run(graph, passes).producer(wide).activation
    assert len(set(zip(activation.scale, activation.offset, strict=True))) == classes


def test_like_channels_share_one_table():
    b = Builder()
    hidden = b.conv(
        b.input(4, 4, 1), 8, weight=np.linspace(3, 3.1, 8), bias=[0] * 8, activation="swish"
    )
    result = run(b.graph(b.conv(hidden, 4)), "measure-sensitivity,scale-tables")
    assert len(set(result.producer(hidden).activation.scale)) == 1


def test_too_many_table_classes_are_refused():
    with pytest.raises(HptqError, match="from 1 to 16 classes"):
        run(_swish_with_spread()[0], "scale-tables{classes=17}")


def test_clusters_split_where_the_cost_is():
    scales = np.array([1.0, 2.0, 64.0, 128.0])
    assert list(cluster(scales, np.ones(4), 2))[1].tolist() == [1, 1, 1, 2]
    assert list(cluster(scales, np.array([9.0, 9, 1, 1]), 2))[1].tolist() == [1, 1, 2, 2]


def test_filled_weights_reach_their_top_code():
    b = Builder()
    hidden = b.conv(b.input(4, 4, 32), 96, size=3, activation="relu")
    graph = b.graph(b.conv(hidden, 4))
    counts = []
    for fill in ("", "fill-weights,"):
        result = run(graph, f"measure-sensitivity,scale-channels,{fill}weight-thresholds")
        peaks = np.abs(result.producer(hidden).quantization.codes.astype(int)).max(axis=(1, 2, 3))
        counts.append(np.sum(peaks >= 127))
    assert counts[1] >= counts[0] + 3


def test_balancing_saves_weights_beside_one_large_column():
    b = Builder()
    hidden = b.conv(b.input(4, 4, 48), 48)
    weight = b.rng.normal(size=(6, 48))
    weight[:, 0] = 100
    graph = b.graph(b.conv(hidden, 6, weight=weight))
    sizes = []
    for balance in ("", "balance-channels,"):
        result = run(graph, f"measure-sensitivity,scale-channels,{balance}weight-thresholds")
        sizes.append(np.abs(result.nodes[-1].quantization.codes[..., 1:]).mean())
    assert sizes[1] > 3 * sizes[0]


def test_boxes_and_scores_both_survive_in_one_output():
    b = Builder()
    x = b.input(1, 1, 8)
    boxes = b.conv(x, 4, weight=b.rng.normal(size=(4, 8)) * 900, bias=np.full(4, 2000))
    graph = b.graph(b.concat(boxes, b.conv(x, 2, activation="sigmoid")))
    ((exact, got),) = outputs(graph, run(graph, preset()))
    assert min(decibels(exact[..., c], got[..., c]) for c in range(6)) > 30


def test_a_large_output_far_from_zero_gets_one_scale_and_stays_at_8_bits():
    b = Builder()
    y = b.conv(b.input(4, 4, 8), 8, bias=np.full(8, 100))
    graph = b.graph(y)
    result = run(graph, preset())
    assert result[y].grid.bits == 8
    assert len(set(result.outputs[0].scale)) == len(set(result.outputs[0].offset)) == 1
    assert decibels(*outputs(graph, result)[0]) > 32


def test_the_channels_of_a_move_are_those_of_its_elements():
    b = Builder()
    moved = move(b, b.input(3, 5, 6), (2, 3, 4), (3, 4, 2), (-7, 9, 2), (1, 6, 3), 20)
    graph = b.graph(moved)
    read, written = graph.nodes[0].pieces[0].indices()
    ((_, *pairs),) = copied_channels(graph, graph.nodes[0])
    assert set(zip(*pairs, strict=True)) == set(zip(read % 6, written % 4, strict=True))


def test_components_follow_a_shuffled_path_to_its_end():
    path = np.random.default_rng(0).permutation(500) + 1
    assert components(502, [(path[:-1], path[1:])]).tolist() == [0, *[1] * 500, 501]


def test_the_sums_and_differences_in_one_8_bit_output_share_a_scale_that_fills_it():
    """As a detector's boxes do, which lie in -0.1..1.1 and hardly move from their anchors."""
    b = Builder()
    anchors = b.constant(b.rng.uniform(0, 1.05, (8, 8, 2)))
    centre = b.binary("add", b.conv(x := b.input(8, 8, 4), 2, weight=np.full(8, 0.02)), anchors)
    half = b.conv(x, 2, weight=np.full(8, 0.02), bias=[0.1, 0.1])
    graph = b.graph(b.concat(b.binary("sub", centre, half), b.binary("add", centre, half)))
    with_it, without = (run(graph, preset("int8", off)) for off in ((), ["scale-outputs"]))
    assert len(set(with_it.outputs[0].scale)) == 1
    assert sqnr(graph, with_it) > sqnr(graph, without) + 2
