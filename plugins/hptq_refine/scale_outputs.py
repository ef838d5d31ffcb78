"""The `scale-outputs` pass."""

import math
from dataclasses import dataclass
from typing import Literal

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
#: Codes in different units cannot be compared, so columns get their own only to gain two bits.
_LEAST_GAIN = 16
#: A 16-bit tail is signed, and has room to spare, so its step is about this many times as fine.
_FINER_AT_16_BITS = 64
#: So many scales are tried in an octave, which leaves at most 0.75 dB.
_TRIALS = 8


@dataclass(frozen=True)
class ScaleOutputs(Pass):
    """Give an output a scale and an offset where a bare power of two would cost it much.

    Columns in their own units get a pair each. Otherwise a linear result gets one pair, so its
    codes keep their order, and the parts of a concat whose ranges lie far apart, such as boxes and
    scores, get a power of two each. The header and the manifest state them.

    bits: the width that the outputs will have, but for a large linear one, which has 8.
    """

    name = "scale-outputs"
    enters_bodies = False

    bits: Literal[16, 8] = 16

    def apply(self, graph: Graph) -> Graph:
        graph, outputs = with_spans(graph), {port.tensor for port in graph.outputs}
        units, tails = _OutputUnits(ScaleGroups(graph, free_outputs=outputs)), Tails(graph)
        for group in units.scaling.grid_groups:
            if (outputs - graph.fixed_grids).isdisjoint(group) or not tails.include(group):
                continue
            narrow = self.bits == 8 or tails.is_large_and_plain(group)
            finer = 1 if narrow else _FINER_AT_16_BITS
            if not units.fill_by_column(group, finer) and not units.level_parts(group):
                units.fill_grid(group, finer)
        scales, offsets = units.scaling.scales.root, units.scaling.offsets.root
        return rescale(units.scaling, units.scale[scales], units.offset[offsets])


class _OutputUnits:
    """The new scale and offset of each scale group of channels."""

    def __init__(self, scaling: ScaleGroups) -> None:
        self.scaling, self._graph = scaling, scaling.graph
        self.scale, self.offset = np.ones(scaling.count), np.zeros(scaling.count)
        low, high = spans(scaling)
        self._noise = float(noise_weights(scaling) @ ((high - low) / 255) ** 2)

    def fill_by_column(self, group: list[str], finer: float) -> bool:
        """Let each channel fill the grid, if one step, `finer` than at 8 bits, would cost much."""
        scaling, sources = self.scaling, self.sources(group)
        free = [n for n in sources if scaling.offsets.free[scaling.of(n)].all()]
        if not (free := [name for name in free if self._moves_alone(name, group)]):
            return False
        channels, (low, high) = scaling.of(*free), spans(scaling)
        step = self._shared_step(group) / finer
        if len(sources) == 1:  # One pair for all columns is to be had too.
            step = min(step, (high[channels].max() - low[channels].min()) / 255 / finer)
        low = scaling.offsets.least(low)
        widths = scaling.scales.greatest(scaling.offsets.greatest(high) - low)[channels]
        costs = np.concatenate([exposure(self._graph[name]) for name in free]) / 12
        shared, own = costs.sum() * step**2, costs @ (widths / 255 / finer) ** 2
        if shared <= max(_LEAST_SHARE * self._noise, _LEAST_GAIN * own):
            return False
        top = max((span_of(self._graph[n])[1].max() for n in sources if n not in free), default=0)
        scales = np.where(widths > 0, widths, widths.max() or 1) / (top if top > 0 else 255)
        self.scale[scaling.scales.root[channels]] = scales
        self.offset[scaling.offsets.root[channels]] = low[channels]
        return True

    def _shared_step(self, group: list[str]) -> float:
        low, high = np.concatenate([span_of(self._graph[name]) for name in group], axis=1)
        return 2.0 ** covering_exponent(needed_steps(low, high, low.min() < 0))

    def fill_grid(self, group: list[str], finer: float) -> None:
        """Give the whole group one pair, if a bare power of two would cost much.

        The scale reaches back through sums and products, to tensors whose own grids then fit better
        or worse. So it is the one, within the octave that fills the grid, with the least noise.
        """
        scaling, (low, high) = self.scaling, spans(self.scaling)
        channels, scales, offsets = scaling.of(*group), scaling.scales, scaling.offsets
        least, width = low[channels].min(), high[channels].max() - low[channels].min()
        if not (width > 0 and scales.free[channels].all() and offsets.free[channels].all()):
            return
        scaled, moved = (np.isin(x.root, x.root[channels]) for x in (scales, offsets))
        others = {port.tensor for port in self._graph.outputs}.difference(group)
        if any(scaled[scaling.of(name)].any() for name in others):
            return
        grids = (scaling.of(*names) for names in scaling.grid_groups)
        touched, weights = [x for x in grids if scaled[x].any()], noise_weights(scaling)

        def noise(scale: float, offset: float) -> float:
            factors, total = np.where(scaled, scale, 1), 0.0
            start, end = (np.stack([low, high]) - moved * offset) / factors
            for x in touched:
                exponent = covering_exponent(needed_steps(start[x], end[x], start[x].min() < 0))
                total += float(weights[x] @ (factors[x] * 2.0**exponent / finer) ** 2)
            return total

        trials = width / 255 * 2 ** (np.arange(_TRIALS) / _TRIALS)
        scale, bare = min(trials, key=lambda trial: noise(trial, least)), noise(1, 0)
        if bare >= _LEAST_SHARE * self._noise and noise(scale, least) < bare:
            self.scale[scales.root[channels]], self.offset[offsets.root[channels]] = scale, least

    def level_parts(self, group: list[str]) -> bool:
        """Bring far-apart parts of a concat together, and say whether there were any."""
        peaks = {n: np.abs(span_of(self._graph[n])).max() for n in self.sources(group)}
        peaks = {name: peak for name, peak in peaks.items() if peak > 0}
        movable = [name for name in peaks if self._moves_alone(name, group)]
        unmoved = [peak for name, peak in peaks.items() if name not in movable]
        levelled = False
        for name in movable:
            octaves = int(math.log2(peaks[name] / max(unmoved or peaks.values())))
            if abs(octaves) >= _LEAST_OCTAVES:
                self.scale[self.scaling.scales.root[self.scaling.of(name)]] = 2.0**octaves
                levelled = True
        return levelled

    def sources(self, group: list[str]) -> list[str]:
        return [name for name in group if not is_copy(self._graph.producer(name))]

    def _moves_alone(self, source: str, group: list[str]) -> bool:
        """Whether a new scale for the tensor would reach nothing but its copies in the group."""
        scales, channels = self.scaling.scales, self.scaling.of(source)
        reached = np.isin(scales.root, scales.root[channels])
        reached[self.scaling.of(source, *(set(group) - set(self.sources(group))))] = False
        return not reached.any() and not scales.fixed[channels].any()
