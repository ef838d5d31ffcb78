"""The `scale-outputs` pass."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hptq_tvm.ir import Graph
from hptq_tvm.pipeline import Pass

from .copies import is_copy
from .noise import exposure
from .ranges import span_of, with_spans
from .rescale import rescale
from .scale_groups import Ties
from .step_sizes import covering_exponent, needed_steps, noise_weights, spans
from .tails import Tails

#: A plain output is rescaled if its rounding would add this share to the noise of the rest.
_LEAST_SHARE = 0.25
#: Parts of one output are brought together if their ranges are this many octaves apart.
_LEAST_OCTAVES = 6


@dataclass(frozen=True)
class ScaleOutputs(Pass):
    """Give an output a scale and an offset where a bare power of two would cost it much.

    A large linear result, which stays at 8 bits, gets one pair, so its codes keep their order.
    The parts of a concat whose ranges lie far apart, such as boxes and scores, get a power of two
    each. The header and the manifest state them.
    """

    name = "scale-outputs"

    def apply(self, graph: Graph) -> Graph:
        units = _OutputUnits(Ties(graph := with_spans(graph), free_outputs=True))
        tails, outputs = Tails(graph), {port.tensor for port in graph.outputs}
        for family in units.ties.families:
            if outputs.isdisjoint(family) or not tails.include(family):
                continue
            if tails.is_large_and_plain(family):
                units.fill_grid(family)
            else:
                units.level_parts(family)
        roots = units.ties.scales.root
        return rescale(units.ties, units.scale[roots], units.offset[roots])


class _OutputUnits:
    """The new scale and offset of each class of channels."""

    def __init__(self, ties: Ties) -> None:
        self.ties, self._graph = ties, ties.graph
        self.scale, self.offset = np.ones(ties.count), np.zeros(ties.count)
        low, high = spans(ties)
        self._noise = float(noise_weights(ties) @ ((high - low) / 255) ** 2)

    def fill_grid(self, family: list[str]) -> None:
        ties, (source,) = self.ties, self._sources(family)
        channels, tensor = ties.of(source), self._graph[source]
        span = np.concatenate([span_of(self._graph[name]) for name in family], axis=1)
        low, high = span[0].min(), span[1].max()
        exponent = covering_exponent(needed_steps(span[0], span[1], low < 0))
        noise = exposure(tensor).sum() * 4.0**exponent / 12
        is_coarse = high > low and noise >= _LEAST_SHARE * self._noise
        if is_coarse and self._moves_alone(source, family) and ties.offsets.free[channels].all():
            classes = ties.scales.root[channels]
            self.scale[classes], self.offset[classes] = (high - low) / 255, low

    def level_parts(self, family: list[str]) -> None:
        peaks = {n: np.abs(span_of(self._graph[n])).max() for n in self._sources(family)}
        peaks = {name: peak for name, peak in peaks.items() if peak > 0}
        movable = [name for name in peaks if self._moves_alone(name, family)]
        unmoved = [peak for name, peak in peaks.items() if name not in movable]
        for name in movable:
            octaves = int(math.log2(peaks[name] / max(unmoved or peaks.values())))
            if abs(octaves) >= _LEAST_OCTAVES:
                self.scale[self.ties.scales.root[self.ties.of(name)]] = 2.0**octaves

    def _sources(self, family: list[str]) -> list[str]:
        return [name for name in family if not is_copy(self._graph.producer(name))]

    def _moves_alone(self, source: str, family: list[str]) -> bool:
        """Whether a new scale for the tensor would reach nothing but its copies in the family."""
        scales, channels = self.ties.scales, self.ties.of(source)
        reached = np.isin(scales.root, scales.root[channels])
        reached[self.ties.of(source, *(set(family) - set(self._sources(family))))] = False
        return not reached.any() and not scales.fixed[channels].any()
