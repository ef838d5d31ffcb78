import numpy as np
import pytest

from hptq_refine.choose_ranges import best_span
from hptq_tvm import ir
from hptq_tvm.calibration.gradients import gradients, with_arguments
from hptq_tvm.errors import HptqError
from hptq_tvm.testing import Builder, float_trace, random_samples
from tests.plugins.refine.graphs import KINDS, chain
from tests.plugins.refine.running import gain_of, run

UNSIGNED = np.array([[0.0], [np.inf]])


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_equal_finite_differences(kind):
    for seed in (0, 4, 5):
        graph = chain([kind], seed)
        (sample,), rng = random_samples(graph, 1), np.random.default_rng(0)
        y = graph.outputs[0].tensor
        seeds = {y: rng.normal(size=graph[y].shape).astype(np.float32)}
        values = float_trace(with_arguments(graph), sample)
        (gradient,) = (g for name, g, _ in gradients(graph, values, seeds) if name == "x")
        direction = np.sign(gradient) * 1e-4 * rng.uniform(size=gradient.shape)
        ends = [float_trace(graph, {"x": sample["x"] + sign * direction})[y] for sign in (1, -1)]
        rise = np.sum(seeds[y] * (ends[0] - ends[1])) / 2
        assert np.sum(gradient * direction) == pytest.approx(rise, rel=0.03, abs=1e-6)


def test_sensitivity_is_the_squared_gain_over_the_signal():
    b = Builder()
    graph = b.graph(b.conv(b.input(8, 8, 2), 1, weight=[3, 1]))
    signal = (3**2 + 1**2) / 3  # uniform values in -1..1 have the variance 1/3
    measured = run(graph, "measure-sensitivity")["x"].sensitivity[0]
    np.testing.assert_allclose(measured, np.array([9, 1]) / signal, rtol=0.08)


def test_a_dead_channel_with_large_weights_does_not_count():
    b = Builder()
    hidden = b.conv(b.input(8, 8, 2), 2, weight=np.eye(2), bias=[2, -2], activation="relu")
    graph = b.graph(b.conv(hidden, 1, weight=[1, 30]))
    live, dead = run(graph, "measure-sensitivity")["x"].sensitivity[0]
    assert dead < live / 100


def test_the_scores_stand_in_for_an_index():
    b = Builder()
    scores = b.conv(b.input(4, 4, 3), 5)
    assert run(b.graph(b.argmax(scores)), "measure-sensitivity")[scores].sensitivity.min() > 0


def _one_value_a_sample(values):
    return np.stack([values, values])


def test_a_channel_that_never_fired_gets_a_range_like_the_others():
    values = np.random.default_rng(0).exponential(size=(32, 64))
    values[:, :8] = 0
    values[np.arange(7), np.arange(7)] = 3  # seven rare channels show that the eighth may wake
    span = best_span(_one_value_a_sample(values), UNSIGNED.repeat(64, 1), np.ones((2, 64)), 1)
    assert span[1, 7] > 2


def test_a_small_channel_that_matters_keeps_a_small_range():
    gains = np.geomspace(1e-3, 1, 16)
    values = np.random.default_rng(0).uniform(size=(64, 16)) * gains
    sensitivity = np.tile(gains**-2, (2, 1))
    span = best_span(_one_value_a_sample(values), UNSIGNED.repeat(16, 1), sensitivity, 1)
    assert np.all((span[1] > 0.9 * gains) & (span[1] < 1.6 * gains))


def test_a_range_stays_within_the_bounds_of_its_activation():
    b = Builder()
    hidden = b.conv(b.input(2, 2, 3), 4, weight=b.rng.normal(size=12) * 20, activation="relu6")
    span = run(b.graph(b.conv(hidden, 2)), "choose-ranges")[hidden].span
    assert span.tolist() == [[0] * 4, [6] * 4]


def test_a_range_holds_what_the_tensor_is_padded_with():
    b = Builder()
    hidden = b.conv(b.input(4, 4, 3), 2, bias=[50, -50])
    span = run(b.graph(b.conv(hidden, 2, size=3)), "choose-ranges")[hidden].span
    assert span[0, 0] == span[1, 1] == 0


def test_chosen_ranges_beat_extremes_on_few_samples():
    b = Builder()
    hidden = b.conv(b.input(1, 1, 32), 64, activation="relu")
    graph = b.graph(b.conv(hidden, 8))
    few = random_samples(graph, 12)
    assert gain_of(graph, "choose-ranges", "insure-ranges", calibration=few) > 5


def test_a_gate_that_barely_fired_has_room_for_far_more():
    b = Builder()
    x = b.conv(b.input(1, 1, 1), 8)
    rare = b.conv("x", 1, weight=[1], bias=[-0.95], activation="relu")
    graph = b.graph(b.conv(b.concat(x, rare), 4))
    assert run(graph, "measure-sensitivity,choose-ranges")[rare].span[1, 0] > 0.3


def test_a_score_keeps_its_whole_range_though_no_sample_scored():
    b = Builder()
    score = b.conv(b.input(2, 2, 3), 2, bias=[-9, -9], activation="sigmoid")
    assert run(b.graph(score), "choose-ranges")[score].span.tolist() == [[0, 0], [1, 1]]


def test_a_model_that_overflows_is_refused_by_name():
    b = Builder()
    exp = ir.Activation(function=ir.Function(program="exp %0"))
    graph = b.graph(b.conv(b.input(2, 2, 1), 1, weight=[500], activation=exp, name="boom"))
    with pytest.raises(HptqError, match="NaN or infinity at layer 'boom'"):
        run(graph, "measure-sensitivity,choose-ranges")
