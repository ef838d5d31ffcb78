"""The plainest quantization, for tests that need an integer graph and no pipeline."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .. import ir
from ..calibration import Executor, collect_statistics
from ..calibration.runs import recorded_steps
from ..frontend import decompose
from ..ir import Array
from ..lowering import lower
from .builder import random_samples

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
    samples = samples or random_samples(graph, 2)
    graph = collect_statistics(decompose(graph), samples)
    groups = {name: group for group in graph.grid_groups(lambda *_: False) for name in group}

    def with_body(node: ir.Repeating) -> ir.Repeating:
        """All of a body has the type of the node's first output."""
        traces, inner = map(Executor(graph).trace, map(graph.feed, samples)), Executor(node.body)
        steps = [
            x
            for trace in traces
            for x in recorded_steps(node, [trace[n] for n in node.inputs], inner)
        ]
        kind = (types or {}).get(node.output)
        own = {name: kind for name in node.body.tensors if kind}
        return replace(node, body=quantized(node.body, own, weight_bits, steps))

    def measure(tensor: ir.Tensor) -> ir.Tensor:
        seen = [graph[name].observed for name in groups[tensor.name]]
        least, greatest = min(x.minimum.min() for x in seen), max(x.maximum.max() for x in seen)
        dtype = np.dtype((types or {}).get(tensor.name, "int8" if least < 0 else "uint8"))
        threshold = max(float(max(-least, greatest)) * 1.01, _TINY)
        grid = ir.Quantizer.for_threshold(threshold, 8 * dtype.itemsize, dtype.kind == "i")
        return replace(tensor, quantizer=grid)

    def round_weights(conv: ir.Conv) -> ir.Conv:
        bits = weight_bits if isinstance(weight_bits, int) else weight_bits.get(conv.output, 8)
        largest = np.maximum(np.abs(conv.weight).max(axis=(1, 2, 3)), _TINY)
        exponents = np.ceil(np.log2(largest)) - (bits - 1)
        return replace(
            conv, quantization=ir.WeightQuantization.nearest(conv.weight, exponents, bits)
        )

    measured = graph.update(tensors=map(measure, graph.tensors.values()))
    return measured.rewrite(ir.Conv, round_weights).rewrite(ir.Repeating, with_body)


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
