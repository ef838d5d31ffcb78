"""Finds the finest accumulator step at which a layer provably stays within 32 bits."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import HptqError
from ..ir import INT32_MAX, MAX_SHIFT, Array, Graph, IntLayer, Layer, accumulator_bound
from ..ir.interfaces import GATE_LIMIT
from .epilogue import plan_epilogue

#: Each round gains at least a bit, and nearly always all that are needed. This only ends the loop.
_MOST_ROUNDS = 40
#: A 16-bit code that is shifted left by this much still leaves a bit of int32 for a sum.
_MOST_REFINEMENT = 14


def fit_accumulator(
    graph: Graph,
    layer: Layer,
    exponent: Array | int,
    build: Callable[[Any], IntLayer],
    *,
    refine: bool = True,
    bias: Callable[[Any], Array | float] = lambda _: 0.0,
) -> IntLayer:
    """The integer layer, with an epilogue that applies the activation and rounds to the output.

    `build(e)` makes the layer whose accumulator counts in steps of `2**e`, and `bias(e)` is the
    real value to add to that. The search starts at `exponent`, which is one number or one a
    channel, and goes coarser until the layer's `bound` fits. With `refine` it first goes as fine as
    the output, if that is finer, so that the epilogue need not shift left, and `graph.offset_bits`
    finer still if the activation has an offset between two codes.
    """
    inputs, exponents = [graph[name] for name in layer.inputs], np.asarray(exponent, np.int64)
    node = build(exponents)
    reach = accumulator_bound(node, inputs) * np.exp2(exponents) + np.abs(bias(exponents))
    output = graph[layer.output]
    if graph.made_up:  # Nothing then tells which arguments a table will meet.
        output = replace(output, statistics=None)
    # In a stream's quiet stretches, a square or the like takes only its lowest few codes.
    exacting = graph.streams and output.grid.bits == 16
    if exacting and layer.is_gate:
        # Its table then covers every argument, whatever a long stream brings, and gates share it.
        output, reach = replace(output, statistics=None), np.minimum(reach, GATE_LIMIT)
        exacting = False
    plan = plan_epilogue(layer.activation, output, int(exponents.min()), reach, exacting)
    wanted = plan.exponent.min() - graph.offset_bits * bool(np.any(plan.origin % 1))
    if refine and not exponents.ndim and wanted < exponents:
        exponents = np.maximum(wanted, exponents - _MOST_REFINEMENT).astype(np.int64)
        node = build(exponents)
    for _ in range(_MOST_ROUNDS):
        codes, shift = plan.bias_and_shift(bias(exponents), exponents)
        load = (accumulator_bound(node, inputs) + np.abs(codes)) / INT32_MAX
        excess = np.maximum(np.ceil(np.log2(np.maximum(load, 1))), shift - MAX_SHIFT)
        if not excess.any():
            return replace(node, epilogue=plan.epilogue(codes, shift))
        exponents = exponents + (excess if exponents.ndim else excess.max()).astype(np.int64)
        node = build(exponents)
    raise HptqError(
        f"Layer {layer.name!r} cannot be held in a 32-bit accumulator. Split it into smaller steps,"
        " or cut the model before it with --outputs."
    )


def left_shift(exponent: int, accumulator: Any) -> int:
    """The shift that takes codes of one exponent to the accumulator's. Negative means right."""
    return max(exponent - int(accumulator), -MAX_SHIFT)


def weight_exponent(weights: Array, bits: int) -> int:
    """The step that gives the largest weight `bits` bits, or a coarser one that is exact."""
    top = math.ceil(math.log2(np.abs(weights).max() or 1))
    exact = (e for e in range(top, top - bits, -1) if not np.any(weights / 2.0**e % 1))
    return next(exact, top - bits)
