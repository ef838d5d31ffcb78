import numpy as np
import pytest

from hptq_tvm import ir
from hptq_tvm.testing import Builder, assert_keeps_float_function
from tests.plugins.stages.running import pad_below, reshape, run, strided_move


def folded(graph):
    result = run(graph, "fold-batch-norm")
    assert_keeps_float_function(graph, result)
    assert not result.of_type(ir.Affine)
    return result


def operators(graph):
    return [node.op for node in folded(graph).nodes]


def test_the_weight_is_scaled_and_the_bias_is_scaled_and_moved():
    b = Builder()
    conv = b.conv(b.input(1, 1, 1), 2, weight=[1, 2], bias=[3, 4], name="conv")
    b.batch_norm(conv, scale=np.array([2.0, -1]), bias=np.array([0.5, 1]), name="norm")
    (layer,) = folded(b.graph()).nodes
    assert layer.weight.ravel().tolist() == [2, -2]
    assert layer.bias.tolist() == [6.5, -3]
    assert (layer.name, layer.fused) == ("conv", ("norm",))


def test_a_chain_of_norms_folds_with_its_last_activation():
    b = Builder()
    b.batch_norm(b.batch_norm(b.conv(b.input(4, 4, 3), 5, 3)), activation="prelu")
    assert operators(b.graph()) == ["conv"]


def test_a_chain_of_lone_norms_becomes_one_depthwise_layer():
    b = Builder()
    b.batch_norm(b.batch_norm(b.input(4, 4, 3)), activation="relu")
    (layer,) = folded(b.graph()).nodes
    assert (layer.groups, layer.weight.shape) == (3, (3, 1, 1, 1))


@pytest.mark.parametrize("obstacle", ["activation", "reader", "output", "residual"])
def test_a_norm_stays_a_layer_where_folding_would_change_something_else(obstacle):
    b = Builder()
    x = b.input(4, 4, 3)
    fields = {"activation": {"activation": "relu"}, "residual": {"residual": x}}.get(obstacle, {})
    conv = b.conv(x, 3, **fields)
    norm = b.batch_norm(conv)
    last = b.binary("add", norm, conv) if obstacle == "reader" else norm
    graph = b.graph(last, conv) if obstacle == "output" else b.graph(last)
    assert operators(graph).count("conv") == 2


def test_a_norm_folds_across_moves_that_keep_each_channel_whole():
    b = Builder()
    spread = reshape(b, b.conv(b.input(2, 2, 3), 6), (2, 4, 3))
    swapped = strided_move(b, spread, (4, 2, 3), (2, 4, 3), (12, 3, 1), (3, 6, 1))
    b.batch_norm(swapped, activation="prelu")
    assert operators(b.graph()) == ["conv", "move", "move"]


def test_a_norm_does_not_cross_a_flatten_or_a_pad():
    b = Builder()
    x = b.input(2, 2, 3)
    b.batch_norm(reshape(b, b.conv(x, 2), (1, 1, 8)))
    b.batch_norm(pad_below(b, b.conv(x, 2), 1))
    assert operators(b.graph()).count("conv") == 4


def test_an_input_norm_folds_into_padded_layers_through_their_pad_value():
    b = Builder()
    norm = b.batch_norm(b.input(4, 4, 2), scale=np.array([2.0, 4]), bias=np.array([-1.0, 1]))
    b.conv(norm, 4, 3, groups=2), b.conv(norm, 3, 3, pad_value=np.ones(2))
    pad_values = [conv.pad_value.tolist() for conv in folded(b.graph()).nodes]
    assert pad_values == [[0.5, -0.25], [1, 0]]


@pytest.mark.parametrize(("size", "layers"), [(1, 2), (3, 3)])
def test_an_inner_norm_folds_forwards_only_where_nothing_pads(size, layers):
    b = Builder()
    b.conv(b.batch_norm(b.conv(b.input(4, 4, 3), 4, activation="relu")), 2, size)
    assert len(operators(b.graph())) == layers


def test_a_zero_scale_does_not_fold_into_padding():
    b = Builder()
    b.conv(b.batch_norm(b.input(4, 4, 2), scale=np.array([0.0, 1])), 2, 3)
    assert len(operators(b.graph())) == 2


@pytest.mark.parametrize(("forwards", "layers"), [(True, 1), (False, 2)])
def test_folding_forwards_can_be_left_out(forwards, layers):
    b = Builder()
    b.conv(b.batch_norm(b.input(4, 4, 3)), 2)
    result = run(b.graph(), f"fold-batch-norm{{forwards={forwards}}}")
    assert_keeps_float_function(b.graph(), result)
    assert len(result.nodes) == layers
