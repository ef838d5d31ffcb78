"""Lowers lone activations, and arithmetic between tensors."""

from __future__ import annotations

from ..ir import MAX_SHIFT, Array, Binary, Graph, IntBinary, IntLayer, IntMap, Map
from .accumulator import fit, wiring


def lower_map(graph: Graph, node: Map) -> IntLayer:
    natural = graph[node.input].grid.exponent

    def build(accumulator: Array) -> tuple[IntLayer, float]:
        return IntMap(**wiring(node), lift=max(natural - int(accumulator), -MAX_SHIFT)), 0.0

    return fit(graph, node, natural, build, refine=True)


def lower_binary(graph: Graph, node: Binary) -> IntLayer:
    a, b = (graph[name].grid for name in node.inputs)
    natural = a.exponent + b.exponent if node.kind == "mul" else min(a.exponent, b.exponent)

    def build(accumulator: Array) -> tuple[IntLayer, float]:
        exponent = int(accumulator)
        if node.kind != "mul":
            first, second = a.exponent - exponent, b.exponent - exponent
        elif a.bits >= b.bits:  # any bits that must go come off the wider factor
            first, second = natural - exponent, 0
        else:
            first, second = 0, natural - exponent
        lifts = max(first, -MAX_SHIFT), max(second, -MAX_SHIFT)
        return IntBinary(**wiring(node), kind=node.kind, lifts=lifts), 0.0

    return fit(graph, node, natural, build, refine=True)
