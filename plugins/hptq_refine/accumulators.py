"""The finest weight steps that a 32-bit accumulator allows."""

from __future__ import annotations

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array, Graph

#: This leaves room for what rounding and bias correction add.
_MARGIN = 1.05


def least_exponents(graph: Graph, conv: ir.Conv) -> Array:
    """Lowering rounds a channel afresh if its step is finer, which undoes any careful rounding."""
    x = graph[conv.input].grid
    reach = x.magnitude * x.step * np.abs(conv.weight).sum(axis=(1, 2, 3), dtype=np.float64)
    reach += np.abs(conv.bias)
    if conv.residual:
        reach += graph[conv.residual].grid.threshold
    least = np.ceil(np.log2(np.maximum(_MARGIN * reach / ir.INT32_MAX, 2.0**-100))) - x.exponent
    return np.maximum(least, -100).astype(np.int32)
