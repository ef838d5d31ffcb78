"""Lowers convolutions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..ir import MAX_SHIFT, Array, Conv, Graph, IntConv, IntLayer, WeightQuantization
from .accumulator import fit, wiring

_IDLE_SHIFT = 8  # for channels without weights, whose accumulator step is free


def lower_conv(graph: Graph, conv: Conv) -> IntLayer:
    """Keep the chosen weight codes, but for channels that need a coarser step to fit."""
    x, chosen = graph[conv.input], conv.quantization
    assert chosen is not None
    idle = ~chosen.codes.any(axis=(1, 2, 3))
    free = graph[conv.output].grid.exponent - _IDLE_SHIFT
    natural = np.where(idle, free, chosen.exponents.astype(np.int64) + x.grid.exponent)
    pad_value = np.zeros(x.channels) if conv.pad_value is None else conv.pad_value

    def build(exponents: Array) -> tuple[IntLayer, Array]:
        codes, bias = chosen.codes, conv.corrected_bias.astype(np.float64)
        if (coarser := (exponents > natural) & ~idle).any():
            nearest = WeightQuantization.nearest(
                conv.weight, exponents - x.grid.exponent, chosen.bits
            )
            codes = np.where(coarser.reshape(-1, 1, 1, 1), nearest.codes, codes)
            if x.statistics:  # the same bias correction, for the added rounding
                error = chosen.values - replace(nearest, codes=codes).values
                bias += coarser * conv.response_to(x.statistics.mean, error)
        lift = None
        if conv.residual:
            lift = np.maximum(graph[conv.residual].grid.exponent - exponents, -MAX_SHIFT)
        node = IntConv(
            **wiring(conv),
            weight=codes,
            weight_bits=chosen.bits,
            window=conv.window,
            groups=conv.groups,
            pad_value=x.grid.encode(pad_value),
            residual_lift=None if lift is None else lift.astype(np.int32),
        )
        return node, bias

    return fit(graph, conv, natural, build, refine=False)
