import numpy as np
import pytest

from hptq_tvm import ir
from hptq_tvm.testing import Builder, assert_keeps_float_function
from tests.plugins.stages.running import (
    THRESHOLDS,
    assert_statistics_are_true,
    row,
    run,
    values_of,
    with_setting,
)


def equalized(graph, samples=None, before=THRESHOLDS):
    result = run(graph, f"{before},equalize", samples)
    assert_keeps_float_function(graph, result)
    return result


def test_each_channel_is_divided_by_its_maximum_over_the_threshold():
    b = Builder()
    y = b.conv(b.input(1, 1, 1), 4, weight=[12, 2, 0.5, -1], bias=[0] * 4, activation="relu6")
    b.conv(y, 1, weight=[1] * 4)
    first, second = equalized(b.graph(), [row(x) for x in np.linspace(0, 1, 50)]).nodes
    scales = np.array([6 / 8, 2 / 8, 0.5 / 8, 1])  # the last channel is dead
    np.testing.assert_allclose(second.weight.ravel(), scales)
    np.testing.assert_allclose(first.weight.ravel(), [16, 8, 8, -1])
    np.testing.assert_allclose(first.activation.high, 6 / scales)


def uneven(b, activation="relu", **fields):
    weight = b.rng.normal(size=(4, 27)) * np.geomspace(0.02, 0.4, 4)[:, None]
    x = b.input(8, 8, 3)
    return b.conv(x, 4, 3, weight=weight, bias=[0] * 4, activation=activation, name="y", **fields)


@pytest.mark.parametrize("activation", ["relu", "relu6", "prelu"])
def test_every_channel_reaches_the_threshold_with_true_statistics(activation):
    b = Builder()
    y = uneven(b, activation)
    b.conv(b.depthwise(y, activation="relu"), 2), b.conv(y, 6, 3, groups=2)
    graph = equalized(b.graph())
    assert np.abs(values_of(graph, y)).max(axis=0).min() == pytest.approx(graph[y].grid.threshold)
    for name in graph.tensors:
        assert_statistics_are_true(graph, name)


def test_the_histogram_follows_the_stretch():
    b = Builder()
    b.conv(uneven(b), 2)
    graph = equalized(b.graph())
    histogram, values = graph["y"].observed.histogram, values_of(graph, "y")
    mean = np.average(histogram.centers, weights=histogram.counts)
    assert mean == pytest.approx(values[values > 0].mean(), rel=0.2)
    assert values[values > 0].mean() > 2 * values_of(b.graph(), "y")[values > 0].mean()


def test_a_shifted_tensor_is_equalized_with_its_offset_and_padding():
    b = Builder()
    b.conv(uneven(b, ir.Activation(slope=np.full(4, 0.05, np.float32))), 2, 3)
    first, second = equalized(b.graph(), before=f"{THRESHOLDS},shift-negative").nodes
    assert len(set(first.activation.offset)) == 4
    np.testing.assert_array_equal(second.pad_value, first.activation.offset)


@pytest.mark.parametrize("obstacle", ["output", "pool", "residual", "swish", "linear", "setting"])
def test_other_tensors_stay_as_they_are(obstacle):
    b = Builder()
    y = uneven(b, {"swish": "swish", "linear": None}.get(obstacle, "relu"))
    last = b.conv(y, 4, residual=y if obstacle == "residual" else None)
    graph = b.graph(
        last, {"output": y, "pool": b.pool("mean", y)}.get(obstacle) or b.map(last, "relu")
    )
    if obstacle == "setting":
        graph = with_setting(graph, "y", "equalize.enabled", "false")
    np.testing.assert_array_equal(equalized(graph).nodes[0].weight, graph.nodes[0].weight)


@pytest.mark.parametrize(
    ("options", "scale"), [("", 1 / 16), ("limit=4", 1 / 4), ("branches=false", 1)]
)
def test_options_hold_the_stretch_back(options, scale):
    b = Builder()
    y = b.conv(b.input(1, 1, 1), 2, weight=[6, 0.5], bias=[0, 0], activation="relu")
    graph = b.graph(*(b.conv(y, 1, weight=[1, 1]) for _ in range(2)))
    samples = [row(x) for x in np.linspace(0, 1, 50)]
    result = run(graph, f"{THRESHOLDS},equalize{{{options}}}", samples)
    assert result.nodes[1].weight.ravel()[1] == scale
