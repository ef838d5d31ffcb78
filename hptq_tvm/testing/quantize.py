"""The plainest quantization, for tests that need an integer graph and no pipeline."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .. import ir
from ..frontend import decompose
from ..ir import Array
from ..lowering import lower
from .builder import random_samples
from .checks import float_trace

_TINY = 2.0**-40


def quantized(
    graph: ir.Graph,
    types: Mapping[str, str] | None = None,
    weight_bits: int | Mapping[str, int] = 8,
    samples: Sequence[Mapping[str, Array]] | None = None,
) -> ir.Graph:
    """Give a graph without batch norms the thresholds at which nothing clips.

    `types` sets tensors to "int8", "uint8" or "int16"; the rest have 8 bits, and a sign if they
    need one. `weight_bits` is for all convolutions, or by the name of their output.
    """
    graph = decompose(graph)
    traces = [float_trace(graph, sample) for sample in samples or random_samples(graph, 2)]

    def measure(tensor: ir.Tensor) -> ir.Tensor:
        values = np.stack([trace[tensor.name] for trace in traces]).reshape(-1, tensor.channels)
        dtype = np.dtype((types or {}).get(tensor.name, "int8" if values.min() < 0 else "uint8"))
        threshold = max(np.abs(values).max() * 1.01, _TINY)
        grid = ir.Quantizer.for_threshold(threshold, 8 * dtype.itemsize, dtype.kind == "i")
        counts, _ = np.histogram(values, 256, (-grid.threshold, grid.threshold))
        bins = ir.Histogram(exponent=int(np.log2(grid.threshold)) - 7, first=-128, counts=counts)
        statistics = ir.Statistics(
            samples=len(traces),
            histogram=bins,
            minimum=values.min(axis=0),
            maximum=values.max(axis=0),
            mean=values.mean(axis=0),
            variance=values.var(axis=0),
            domain=_domain(graph, tensor, traces),
        )
        return replace(tensor, quantizer=grid, statistics=statistics)

    def round_weights(conv: ir.Conv) -> ir.Conv:
        bits = weight_bits if isinstance(weight_bits, int) else weight_bits.get(conv.output, 8)
        largest = np.maximum(np.abs(conv.weight).max(axis=(1, 2, 3)), _TINY)
        exponents = np.ceil(np.log2(largest)) - (bits - 1)
        return replace(
            conv, quantization=ir.WeightQuantization.nearest(conv.weight, exponents, bits)
        )

    return graph.update(tensors=map(measure, graph.tensors.values())).rewrite(
        ir.Conv, round_weights
    )


def _domain(
    graph: ir.Graph, tensor: ir.Tensor, traces: Sequence[Mapping[str, Array]]
) -> Array | None:
    node = graph.producer(tensor.name)
    if not isinstance(node, ir.Layer) or node.activation.function is None:
        return None
    values = np.stack([node.evaluate(*(t[n] for n in node.inputs)) for t in traces])
    return np.stack([values.min(axis=(0, 1, 2)), values.max(axis=(0, 1, 2))])


def integer(
    graph: ir.Graph,
    types: Mapping[str, str] | None = None,
    weight_bits: int | Mapping[str, int] = 8,
    samples: Sequence[Mapping[str, Array]] | None = None,
) -> ir.Graph:
    """`quantized`, then lowered and verified."""
    result = lower(quantized(graph, types, weight_bits, samples))
    ir.verify(result)
    return result
