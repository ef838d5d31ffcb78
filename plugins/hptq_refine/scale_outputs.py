"""The `scale-outputs` pass."""

import math
from dataclasses import dataclass

import numpy as np

from hptq_tvm.ir import Graph
from hptq_tvm.pipeline import Pass

from .copies import is_copy
from .ranges import span_of, with_spans
from .rescale import rescale
from .scale_groups import ScaleGroups
from .step_sizes import covering_exponent, exposure, needed_steps, noise_weights, spans
from .widths import Tails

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
        units = _OutputUnits(ScaleGroups(graph := with_spans(graph), free_outputs=True))
        tails, outputs = Tails(graph), {port.tensor for port in graph.outputs}
        for group in units.scaling.grid_groups:
            if outputs.isdisjoint(group) or not tails.include(group):
                continue
            if tails.is_large_and_plain(group):
                units.fill_grid(group)
            else:
                units.level_parts(group)
        roots = units.scaling.scales.root
        return rescale(units.scaling, units.scale[roots], units.offset[roots])


class _OutputUnits:
    """The new scale and offset of each scale group of channels."""

    def __init__(self, scaling: ScaleGroups) -> None:
        self.scaling, self._graph = scaling, scaling.graph
        self.scale, self.offset = np.ones(scaling.count), np.zeros(scaling.count)
        low, high = spans(scaling)
        self._noise = float(noise_weights(scaling) @ ((high - low) / 255) ** 2)

    def fill_grid(self, group: list[str]) -> None:
        scaling, (source,) = self.scaling, self._sources(group)
        channels, tensor = scaling.of(source), self._graph[source]
        span = np.concatenate([span_of(self._graph[name]) for name in group], axis=1)
        low, high = span[0].min(), span[1].max()
        exponent = covering_exponent(needed_steps(span[0], span[1], low < 0))
        noise = exposure(tensor).sum() * 4.0**exponent / 12
        is_coarse = high > low and noise >= _LEAST_SHARE * self._noise
        if is_coarse and self._moves_alone(source, group) and scaling.offsets.free[channels].all():
            classes = scaling.scales.root[channels]
            self.scale[classes], self.offset[classes] = (high - low) / 255, low

    def level_parts(self, group: list[str]) -> None:
        peaks = {n: np.abs(span_of(self._graph[n])).max() for n in self._sources(group)}
        peaks = {name: peak for name, peak in peaks.items() if peak > 0}
        movable = [name for name in peaks if self._moves_alone(name, group)]
        unmoved = [peak for name, peak in peaks.items() if name not in movable]
        for name in movable:
            octaves = int(math.log2(peaks[name] / max(unmoved or peaks.values())))
            if abs(octaves) >= _LEAST_OCTAVES:
                self.scale[self.scaling.scales.root[self.scaling.of(name)]] = 2.0**octaves

    def _sources(self, group: list[str]) -> list[str]:
        return [name for name in group if not is_copy(self._graph.producer(name))]

    def _moves_alone(self, source: str, group: list[str]) -> bool:
        """Whether a new scale for the tensor would reach nothing but its copies in the group."""
        scales, channels = self.scaling.scales, self.scaling.of(source)
        reached = np.isin(scales.root, scales.root[channels])
        reached[self.scaling.of(source, *(set(group) - set(self._sources(group))))] = False
        return not reached.any() and not scales.fixed[channels].any()
