import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hptq_tvm import ir
from hptq_tvm.calibration import collect_statistics
from hptq_tvm.errors import HptqError
from tests.calibration.nodes import NAMES, SWISH, conv, graph_of, normal

SHAPE = (13, 11, 3)


@pytest.fixture(autouse=True, params=[np.inf, 0], ids=["one-thread", "two-threads"])
def threads(request, monkeypatch):
    monkeypatch.setattr("hptq_tvm.calibration.statistics._MACS_FOR_TWO", request.param)


def mapping(activation=ir.IDENTITY):
    return graph_of([ir.Map(**NAMES, activation=activation)], {"a": SHAPE, "y": SHAPE})


def observe(graph, values):
    return collect_statistics(graph, [{"a": value} for value in values])["y"].observed


def test_channel_statistics_equal_numpy_even_far_from_zero():
    values = normal(4, *SHAPE) + np.array([0, 3, 1e4], np.float32)
    statistics, flat = observe(mapping(), values), values.reshape(-1, 3).astype(np.float64)
    assert statistics.samples == 4
    assert_array_equal(statistics.minimum, flat.min(axis=0))
    assert_array_equal(statistics.maximum, flat.max(axis=0))
    assert_allclose(statistics.mean, flat.mean(axis=0))
    assert_allclose(statistics.variance, flat.var(axis=0), rtol=1e-5)


@pytest.mark.parametrize("scales", [(1, 1), (1, 2, 16, 3), (1e-20, 1e20), (0, 1e-3), (1e-42,)])
def test_a_histogram_whose_range_grows_equals_one_made_at_once(scales):
    values = np.stack([normal(*SHAPE, seed=n) * np.float32(s) for n, s in enumerate(scales)])
    values[:, 0] = 0
    histogram = observe(mapping(), values).histogram
    expected, _ = np.histogram(values[values != 0].astype(np.float64), histogram.edges)
    assert_array_equal(histogram.counts, expected)
    assert histogram.zeros == np.sum(values == 0)
    assert histogram.counts.sum() + histogram.zeros == values.size


def test_the_largest_value_is_at_least_2048_bins_from_zero():
    values = normal(2, *SHAPE)
    assert (
        2048 <= np.abs(values).max() / 2.0 ** observe(mapping(), values).histogram.exponent < 4096
    )


def test_the_domain_is_the_range_before_the_function():
    values = normal(3, *SHAPE)
    statistics = observe(mapping(ir.Activation(function=SWISH)), values)
    assert_array_equal(statistics.domain, [values.min(axis=(0, 1, 2)), values.max(axis=(0, 1, 2))])
    assert observe(mapping(), values).domain is None


def test_nan_is_reported_with_its_layer_and_sample():
    values = np.abs(normal(3, *SHAPE))
    values[2, 5, 5, 1] = -1
    root = ir.Activation(function=ir.Function(program="sqrt %0"), low=np.zeros(3))
    with pytest.raises(HptqError, match=r"sample 2, .* NaN or infinity at layer 'layer'"):
        observe(mapping(root), values)


def test_overflow_is_reported():
    node = conv(3, 40)
    graph = graph_of([node], {"a": SHAPE, "y": (13, 11, 40)})
    with pytest.raises(HptqError, match="infinity at layer 'layer'"):
        observe(graph, np.full((1, *SHAPE), 3e38, np.float32))


def test_no_samples_are_refused():
    with pytest.raises(HptqError, match="no calibration samples"):
        observe(mapping(), [])
