import numpy as np
import pytest

from hptq_stages import search_weights
from hptq_tvm.calibration import Executor
from hptq_tvm.errors import HptqError
from hptq_tvm.testing import Builder, assert_keeps_float_function, random_samples
from tests.plugins.stages.running import row, run, with_setting


def layer(weight, bias=None):
    b = Builder()
    outputs, inputs = np.shape(weight)
    b.conv(b.input(1, 1, inputs), outputs, weight=weight, bias=bias or [0] * outputs, name="fc")
    return b.graph()


def quantization(graph, options=""):
    return run(graph, f"weight-thresholds{{{options}}}").nodes[0].quantization


def test_each_channel_gets_its_own_exponent():
    found = quantization(layer([[0.7, -0.3], [5.1, 2.3]]))
    assert found.exponents.tolist() == [-7, -4]
    assert found.codes.reshape(2, 2).tolist() == [[90, -38], [82, 37]]


def test_per_tensor_all_channels_share_one():
    assert quantization(layer([[0.7, -0.3], [5.1, 2.3]]), "per=tensor").exponents.tolist() == [
        -4,
        -4,
    ]


def test_a_weight_that_is_a_power_of_two_is_not_clipped():
    assert quantization(layer([[1, 0.5]])).values.ravel().tolist() == [1, 0.5]


def test_a_layer_can_have_four_bits():
    found = quantization(with_setting(layer([[0.7, -0.3]]), "fc", "weight-thresholds.bits", "4"))
    assert (found.bits, found.exponents.item(), found.codes.ravel().tolist()) == (4, -3, [6, -2])


def test_dead_and_tiny_channels_get_usable_exponents():
    found = quantization(layer([[0, 0], [0.7, 0.1], [1e-44, 0]]))
    assert found.exponents.min() > -126 and found.exponents.max() == -7
    assert not found.codes[0].any()


@pytest.mark.parametrize("bits", [4, 8])
def test_the_search_equals_a_plain_loop(bits):
    weight = np.random.default_rng(0).standard_t(3, (70, 1000))

    def error(w, exponent):
        codes = np.clip(np.round(w / 2.0**exponent), -(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
        return np.mean((codes * 2.0**exponent - w) ** 2)

    expected = [min(range(-12, 6), key=lambda exponent: error(w, exponent)) for w in weight]
    assert search_weights(weight, bits).tolist() == expected


@pytest.mark.parametrize("error", ["mae", "lp", "kl", "no-clipping"])
def test_every_metric_leaves_uniform_weights_unclipped(error):
    weight = np.random.default_rng(0).uniform(-0.9, 0.9, (2, 3000)) * [[1], [1 / 64]]
    assert quantization(layer(weight), f"error={error}").exponents.tolist() == [-7, -13]


def test_an_unfolded_norm_is_refused_with_the_remedy():
    b = Builder()
    b.batch_norm(b.input(2, 2, 2))
    with pytest.raises(HptqError, match="Run fold-batch-norm before it"):
        run(b.graph(), "weight-thresholds")


CORRECTED = "collect-statistics,weight-thresholds{bits=4},correct-bias"


def test_the_correction_is_the_weight_error_times_the_mean_input():
    graph = run(layer([[0.7, -0.3]], [1]), CORRECTED, [row(1, 10), row(3, 30)])
    expected = (0.7 - 6 / 8) * 2 + (-0.3 + 2 / 8) * 20
    assert graph.nodes[0].corrected_bias.item() == pytest.approx(1 + expected, abs=1e-6)
    assert graph.nodes[0].bias.item() == 1


@pytest.mark.parametrize("groups", [1, 2, 6])
def test_the_correction_cancels_the_mean_error(groups):
    b = Builder()
    y = b.conv(b.map(b.input(6, 6, 6), "relu"), 6, groups=groups)
    graph = b.graph()
    corrected = run(graph, CORRECTED)
    assert_keeps_float_function(graph, corrected)

    def mean(executor):
        return np.mean([executor.run(s)[y] for s in random_samples(graph)], axis=(0, 1, 2, 3))

    exact, plain = mean(Executor(graph)), run(graph, "weight-thresholds{bits=4}")
    before, after = (np.abs(mean(Executor(g, True)) - exact).max() for g in (plain, corrected))
    assert after < before / 1000


def test_the_papers_sign_makes_the_opposite_correction():
    graph = run(layer([[0.7, -0.3]], [1]), CORRECTED + "{subtract=true}", [row(1, 10), row(3, 30)])
    assert graph.nodes[0].corrected_bias.item() == pytest.approx(1 + 0.05 * 2 + 0.05 * 20)


@pytest.mark.parametrize(("options", "codes"), [("", [64, 32]), ("literal=true", [127, 64])])
def test_the_papers_search_clips_a_weight_that_is_a_power_of_two(options, codes):
    assert quantization(layer([[1, 0.5]]), options).codes.ravel().tolist() == codes
