"""Lowers pools and resizes, whose coefficients are weights with the bits that they need."""

from __future__ import annotations

import math

import numpy as np

from ..ir import (
    MAX_SHIFT,
    Array,
    Graph,
    Interpolation,
    IntLayer,
    IntPool,
    IntResize,
    Pool,
    Resize,
)
from .accumulator import fit, wiring


def lower_pool(graph: Graph, pool: Pool) -> IntLayer:
    x = graph[pool.input].grid
    weight, natural = None, x.exponent
    if pool.weight is not None:
        room = 29 - math.ceil(math.log2(pool.window.taps * x.magnitude))
        exponent = _weight_exponent(pool.weight, min(max(room, 12), 14))
        weight, natural = np.round(pool.weight / 2.0**exponent).astype(np.int32), natural + exponent

    def build(accumulator: Array) -> tuple[IntLayer, float]:
        lift = max(natural - int(accumulator), -MAX_SHIFT)
        return IntPool(
            **wiring(pool), kind=pool.kind, window=pool.window, lift=lift, weight=weight
        ), 0.0

    return fit(graph, pool, natural, build, refine=True)


def lower_resize(graph: Graph, resize: Resize) -> IntLayer:
    x = graph[resize.input].grid
    bits = 9 if x.bits == 8 else 7
    across = _weight_exponent(resize.columns.weights, bits)
    natural = x.exponent + across + _weight_exponent(resize.rows.weights, bits)

    def build(accumulator: Array) -> tuple[IntLayer, float]:
        rows = _interpolation(resize.rows, int(accumulator) - x.exponent - across)
        return IntResize(
            **wiring(resize), rows=rows, columns=_interpolation(resize.columns, across)
        ), 0.0

    return fit(graph, resize, natural, build, refine=False)


def _weight_exponent(weights: Array, bits: int) -> int:
    """The step that gives the largest weight `bits` bits, or a coarser one that is exact."""
    top = math.ceil(math.log2(np.abs(weights).max() or 1))
    exact = (e for e in range(top, top - bits, -1) if not np.any(weights / 2.0**e % 1))
    return next(exact, top - bits)


def _interpolation(axis: Interpolation, exponent: int) -> Interpolation:
    # Rounding the running sum keeps each output's total weight, so flat areas stay flat.
    running = np.round(np.cumsum(axis.weights, axis=1, dtype=np.float64) / 2.0**exponent)
    weights = np.diff(running, axis=1, prepend=0).astype(np.int32)
    return Interpolation(indices=axis.indices.astype(np.int32), weights=weights)
