"""What `best` does for residual streams, outlier channels and filter banks."""

import numpy as np

from hptq_tvm import ir
from hptq_tvm.testing import Builder, assert_keeps_float_function
from tests.plugins.refine.running import decibels, outputs, preset, run


def block(outlier):
    """A norm whose first channel is far the largest, and which a layer reads and then adds."""
    b, scale = Builder(), np.float32([outlier] + [1] * 63)
    x = b.node(ir.Norm, (b.input(1, 96, 64),), scale=scale, bias=0 * scale, name="first")
    hidden = b.conv(x, 256, weight=b.rng.normal(size=(256, 64)) / 8 / scale, activation="relu")
    b.node(ir.Norm, (b.conv(hidden, 64, residual=x),), scale=1 / scale, bias=0 * scale)
    return b.graph()


def fidelity(graph, samples=None, new=None, without=()):
    result = run(graph, preset(without=without), samples)
    return decibels(*outputs(graph, result, new)[0]), result


def test_a_norm_with_outlier_channels_is_computed_twice_and_keeps_its_function():
    assert_keeps_float_function(block(100), forked := run(block(100), "fork-outliers"))
    assert [node.name for node in forked.of_type(ir.Norm)][:2] == ["first/smooth", "first"]
    assert len(run(block(1), "fork-outliers").of_type(ir.Norm)) == 2


def test_outlier_channels_leave_the_layers_8_bits_and_the_stream_16():
    figure, result = fidelity(block(100))
    bits = {name: result[name].grid.bits for name in ("first", "first/smooth")}
    assert bits == {"first": 16, "first/smooth": 8} and figure > 30


def test_a_filter_bank_before_a_logarithm_gets_16_bit_weights():
    b, rng, time = Builder(), np.random.default_rng(0), np.arange(64)
    x, phases = b.input(1, 4, 64), np.outer(np.arange(2, 30, 2), time) * np.pi / 32
    parts = [
        b.conv(x, 14, weight=f(phases) * np.hanning(64), bias=np.zeros(14))
        for f in (np.cos, np.sin)
    ]
    logarithm, ones = (
        ir.Activation(function=ir.Function(program="add %0 0.001; log %1")),
        np.ones(14, "f"),
    )
    b.conv(b.node(ir.Magnitude, tuple(parts), scale=ones, bias=0 * ones, activation=logarithm), 8)

    def tones(count):
        loud = np.sin(
            time * rng.uniform(0.1, 0.3, (count, 1, 1, 4, 1))
            + rng.uniform(0, 6, (count, 1, 1, 4, 1))
        )
        return [{"x": row.astype("f")} for row in loud + rng.normal(0, 0.002, loud.shape)]

    samples, new = tones(64), tones(24)
    (split, result), (whole, _) = (
        fidelity(b.graph(), samples, new, x) for x in ((), ["split-weights"])
    )
    assert split > whole + 6
    assert_keeps_float_function(b.graph(), result, new[:2], tolerance=1e-2)
