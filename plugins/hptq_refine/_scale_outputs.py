"""The `scale-outputs` pass."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hptq_tvm.ir import Graph
from hptq_tvm.pipeline import Pass

from ._rescale import rescale
from ._spans import span_of, with_spans
from ._steps import covering_exponent, needed_steps
from ._tails import Tails
from ._ties import Ties
from ._widths import decibels


@dataclass(frozen=True)
class ScaleOutputs(Pass):
    """Give a large linear output one scale and one offset, where a power of two would cost SQNR.

    That spares it 16 bits, and keeps the order of its codes. The header and the manifest state
    both numbers. It goes by `measure-sensitivity`, and does nothing without it.

    enough: leave an output alone if its rounding by itself leaves this SQNR, in dB.
    """

    name = "scale-outputs"

    enough: float = 30.0

    def apply(self, graph: Graph) -> Graph:
        if any(tensor.sensitivity is None for tensor in graph.tensors.values()):
            return graph
        graph = with_spans(graph)
        ties, tails = Ties(graph, free_outputs=True), Tails(graph)
        scale, offset = np.ones(ties.count), np.zeros(ties.count)
        sizes = np.bincount(ties.scales.root, minlength=ties.count)
        for family in ties.families:
            if not (tails.include(family) and tails.is_large_and_plain(family)):
                continue
            channels = ties.of(*family)
            alone = sizes[np.unique(ties.scales.root[channels])].sum() == len(channels)
            free = ties.scales.free[channels].all() and ties.offsets.free[channels].all()
            span = np.concatenate([span_of(graph[name]) for name in family], axis=1)
            low, high = span[0].min(), span[1].max()
            if alone and free and high > low and self._is_coarse(graph, family, low, high):
                scale[channels], offset[channels] = (high - low) / 255, low
        return rescale(ties, scale, offset)

    def _is_coarse(self, graph: Graph, family: list[str], low: float, high: float) -> bool:
        exponent = covering_exponent(needed_steps(np.array([low]), np.array([high]), low < 0))
        outputs = [graph[name].sensitivity for name in family if graph.is_output(name)]
        exposure = sum(sensitivity[1].sum() for sensitivity in outputs if sensitivity is not None)
        return decibels(exposure * 4.0**exponent / 12) < self.enough
