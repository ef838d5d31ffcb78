"""The `scale-tables` pass."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hptq_tvm import ir
from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Array, Graph
from hptq_tvm.pipeline import Pass

from . import step_sizes
from .copies import components
from .ranges import with_spans
from .rescale import rescale
from .scale_groups import ScaleGroups
from .step_sizes import fitting_scales, needed_steps, noise_weights

#: Each class is a table of about 1 KiB.
_MOST_CLASSES = 16
#: Scales are rounded up to this many levels an octave before they are sorted, which loses 0.75 dB
#: at most and keeps the search small.
_LEVELS_AN_OCTAVE = 8


@dataclass(frozen=True)
class ScaleTables(Pass):
    """Sort the channels that come out of a table into a few classes, each with its own range.

    A layer gets one table for each class, so it gets only the classes that earn their flash.

    classes: the most that a layer may have, up to 16.
    gain: the share of the model's noise that one more class in every layer would have to remove.
    """

    name = "scale-tables"

    classes: int = 8
    gain: float = 0.1

    def __post_init__(self) -> None:
        if not 1 <= self.classes <= _MOST_CLASSES or self.gain < 0:
            raise HptqError(
                f"{self.name} takes from 1 to {_MOST_CLASSES} classes and a gain of 0 or more,"
                f" not {self.classes} and {self.gain}."
            )

    def apply(self, graph: Graph) -> Graph:
        tables = [n.output for n in graph.of_type(ir.Layer) if n.activation.function is not None]
        if not tables:
            return graph
        scaling = ScaleGroups(with_spans(graph))
        needs = _Needs(scaling)
        sets = list(_table_sets(scaling, tables))
        price = self.gain * needs.least_noise / max(sum(layers for _, layers in sets), 1)
        scale, offset = np.ones(scaling.count), np.zeros(scaling.count)
        for channels, layers in sets:
            # Channels whose scale or offset is fixed cannot share a curve with the others.
            kinds = scaling.scales.fixed[channels] + 2 * needs.unshiftable[channels]
            sorts = np.unique(kinds)
            for part in (channels[kinds == sort] for sort in sorts):
                most = max(self.classes // len(sorts), 1)
                scale[part], offset[part] = needs.best_units(part, most, price * layers)
        return rescale(scaling, scale, offset)


def _table_sets(scaling: ScaleGroups, tables: list[str]) -> Iterator[tuple[Array, int]]:
    """The channels of each set of table layers that share scales, and the number of layers."""
    firsts = np.array([scaling.of(name)[0] for name in tables])
    links = [(np.arange(scaling.count), scaling.scales.root)]
    links += [(own, np.full_like(own, own[0])) for own in map(scaling.of, tables)]
    group = components(scaling.count, links)
    order = np.argsort(group, kind="stable")
    roots, layers = np.unique(group[firsts], return_counts=True)
    starts, stops = (np.searchsorted(group[order], roots, side) for side in ("left", "right"))
    for start, stop, count in zip(starts, stops, layers, strict=True):
        yield order[start:stop], int(count)


class _Needs:
    """What every channel asks of its class, given that free offsets are used later."""

    def __init__(self, scaling: ScaleGroups) -> None:
        self.scaling = scaling
        self.low, self.high = low, high = step_sizes.spans(scaling)
        self.signed = step_sizes.signed_groups(scaling, (low < 0) & scaling.offsets.fixed)
        offsets = scaling.offsets
        self.shifts = offsets.tabled & ~offsets.fixed & ~offsets.greatest(self.signed)
        self.unshiftable = scaling.scales.greatest(scaling.offsets.tabled & ~self.shifts)
        self.shifts &= ~self.unshiftable
        movable = scaling.offsets.free | self.shifts
        steps = np.where(movable, (high - low) / 255, needed_steps(low, high, self.signed))
        self.exponents = step_sizes.group_exponents(scaling, steps, scaling.scales.fixed)
        self.scales = np.where(
            scaling.scales.fixed, 1, fitting_scales(scaling, steps, self.exponents)
        )
        self.costs = noise_weights(scaling) * 4**self.exponents
        self.least_noise = float(
            noise_weights(scaling) @ np.where(scaling.scales.fixed, 0, steps) ** 2
        )

    def best_units(self, channels: Array, most: int, price: float) -> tuple[Array, Array]:
        """The scale and offset of each channel, where each class costs `price` in noise."""
        costs = self.costs[channels]
        options = [self._units(channels, c) for c in cluster(self.scales[channels], costs, most)]
        totals = [costs @ scale**2 + price * count for count, (scale, _) in enumerate(options)]
        return options[int(np.argmin(totals))]

    def _units(self, channels: Array, labels: Array) -> tuple[Array, Array]:
        scale, offset = np.ones(len(channels)), np.zeros(len(channels))
        for label in np.unique(labels):
            members = channels[labels == label]
            shifted = members[self.shifts[members]]
            start = self.low[shifted].min() if len(shifted) else 0.0
            reach = (self.high[shifted] - start) / 255 / 2 ** self.exponents[shifted]
            offset[labels == label] = start * self.shifts[members]
            if not self.scaling.scales.fixed[members[0]]:
                scale[labels == label] = max(self.scales[members].max(), reach.max(initial=0))
        return scale, offset


def cluster(scales: Array, costs: Array, most: int) -> Iterator[Array]:
    """Labels for 1, 2, ... `most` classes, where each class takes the greatest scale in it.

    They minimize the sum of `cost * scale**2`, by dynamic programming over the sorted scales.
    """
    levels, place = np.unique(np.ceil(np.log2(scales) * _LEVELS_AN_OCTAVE), return_inverse=True)
    below = np.concatenate([[0], np.cumsum(np.bincount(place, costs))])
    # noise[i, j] is that of one class from level i to level j.
    noise = (below[1:] - below[:-1, None]) * 4 ** (levels / _LEVELS_AN_OCTAVE)
    noise[np.tril_indices(len(levels), -1)] = np.inf
    best, starts = noise[0], [[0]] * len(levels)
    for _ in range(min(most, len(levels))):
        yield np.searchsorted(starts[-1], place, side="right")
        totals = np.concatenate([[0], best[:-1]])[:, None] + noise
        best = totals.min(axis=0)
        starts = [[*starts[i - 1], i] if i else [0] for i in totals.argmin(axis=0)]
