"""Runs pipeline text on small graphs."""

from dataclasses import replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.data import load_samples
from hptq_tvm.pipeline import calibrating_on, run_passes
from hptq_tvm.testing import float_trace, random_samples

THRESHOLDS = "collect-statistics,activation-thresholds"


def run(graph, text, samples=None):
    shapes = {port.name: port.shape for port in graph.inputs}
    with calibrating_on(load_samples(samples or random_samples(graph), shapes)):
        return run_passes(graph, text)


def with_setting(graph, layers, option, value):
    setting = ir.Setting(layers=layers, option=option, value=value)
    return replace(graph, settings=(*graph.settings, setting))


def row(*values):
    """One sample of an input of one pixel."""
    return {"x": np.array(values, np.float32).reshape(1, 1, 1, -1)}


def values_of(graph, name, samples=None):
    """Every value of a tensor over the samples, by numpy, as (pixel, channel)."""
    values = [float_trace(graph, sample)[name] for sample in samples or random_samples(graph)]
    return np.reshape(values, (-1, graph[name].channels))


def assert_statistics_are_true(graph, name):
    values, seen = values_of(graph, name), graph[name].observed
    for stated, true in [
        (seen.minimum, values.min(axis=0)),
        (seen.maximum, values.max(axis=0)),
        (seen.mean, values.mean(axis=0)),
        (seen.variance, values.var(axis=0)),
    ]:
        np.testing.assert_allclose(stated, true, atol=1e-4, rtol=1e-4)
    assert seen.histogram.counts.sum() + seen.histogram.zeros == values.size


def strided_move(b, x, shape, extents, source_strides, strides, offset=0, **fields):
    piece = ir.Piece(
        source=0,
        extents=extents,
        source_offset=0,
        source_strides=source_strides,
        offset=offset,
        strides=strides,
    )
    return b.node(ir.Move, (x,), shape, pieces=(piece,), **fields)


def reshape(b, x, shape, **fields):
    return strided_move(b, x, shape, (int(np.prod(shape)),), (1,), (1,), **fields)


def pad_below(b, x, fill, **fields):
    rows, columns, channels = b.shape(x)
    fill, extents = np.full(channels, fill, np.float32), (rows * columns * channels,)
    return strided_move(
        b, x, (rows + 1, columns, channels), extents, (1,), (1,), fill=fill, **fields
    )
