"""Finds the finest accumulator step at which a layer provably stays within 32 bits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import HptqError
from ..ir import (
    INT32_MAX,
    MAX_SHIFT,
    Array,
    Epilogue,
    Graph,
    IntLayer,
    Layer,
    Node,
    accumulator_bound,
)
from .epilogue import plan_stage

#: For accumulator exponents: the integer node, and the real bias that goes with it.
Build = Callable[[Array], tuple[IntLayer, Array | float]]

_ROUNDS = 40
_NOTHING = np.zeros(0, np.int32)
_PENDING = Epilogue(bias=_NOTHING, shift=_NOTHING, low=_NOTHING, high=_NOTHING)


def wiring(node: Node) -> dict[str, Any]:
    """The fields that an integer node takes over; a layer's epilogue is left for `fit`."""
    kept = {"name": node.name, "inputs": node.inputs, "output": node.output, "fused": node.fused}
    return {**kept, "epilogue": _PENDING} if isinstance(node, Layer) else kept


def fit(graph: Graph, layer: Layer, exponent: Array | int, build: Build, refine: bool) -> IntLayer:
    """Start at `exponent`, which is one number or one a channel, and coarsen until all fits.

    With `refine`, first go as fine as the output if that is finer, so that no shift goes left.
    """
    inputs, exponents = [graph[name] for name in layer.inputs], np.asarray(exponent, np.int64)
    node, bias = build(exponents)
    reach = accumulator_bound(node, inputs) * np.exp2(exponents) + np.abs(bias)
    stage = plan_stage(layer.activation, graph[layer.output], int(exponents.min()), reach)
    if refine and stage.exponent.min() < exponents:
        exponents = np.maximum(stage.exponent.min(), exponents - 14).astype(np.int64)
        node, bias = build(exponents)
    for _ in range(_ROUNDS):
        codes, shift = stage.bias_and_shift(bias, exponents)
        load = (accumulator_bound(node, inputs) + np.abs(codes)) / INT32_MAX
        excess = np.maximum(np.ceil(np.log2(np.maximum(load, 1))), shift - MAX_SHIFT)
        if not excess.any():
            return replace(node, epilogue=stage.epilogue(codes, shift))
        exponents = exponents + (excess if exponents.ndim else excess.max()).astype(np.int64)
        node, bias = build(exponents)
    raise HptqError(
        f"Layer {layer.name!r} cannot be held in a 32-bit accumulator. Split it into smaller steps,"
        " or cut the model before it with --outputs."
    )
