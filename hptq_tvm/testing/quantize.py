"""The plainest quantization, for tests that need an integer graph and no pipeline."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from .. import ir
from ..calibration import collect_statistics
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
    graph = collect_statistics(decompose(graph), samples or random_samples(graph, 2))

    def measure(tensor: ir.Tensor) -> ir.Tensor:
        least, greatest = tensor.observed.minimum.min(), tensor.observed.maximum.max()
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

    return graph.update(tensors=map(measure, graph.tensors.values())).rewrite(
        ir.Conv, round_weights
    )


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
