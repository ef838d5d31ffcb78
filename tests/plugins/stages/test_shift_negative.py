import numpy as np
import pytest

from hptq_tvm import ir, reference
from hptq_tvm.calibration import sqnr
from hptq_tvm.lowering import lower
from hptq_tvm.testing import Builder, assert_keeps_float_function, float_trace, random_samples
from tests.plugins.stages.running import (
    THRESHOLDS,
    assert_statistics_are_true,
    pad_below,
    row,
    run,
    values_of,
)

LEAKY = ir.Activation(slope=np.full(4, 0.05, np.float32), high=np.full(4, 1.5, np.float32))


def shifted(graph, options="", samples=None):
    result = run(graph, f"{THRESHOLDS},shift-negative{{{options}}}", samples)
    assert_keeps_float_function(graph, result)
    return result


def by_hand(options=""):
    b = Builder()
    slope = ir.Activation(slope=np.array([0.1], np.float32))
    b.conv(b.map(b.input(1, 1, 1), slope, name="y"), 1, 3, weight=np.ones(9), bias=[1])
    return shifted(b.graph(), options, [row(value) for value in np.linspace(-1, 0.8, 200)])


def test_the_shift_is_the_minimum_rounded_up_to_the_finer_grid():
    graph, shift = by_hand(), 26 / 256  # the minimum is -0.1, or 25.6 steps
    producer, reader = graph.nodes
    assert graph["y"].grid == ir.Quantizer(exponent=-8, signed=False)
    assert producer.activation.offset.item() == reader.pad_value.item() == shift
    assert reader.bias.item() == 1 - 9 * shift


@pytest.mark.parametrize(("alpha", "signed"), [(0.09, True), (0.11, False)])
def test_alpha_bounds_the_minimum_as_a_fraction_of_the_threshold(alpha, signed):
    assert by_hand(f"alpha={alpha}")["y"].grid.signed == signed


FOLLOWERS = {
    "output": lambda b, y: y,
    "moved-output": lambda b, y: b.pool("max", y, 3),
    "conv": lambda b, y: b.conv(y, 4, 3, groups=2, pad_value=np.full(4, 0.25, np.float32)),
    "residual": lambda b, y: b.conv(y, 4, 3, residual=y),
    "add": lambda b, y: b.binary("add", y, y, activation="relu6"),
    "sub": lambda b, y: b.binary("sub", "x", y),
    "mean": lambda b, y: b.pool("mean", y),
    "resize": lambda b, y: b.resize(y, 7, 9),
    "map": lambda b, y: b.map(y, "relu"),
    "softmax": lambda b, y: b.softmax(y),
    "max-pool": lambda b, y: b.conv(b.pool("max", y, 3), 2, 3),
    "pad": lambda b, y: b.conv(pad_below(b, y, 0), 2),
    "concat": lambda b, y: b.conv(b.concat(y, b.conv(y, 4, activation=LEAKY)), 2, 3),
}
OBSTACLES = {
    "product": lambda b, y: b.binary("mul", y, "x"),
    "padded-mean": lambda b, y: b.pool("mean", y, 3),
    "function": lambda b, y: b.map(y, "sigmoid"),
    "concat-with-input": lambda b, y: b.conv(b.concat(y, "x"), 2),
}


def after(reader, activation=LEAKY, options=""):
    b = Builder()
    y = b.conv(b.input(5, 5, 4), 4, 3, activation=activation, name="y")
    return shifted(b.graph(reader(b, y)), options)


@pytest.mark.parametrize("reader", FOLLOWERS)
def test_readers_take_the_shift_off_again(reader):
    graph = after(FOLLOWERS[reader])
    assert not graph["y"].grid.signed
    for name, tensor in graph.tensors.items():
        assert_statistics_are_true(graph, name)
        assert tensor.grid.signed or values_of(graph, name).min() > -1e-6


@pytest.mark.parametrize("reader", OBSTACLES)
def test_a_tensor_stays_signed_where_a_reader_cannot_follow(reader):
    assert after(OBSTACLES[reader])["y"].grid.signed


@pytest.mark.parametrize(
    "activation", ["swish", ir.Activation(low=np.full(4, -0.1), high=np.full(4, 1.5))]
)
def test_the_histogram_moves_with_the_values(activation):
    graph = after(FOLLOWERS["conv"], activation)
    histogram = graph["y"].observed.histogram
    assert not graph["y"].grid.signed
    mean = np.average(histogram.centers, weights=histogram.counts)
    assert mean == pytest.approx(values_of(graph, "y").mean(), abs=2.0**histogram.exponent)


def test_outputs_can_be_kept_free_of_offsets():
    graph = after(FOLLOWERS["moved-output"], options="outputs=false")
    assert graph["y"].grid.signed and graph.outputs[0].offset is None


def test_a_tensor_stays_signed_where_the_shift_would_clip_it():
    b = Builder()
    b.conv(b.map(b.input(1, 1, 200), ir.IDENTITY, name="y"), 1)
    assert shifted(b.graph(), samples=[row(*np.linspace(-0.2, 0.95, 200))])["y"].grid.signed


def test_the_shift_can_be_the_minimum_itself():
    assert by_hand("rounded=false").nodes[0].activation.offset.item() == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("options", "signed"), [("checked=false", False), ("checked=false linear=false", True)]
)
def test_the_papers_rule_asks_only_for_alpha_and_an_activation(options, signed):
    b = Builder()
    b.conv(b.map(b.input(1, 1, 200), ir.IDENTITY, name="y"), 1)
    graph = shifted(b.graph(), options, [row(*np.linspace(-0.2, 0.95, 200))])
    assert graph["y"].grid.signed == signed


@pytest.mark.parametrize("reader", FOLLOWERS | OBSTACLES)
@pytest.mark.parametrize("activation", [LEAKY, "swish"], ids=["leaky", "swish"])
def test_the_papers_shift_reaches_any_reader_and_lowers(reader, activation):
    options = "rounded=false checked=false linear=false folded=false"
    graph = after((FOLLOWERS | OBSTACLES)[reader], activation, options)
    assert not graph["y"].grid.signed
    integer, (port,) = lower(run(graph, "weight-thresholds")), graph.outputs
    samples = random_samples(graph)
    codes = (reference.trace(integer, reference.quantize_inputs(integer, s)) for s in samples)
    got = (integer[port.tensor].grid.decode(trace[port.tensor]) for trace in codes)
    assert sqnr([float_trace(graph, s)[port.tensor] for s in samples], got) > 24  # four bits


@pytest.mark.parametrize(("top", "signed"), [(0.75, False), (0.85, True)])
def test_a_shift_does_not_clip_the_best_class(top, signed):
    b = Builder()
    y = b.map(b.input(1, 1, 5000), ir.IDENTITY)
    graph = shifted(b.graph(), samples=[row(top, *np.linspace(-0.2, 0.6, 4999))])
    assert graph[y].grid.signed == signed
