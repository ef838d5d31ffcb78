"""Runs a float graph by each operator's `evaluate`: slowly, and without the calibration kernels."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .. import ir
from ..ir import Array


def float_trace(graph: ir.Graph, sample: Mapping[str, Array]) -> dict[str, Array]:
    """Every tensor of a float graph, in float64 and with any quantization ignored."""
    values = {name: value.astype(np.float64) for name, value in graph.feed(sample).items()}
    for node in graph.nodes:
        results = node.run([values[name] for name in node.inputs], [graph[n] for n in node.outputs])
        values.update(zip(node.outputs, results, strict=True))
    return values


def float_outputs(graph: ir.Graph, sample: Mapping[str, Array]) -> dict[str, Array]:
    """The outputs of a float graph, under the model's names and in its shapes."""
    values = float_trace(graph, sample)
    return {port.name: port.from_tensor(values[port.tensor]) for port in graph.outputs}
