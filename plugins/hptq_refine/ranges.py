"""The interval that each channel's grid should hold, and the extremes that it comes from."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.calibration import Executor, collect_statistics
from hptq_tvm.ir import Array, Graph, Tensor
from hptq_tvm.pipeline import fitting_samples
from hptq_tvm.progress import track

from .copies import copied_channels, is_copy
from .sampling import Selection, affordable

#: A large model is run on about the 500 samples that the paper calibrates on. A small one gets as
#: many as compute this many values, so that its rare classes are seen.
_LEAST_SAMPLES, _MOST_VALUES = 512, 100_000_000
#: Float32 cannot divide a range that is narrower than this share of its values into 255 steps.
_NARROWEST = 2.0**-16
#: Where a quantized file states no range, it is this many times that of the made-up samples.
_GUESS = 2

#: It maps each tensor's extremes, of shape (2, samples, channels), to its span.
Estimate = Callable[[dict[str, Array]], dict[str, Array]]


def with_spans(graph: Graph) -> Graph:
    """The graph as it is if it has spans, or else with each channel's minimum and maximum."""
    if all(tensor.span is not None for tensor in graph.tensors.values()):
        return graph
    return estimate_spans(graph, None, lambda _: {})


def envelope(extremes: Array) -> Array:
    return np.stack([extremes[0].min(axis=0), extremes[1].max(axis=0)], dtype=np.float64)


def estimate_spans(graph: Graph, samples: int | None, estimate: Estimate) -> Graph:
    """A tensor that the estimate leaves out gets its extremes."""
    count = samples or max(affordable(graph, _MOST_VALUES), _LEAST_SAMPLES)
    extremes = _extremes(graph, Selection.of(count))
    known = {node.output for node in graph.of_type(ir.KnownValue)}
    measured = [name for name in extremes if name not in known and not graph.index_count(name)]
    seen = {name: envelope(values) for name, values in extremes.items()}
    if graph.made_up:
        stated = {name: _stated_span(graph, name, seen[name]) for name in measured}
        return settled_spans(graph, seen | stated)
    graph = graph.update(
        tensors=[
            replace(graph[name], extremes=np.stack([seen[name], whole_range(seen[name])]))
            for name in measured
            if graph[name].quantizer is None
        ]
    )
    return settled_spans(graph, seen | estimate({name: extremes[name] for name in measured}))


def _stated_span(graph: Graph, name: str, seen: Array) -> Array:
    """The range that a quantized file gives a tensor. `seen` is what made-up samples showed."""
    node, tensor = graph.producer(name), graph[name]
    limits = node.bounds(tensor.channels) if isinstance(node, ir.Layer) else [-np.inf, np.inf]
    if tensor.stated is not None:
        return np.clip(tensor.stated[:2], *limits)
    if any(start.tensor == name for start, _ in graph.states):
        return seen
    low, high = whole_range(seen)
    reach = (_GUESS - 1) * np.maximum(-low, high)
    return np.clip([low - reach, high + reach], *bounds_of(graph, name, seen))


def settled_spans(graph: Graph, computed: Mapping[str, Array]) -> Graph:
    """Give the computed tensors these spans.

    A copy holds what its sources hold, and every tensor holds what it is padded with. A state
    holds what it was seen to start with, and what its next value holds.
    """
    starts = {a.tensor: graph[a.tensor].extremes for a, _ in graph.states}
    seen = {name: computed[name] if own is None else own[0] for name, own in starts.items()}
    if seen:
        first = _settled(graph, {**computed, **seen})
        seen = {a.tensor: union(seen[a.tensor], span_of(first[b.tensor])) for a, b in graph.states}
    return _settled(graph, {**computed, **seen})


def _settled(graph: Graph, computed: Mapping[str, Array]) -> Graph:
    spans = dict[str, Array]()
    for name in graph.tensor_order:
        tensor, node = graph[name], graph.producer(name)
        if grid := tensor.quantizer:
            span = np.outer([grid.lowest, grid.highest], np.full(tensor.channels, grid.step))
        elif node and is_copy(node):
            span = _copied_span(graph, node, spans)
        else:
            low, high = (
                computed[name] if tensor.stated is None else _within_stated(tensor, computed[name])
            )
            span = np.stack([low, np.maximum(high, low + _NARROWEST * np.abs(low))])
        for reader in graph.consumers(name):
            if reader.input == name and reader.input_padding is not None:
                span = _including(span, reader.input_padding)
        spans[name] = span
    return graph.update(tensors=[replace(graph[name], span=span) for name, span in spans.items()])


def _within_stated(tensor: Tensor, span: Array) -> Array:
    """What lies beyond a quantized file's range is clamped in the file too."""
    assert tensor.stated is not None
    return np.clip(span, tensor.stated[0], tensor.stated[1])


def _including(span: Array, value: Array | None) -> Array:
    point = 0.0 if value is None else value
    return np.stack([np.minimum(span[0], point), np.maximum(span[1], point)])


def _copied_span(graph: Graph, copy: ir.Node, spans: dict[str, Array]) -> Array:
    span = np.outer([np.inf, -np.inf], np.ones(graph[copy.output].channels))
    for source, read, written in copied_channels(graph, copy):
        np.minimum.at(span[0], written, spans[source][0, read])
        np.maximum.at(span[1], written, spans[source][1, read])
    if isinstance(copy, ir.Rearrangement) and copy.has_gaps(graph[copy.output]):
        return _including(span, copy.fill)
    return span


def _extremes(graph: Graph, samples: Selection) -> dict[str, Array]:
    executor = Executor(graph)
    extremes = {
        name: np.empty((2, len(samples), tensor.channels), np.float32)
        for name, tensor in graph.tensors.items()
        if not is_copy(graph.producer(name))
    }
    for index, sample in enumerate(track(samples, "Measuring ranges", len(samples))):
        values = executor.trace(graph.feed(sample))
        for name, seen in extremes.items():
            seen[:, index] = extremes_of(values[name])
    if not all(np.isfinite(seen).all() for seen in extremes.values()):
        collect_statistics(graph, fitting_samples())  # raises, naming the sample and the layer
    return extremes


def extremes_of(x: Array) -> Array:
    """Each channel's least and greatest value."""
    # One axis at a time keeps numpy's inner loop long where channels are few.
    return np.stack([x.min(axis=0).min(axis=0), x.max(axis=0).max(axis=0)])


def whole_range(span: Array) -> Array:
    """One range for all channels, as a plain quantizer has."""
    return np.outer([span[0].min(), span[1].max()], np.ones(span.shape[1]))


def union(first: Array, second: Array) -> Array:
    return np.stack([np.minimum(first[0], second[0]), np.maximum(first[1], second[1])])


def bounds_of(graph: Graph, name: str, seen: Array) -> Array:
    """What a tensor's values cannot pass. One that was never negative is taken to stay so."""
    node, channels = graph.producer(name), graph[name].channels
    bounds = np.outer([0.0 if seen.min() >= 0 else -np.inf, np.inf], np.ones(channels))
    if isinstance(node, ir.Layer):
        possible = node.bounds(channels)
        bounds = np.stack([np.maximum(bounds[0], possible[0]), np.minimum(bounds[1], possible[1])])
    return np.stack([np.minimum(bounds[0], seen[0]), np.maximum(bounds[1], seen[1])])


def span_of(tensor: Tensor) -> Array:
    assert tensor.span is not None
    return tensor.span


def sensitivity_of(tensor: Tensor, widths: Array) -> Array:
    """What was measured, or else as if each tensor's noise counted against its own range."""
    if tensor.sensitivity is not None:
        return tensor.sensitivity
    return np.full((2, tensor.channels), 1 / (np.sum(widths**2) or 1))
