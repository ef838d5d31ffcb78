"""The interval that each channel's grid should hold, and the extremes that it comes from."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.calibration import Executor, collect_statistics
from hptq_tvm.ir import Array, Graph, Tensor
from hptq_tvm.pipeline import calibration_samples
from hptq_tvm.progress import track

from .copies import copied_channels, is_copy
from .sampling import Selection

#: About the 500 that the paper calibrates on.
MOST_SAMPLES = 512

#: It maps each tensor's extremes, of shape (2, samples, channels), to its span.
Estimate = Callable[[dict[str, Array]], dict[str, Array]]


def with_spans(graph: Graph) -> Graph:
    """The graph as it is if it has spans, or else with each channel's minimum and maximum."""
    if all(tensor.span is not None for tensor in graph.tensors.values()):
        return graph
    return estimate_spans(graph, Selection.of(MOST_SAMPLES), lambda _: {})


def envelope(extremes: Array) -> Array:
    return np.stack([extremes[0].min(axis=0), extremes[1].max(axis=0)], dtype=np.float64)


def estimate_spans(graph: Graph, samples: Selection, estimate: Estimate) -> Graph:
    """A copy holds what its sources hold, and every tensor holds what it is padded with.

    A tensor that the estimate leaves out gets its extremes.
    """
    extremes, spans = _extremes(graph, samples), dict[str, Array]()
    known = {node.output for node in graph.of_type(ir.KnownValue)}
    measured = [name for name in extremes if name not in known and not graph.index_count(name)]
    estimated = estimate({name: extremes[name] for name in measured})
    for name in graph.tensor_order:
        tensor, node = graph[name], graph.producer(name)
        if grid := tensor.quantizer:
            span = np.outer([grid.lowest, grid.highest], np.full(tensor.channels, grid.step))
        elif node and is_copy(node):
            span = _copied_span(graph, node, spans)
        else:
            span = estimated[name] if name in estimated else envelope(extremes[name])
        for reader in graph.consumers(name):
            if reader.input == name and reader.input_padding is not None:
                span = _including(span, reader.input_padding)
        spans[name] = span
    return graph.update(tensors=[replace(graph[name], span=span) for name, span in spans.items()])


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
            # One axis at a time keeps numpy's inner loop long where channels are few.
            seen[0, index] = values[name].min(axis=0).min(axis=0)
            seen[1, index] = values[name].max(axis=0).max(axis=0)
    if not all(np.isfinite(seen).all() for seen in extremes.values()):
        collect_statistics(graph, calibration_samples())  # raises, naming the sample and the layer
    return extremes


def span_of(tensor: Tensor) -> Array:
    assert tensor.span is not None
    return tensor.span


def sensitivity_of(tensor: Tensor, widths: Array) -> Array:
    """What was measured, or else as if each tensor's noise counted against its own range."""
    if tensor.sensitivity is not None:
        return tensor.sensitivity
    return np.full((2, tensor.channels), 1 / (np.sum(widths**2) or 1))
