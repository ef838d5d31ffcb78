"""The passes that choose tensors to widen to 16 bits."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Graph, Level, Linear, Tensor
from hptq_tvm.pipeline import Pass

from . import widths
from .ranges import with_spans
from .sampling import FEW_SAMPLES

#: A tensor is widened if it causes this share of the noise, and this many times its share of work.
_LEAST_SHARE, _LEAST_MERIT = 0.02, 8
#: The largest tensors set the RAM. They widen only if they alone keep the outputs under this SQNR.
_RUINED_DB = 22.0
#: Below 20 dB a model's answers are in doubt. A tensor of any size is then widened if it causes
#: this many times its share of work.
_DOUBTFUL_DB, _DOUBTFUL_MERIT = 20.0, 2.5
#: Below this share of the model's work, widening a tensor costs nothing that could be measured.
_NEGLIGIBLE_WORK = 0.001
#: A classifier's last layer is up to about this share of its work.
_SLIGHT_WORK = 0.01
#: So many MACs take about a millisecond on a Cortex-M4, and so many elements a kilobyte more.
_FEW_MACS, _FEW_ELEMENTS, _ONE_BIT_DB = 32_768, 1024, 6.0
#: Where those MACs are over this share of a model's, a tensor must cause this share of the noise.
_SLIGHT_MACS, _LARGE_SHARE = 0.02, 0.1
#: A stream is widened up to 40 dB, about where the rounding of 8-bit weights takes over.
_STREAM_BONUS_DB = 14.0


@dataclass(frozen=True)
class WidenTails(Pass):
    """Run what follows the last linear layers at 16 bits: softmax, sigmoid, box decoding, concat.

    So boxes and scores in one output both survive. A large tensor that is only averaged, or that
    is a linear layer's plain result, stays at 8 bits: `widen-sensitive` takes it if it matters.
    """

    name = "widen-tails"
    needs = Level.FLOAT | Level.ACTIVATIONS

    def apply(self, graph: Graph) -> Graph:
        graph = with_spans(graph)
        tails = widths.Tails(graph)
        chosen = [
            group
            for group in widths.weighed_groups(graph)
            if group.may_widen and tails.include(group.tensors)
            if not tails.is_large_and_plain(group.tensors)
        ]
        if not chosen:
            return graph
        result = widths.widened(graph, chosen, widths.TAIL_HEADROOM)
        if widths.live_bytes(result) == widths.live_bytes(graph):
            return result
        return result.with_note(f"Widened the tails {widths.describe(graph, result, chosen)}.")


@dataclass(frozen=True)
class WidenSensitive(Pass):
    """Widen to 16 bits the few tensors whose rounding ruins the outputs.

    In such a model it also widens the hidden layers of gates, which cost next to nothing: a unit
    there that no sample woke can flip a whole channel if it is clipped.

    Under 20 dB it asks less of a tensor, and may raise the peak of RAM.
    Small tensors that at most 32,768 MACs read cost so little that they are widened beyond the
    limit on MACs, and up to 6 dB beyond `enough`.

    A residual stream has one range for all its channels, and 16 bits cost it no MACs. So what comes
    to a norm or a division is widened up to 14 dB beyond `enough`, if it is not among the largest.

    After few samples it widens cheap vectors too, since 16 bits leave room beyond their ranges.
    What a quantized file has in 16 bits is widened too. With no samples, nothing else is
    but what costs next to nothing, since the ranges are then as coarse as the file's own.

    It goes by `measure-sensitivity`, and does nothing without it.

    macs: the greatest share of the multiply-accumulates that may read 16 bits.
    enough: stop once the tensors' rounding is expected to leave this SQNR, in dB.
    least: if the limits leave less than this SQNR, in dB, they are lifted.
    """

    name = "widen-sensitive"
    needs = Level.FLOAT | Level.ACTIVATIONS

    macs: float = 0.1
    #: At 26 dB the noise is 5% of the outputs' spread.
    enough: float = 26.0
    #: At 12 dB it is a quarter, and a fast model is of no use.
    least: float = 12.0

    def __post_init__(self) -> None:
        if not 0 <= self.macs <= 1:
            raise HptqError(
                f"{self.name}.macs cannot be {self.macs}: it takes a share from 0 to 1."
            )

    def apply(self, graph: Graph) -> Graph:
        if any(tensor.sensitivity is None for tensor in graph.tensors.values()):
            return graph
        graph = with_spans(graph)
        if not (chosen := self._choose(graph)):
            return graph
        result = widths.widened(graph, chosen)
        return result.with_note(f"Widened the sensitive {widths.describe(graph, result, chosen)}.")

    def _choose(self, graph: Graph) -> list[widths.GridGroup]:
        choice = _Choice(graph, self.macs)
        for group in choice.candidates(math.inf) if self.macs else ():
            is_free = graph.made_up and _is_small(graph, group) and group.work < _SLIGHT_WORK
            if is_free or any(_is_stated_wide(graph[name]) for name in group.tensors):
                choice.take(group)
        if graph.made_up:
            return choice.taken
        largest, least = max(group.size for group in choice.groups), _LEAST_SHARE * choice.noise
        for group in choice.candidates(self.enough):
            stands_out = group.noise >= max(
                least, choice.noise * min(_LEAST_MERIT * group.work, 0.5)
            )
            fits = 2 * group.size <= largest or widths.decibels(group.noise) < _RUINED_DB
            if (stands_out or _may_wake(graph, group)) and fits and choice.affords(group):
                choice.take(group)
        if widths.decibels(choice.noise) < _DOUBTFUL_DB:
            for group in choice.candidates(self.enough):
                share = max(_LEAST_SHARE, _DOUBTFUL_MERIT * group.work)
                if group.noise >= share * choice.noise and choice.affords(group):
                    choice.take(group)
        if self.macs:
            self._pass_the_limits(graph, choice)
        for group in choice.candidates(self.enough + _STREAM_BONUS_DB):
            matters = group.noise >= _LEAST_SHARE * choice.noise
            if matters and 2 * group.size <= largest and _is_normalized(graph, group):
                choice.take(group)
        if graph.roles and len(graph.roles.fitted) < FEW_SAMPLES:
            for group in choice.candidates(math.inf):
                if _is_cheap_vector(graph, group) and choice.affords(group):
                    choice.take(group)
        return choice.taken

    def _pass_the_limits(self, graph: Graph, choice: _Choice) -> None:
        """Take what costs next to nothing, and whatever it takes if the model would be ruined."""
        ruined, before = widths.decibels(choice.noise) < self.least, choice.macs
        macs = graph.macs()
        for group in choice.candidates(self.enough + _ONE_BIT_DB):
            spent = choice.macs - before + group.macs
            earned = spent <= _SLIGHT_MACS * macs or group.noise >= _LARGE_SHARE * choice.noise
            cheap = spent <= _FEW_MACS and earned and _is_small(graph, group)
            goal = self.enough + _ONE_BIT_DB * cheap
            matters = group.noise >= _LEAST_SHARE * 10 ** (-goal / 10)
            if (cheap or ruined) and matters and widths.decibels(choice.noise) < goal:
                choice.take(group)


class _Choice:
    """The groups taken so far, the noise of the others, and the MACs that read 16 bits."""

    def __init__(self, graph: Graph, share_of_macs: float) -> None:
        self.groups, self.taken = widths.weighed_groups(graph), list[widths.GridGroup]()
        self.noise = sum(group.noise for group in self.groups)
        self.macs = sum(x.macs for x in self.groups if graph[x.tensors[0]].grid.bits == 16)
        self._most_macs = share_of_macs * graph.macs()

    def candidates(self, goal: float) -> Iterator[widths.GridGroup]:
        """The best first, until the noise has fallen to the goal in dB."""
        taken = set(self.taken)
        waiting = widths.by_merit(group for group in self.groups if group not in taken)
        return takewhile(lambda _: widths.decibels(self.noise) < goal, waiting)

    def affords(self, group: widths.GridGroup) -> bool:
        return self.macs + group.macs <= self._most_macs

    def take(self, group: widths.GridGroup) -> None:
        self.taken.append(group)
        self.noise, self.macs = self.noise - group.noise, self.macs + group.macs


def _is_stated_wide(tensor: Tensor) -> bool:
    """Whether a quantized file gives it more than 8 bits."""
    return tensor.stated is not None and np.ptp(tensor.stated[:2, 0]) > 2**9 * tensor.stated[2, 0]


def _is_small(graph: Graph, group: widths.GridGroup) -> bool:
    """Whether the tensors are small and no outputs, and all that is computed from them is small."""
    if any(map(graph.is_output, group.tensors)):
        return False
    results = (node.output for name in group.tensors for node in graph.consumers(name))
    return max(graph[name].size for name in (*group.tensors, *results)) <= _FEW_ELEMENTS


def _is_normalized(graph: Graph, group: widths.GridGroup) -> bool:
    """Whether it comes to a norm or a division before any linear layer, as a residual does."""
    waiting, seen = [] if group.macs else list(group.tensors), set(group.tensors)
    while waiting:
        readers = graph.consumers(waiting.pop())
        if any(node.divides for node in readers):
            return True
        fresh = {node.output for node in readers if not graph.macs(node)} - seen
        waiting, seen = [*waiting, *fresh], seen | fresh
    return False


def _is_cheap_vector(graph: Graph, group: widths.GridGroup) -> bool:
    """Whether it is one value a channel that a linear layer reads, for next to no work."""
    flat = all(graph[name].size == graph[name].channels for name in group.tensors)
    return flat and group.macs > 0 and group.work < _SLIGHT_WORK


def _may_wake(graph: Graph, group: widths.GridGroup) -> bool:
    """Whether it is a cheap vector of ReLU units, which show only one value a sample."""
    tensor, layer = graph[group.tensors[0]], graph.producer(group.tensors[0])
    if not isinstance(layer, Linear) or layer.activation.low is None:
        return False
    return tensor.size == tensor.channels and group.work < _NEGLIGIBLE_WORK
