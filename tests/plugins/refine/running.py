"""Runs passes on small graphs, and measures the integer result against numpy in float64."""

from dataclasses import replace
from itertools import takewhile

import numpy as np

from hptq_tvm import ir, reference
from hptq_tvm.data import load_samples
from hptq_tvm.lowering import lower
from hptq_tvm.pipeline import calibrating_on, in_roles_of, parse_pipeline, preset_passes
from hptq_tvm.testing import float_outputs, float_trace, random_samples

RESCALING = "scale-tables,shift-channels,scale-channels,balance-channels,fill-weights,scale-outputs"


def calibrating(graph, samples=None):
    shapes = {port.name: port.shape for port in graph.inputs}
    return calibrating_on(load_samples(samples or random_samples(graph, 64), shapes))


def run(graph, passes, samples=None):
    with calibrating(graph, samples):
        for step in parse_pipeline(passes) if isinstance(passes, str) else passes:
            with in_roles_of(graph):
                graph = step.apply(graph)
            ir.verify(graph)
    return graph


def preset(name="best", without=(), **goals):
    """The passes of a preset up to its quantized graph."""
    steps = takewhile(lambda s: s.name not in ("measure-fidelity", "lower"), preset_passes(name))
    steps = [step for step in steps if step.name not in without]
    return [replace(s, **{k: v for k, v in goals.items() if hasattr(s, k)}) for s in steps]


def outputs(source, quantized, samples=None):
    """The float and the integer results on new samples, for each output."""
    samples, integer = samples or random_samples(source, 24, seed=1), lower(quantized)
    ir.verify(integer)
    exact = [float_outputs(source, sample) for sample in samples]
    got = [reference.run(integer, sample) for sample in samples]
    return [
        [np.stack([row[p.name] for row in rows]) for rows in (exact, got)] for p in source.outputs
    ]


def decibels(exact, got):
    return 10 * np.log10(exact.var(axis=0).mean() / np.mean((exact - got) ** 2))


def sqnr(source, quantized, samples=None):
    return min(decibels(*pair) for pair in outputs(source, quantized, samples))


def gain_of(graph, *names, calibration=None, validation=None):
    """The dB that `best` loses without these passes."""
    results = (run(graph, preset(without=off), calibration) for off in ((), names))
    whole, reduced = (sqnr(graph, result, validation) for result in results)
    return whole - reduced


def values_of(graph, name, samples=None):
    """Every value of a tensor over the calibration samples, as (pixel, channel)."""
    traces = (float_trace(graph, sample) for sample in samples or random_samples(graph, 64))
    return np.reshape([trace[name] for trace in traces], (-1, graph[name].channels))


def with_setting(graph, layers, option, value):
    setting = ir.Setting(layers=layers, option=option, value=value)
    return replace(graph, settings=(*graph.settings, setting))


def spread_conv(b, x, channels, spread, **fields):
    """A pointwise layer whose channels' ranges grow evenly, in ratio, from 1 / spread to 1."""
    gains = np.geomspace(1 / spread, 1, channels)
    weight = b.rng.normal(size=(channels, b.shape(x)[2])) * gains[:, None]
    return b.conv(x, channels, weight=weight, bias=np.zeros(channels), **fields), gains


def undoing(b, x, gains, channels=4, **fields):
    """A pointwise layer for which all channels of `spread_conv` matter alike."""
    return b.conv(x, channels, weight=b.rng.normal(size=(channels, len(gains))) / gains, **fields)
