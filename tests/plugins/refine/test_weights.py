import numpy as np
import pytest

from hptq_refine.layerwise import LayerInputs
from hptq_refine.moments import Means, Moments
from hptq_refine.round_weights import trusted_change
from hptq_refine.rounding import OutputError
from hptq_tvm import ir
from hptq_tvm.lowering import lower
from hptq_tvm.testing import Builder, quantized, random_samples, small_network
from tests.plugins.refine.running import gain_of, outputs, preset, run, sqnr, with_setting


def _correlated(groups, inputs, rng):
    mixing = rng.normal(size=(groups, inputs, inputs)) * np.geomspace(1, 0.01, inputs)
    return (mixing @ mixing.mT).astype(np.float32)


def test_solve_is_ridge_regression():
    rng = np.random.default_rng(0)
    covariance, right = _correlated(2, 150, rng), rng.normal(size=(2, 150, 3)).astype(np.float32)
    ridge = 0.1 * np.trace(covariance, axis1=1, axis2=2)[:, None, None] / 150 * np.eye(150)
    expected = np.linalg.solve(covariance + ridge, right)
    np.testing.assert_allclose(OutputError(covariance, 0.1).solve(right), expected, atol=1e-4)


def test_rounding_errs_far_less_than_nearest_on_correlated_inputs():
    rng = np.random.default_rng(0)
    covariance = _correlated(2, 150, rng)
    ideal = rng.normal(0, 20, (2, 150, 8)).astype(np.float32)
    errors = [
        codes - ideal for codes in (OutputError(covariance, 1e-4).round(ideal, 128), ideal.round())
    ]
    aware, nearest = (np.einsum("gio,gij,gjo->", d, covariance, d) for d in errors)
    assert aware < nearest / 4


def test_rounding_is_nearest_within_the_limits_on_independent_inputs():
    ideal = np.array([[[0.4], [-1.6], [9.0], [-9.0]]], np.float32)
    codes = OutputError(np.eye(4, dtype=np.float32)[None], 0.01).round(ideal, 8)
    assert codes.ravel().tolist() == [0, -2, 7, -8]


def test_moments_are_those_of_the_padded_windows():
    b = Builder()
    window = ir.Window(size=(2, 3), strides=(2, 1), dilations=(1, 2), pads=(1, 2, 0, 1))
    padding = np.array([0.5, -0.25, 0, 0.25], np.float32)
    graph = quantized(
        b.graph(b.conv(b.input(5, 6, 4), 6, groups=2, window=window, pad_value=padding))
    )
    x = b.rng.normal(size=(3, 5, 6, 4)).astype(np.float32)
    moments = Moments(graph, graph.nodes[0], samples=3, rows=1000)
    moments.add(LayerInputs([x], [x], np.zeros(3, bool), np.ones(3, bool)))
    rows = np.stack([window.patches(sample, padding)[..., 2:] for sample in x]).reshape(-1, 12)
    np.testing.assert_allclose(moments.covariances()[0][1], np.cov(rows.T, bias=True), atol=1e-5)


def test_a_refit_is_taken_only_if_the_samples_held_aside_bear_it_out():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(1, 80, 6)), rng.normal(size=(1, 80, 2))
    true, spurious = rng.normal(size=(2, 1, 6, 2))
    assert not trusted_change([spurious], x, noise, 10).any()
    share = trusted_change([spurious, true], x, x @ true + noise / 10, 10) / true
    assert np.all((share > 0.6) & (share <= 1))


def _narrow_on_smooth_inputs():
    b = Builder()
    hidden = b.conv(b.input(4, 4, 3), 32)
    graph = b.graph(b.conv(b.conv(hidden, 16, activation="relu", name="narrow"), 4))
    return with_setting(graph, "narrow", "weight-thresholds.bits", "4")


def test_error_aware_rounding_saves_4_bit_weights():
    assert gain_of(_narrow_on_smooth_inputs(), "round-weights") > 8


def test_the_refit_undoes_the_errors_of_an_earlier_layer():
    b = Builder()
    hidden = b.conv(b.input(4, 4, 4), 16, name="narrow")
    graph = with_setting(b.graph(b.conv(hidden, 8)), "narrow", "weight-thresholds.bits", "4")
    with_refit, without = (sqnr(graph, run(graph, preset(refit=flag))) for flag in (True, False))
    assert with_refit > without + 5


@pytest.mark.parametrize("sequential", ["correct-drift", "round-weights"])
def test_the_mean_error_of_earlier_layers_is_cancelled(sequential):
    b = Builder()
    hidden = b.conv(b.input(4, 4, 8), 8, bias=np.full(8, -0.5), activation="relu", name="narrow")
    y = b.conv(hidden, 4, size=3)
    graph, samples = b.graph(y), random_samples(b.graph(y), 64)
    rough = quantized(graph, {y: "int16"}, {"narrow": 4}, samples)
    drifts = []
    for passes in ("correct-bias", sequential):
        ((exact, got),) = outputs(graph, run(rough, passes, samples), samples)
        drifts.append(np.abs((exact - got).mean(axis=(0, 1, 2, 3))).max())
    assert drifts[1] < drifts[0] / 10


def test_lowering_keeps_the_codes_of_a_layer_that_nears_32_bits():
    b = Builder()
    hidden = b.conv(b.input(1, 1, 4), 1500, name="wide")
    graph = b.graph(b.conv(hidden, 3, weight=b.rng.uniform(0.5, 1, (3, 1500))))
    result = run(with_setting(graph, "wide", "activation-thresholds.bits", "16"), preset())
    codes = result.nodes[-1].quantization.codes
    np.testing.assert_array_equal(lower(result).nodes[-1].weight, codes)


def test_the_result_does_not_depend_on_where_the_samples_are_kept(monkeypatch):
    graph = small_network()
    in_memory = run(graph, preset())
    monkeypatch.setattr("hptq_refine.layerwise._BYTES_IN_MEMORY", 100)
    for a, b in zip(in_memory.of_type(ir.Conv), run(graph, preset()).of_type(ir.Conv), strict=True):
        np.testing.assert_array_equal(a.quantization.codes, b.quantization.codes)


def test_one_sample_with_a_large_error_does_not_move_the_bias_for_all():
    b = Builder()
    graph = b.graph(b.conv(b.input(2, 2, 1), 1, weight=[1]))
    conv, exact = graph.nodes[0], np.zeros((32, 2, 2, 1), np.float32)
    rounded = exact + np.float32(np.random.default_rng(0).normal(0.1, 0.01, (32, 1, 1, 1)))
    rounded[7] = 30
    means = Means(graph, conv)
    means.add(LayerInputs([exact], [rounded], np.zeros(32, bool), np.ones(32, bool)))
    assert means.correction(conv.weight) == pytest.approx([-0.1], abs=0.01)
