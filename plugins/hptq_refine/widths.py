"""Widening tensors to 16 bits: which are tails, what it gains and costs, and how users are told."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Graph, Quantizer

from .copies import is_copy
from .ranges import span_of
from .step_sizes import exposure

#: How far a 16-bit grid reaches past the span. Inside the model, clipping is the greater risk.
_HEADROOM, TAIL_HEADROOM = 8.0, 1.25
#: A tensor gives up headroom where it would leave more noise than this, which is 46 dB.
_WIDE_NOISE = 2.5e-5
#: A note names this many layers, and counts the rest.
_NAMED = 4

#: A tensor is large if it has more than this share of the largest tensor's elements. At 16 bits
#: a smaller one, and another beside it, take no more RAM than the largest does at 8.
_SMALL = 1 / 4


def requested_bits(graph: Graph, tensor: str) -> int | None:
    text = graph.setting(tensor, "activation-thresholds.bits") if graph.settings else None
    return None if text is None else int(text)


def wide_grid(
    graph: Graph, tensors: Iterable[str], narrow: Quantizer, headroom: float = _HEADROOM
) -> Quantizer:
    """The 16-bit grid for tensors with this grid. It holds all the codes that they use."""
    peak = max(np.abs(span_of(graph[name])).max() for name in tensors)
    if narrow.bits == 16 or not peak:
        return replace(narrow, bits=16, signed=True)
    return Quantizer.for_threshold(headroom * peak, bits=16)


@dataclass(frozen=True)
class GridGroup:
    """Tensors that are copies of one another on one grid, and so are widened together."""

    tensors: tuple[str, ...]
    #: The part of the outputs' noise-to-signal ratio that their rounding is expected to cause.
    noise: float
    #: The multiply-accumulates that read them.
    macs: int
    #: The elements of the largest.
    size: int
    #: The mean of their shares of the model's multiply-accumulates and of its tensors' elements.
    work: float
    may_widen: bool


def weighed_groups(graph: Graph) -> list[GridGroup]:
    """Of a graph whose tensors have spans and quantizers."""
    groups = graph.grid_groups(lambda copy, name: graph[name].grid == graph[copy.output].grid)
    macs, size = graph.macs() or 1, sum(tensor.size for tensor in graph.tensors.values())
    return [_weighed(graph, group, macs, size) for group in groups]


def _weighed(graph: Graph, tensors: list[str], all_macs: int, all_size: int) -> GridGroup:
    inside = set(tensors)
    readers = [(n, reader) for n in tensors for reader in graph.consumers(n)]
    noise = sum(_noise(graph, name) for name in tensors if _is_rounded(graph, name, inside))
    indices = any(map(graph.index_count, tensors))
    asked = any(requested_bits(graph, name) == 8 for name in tensors)
    asked |= not graph.fixed_grids.isdisjoint(tensors)
    macs = sum(graph.macs(node) for name, node in readers if _slows_when_wide(node, name))
    sizes = [graph[name].size for name in tensors]
    return GridGroup(
        tensors=tuple(tensors),
        noise=noise,
        macs=macs,
        size=max(sizes),
        work=(macs / all_macs + sum(sizes) / all_size) / 2,
        may_widen=graph[tensors[0]].grid.bits == 8 and noise > 0 and not indices and not asked,
    )


def _slows_when_wide(node: ir.Node, tensor: str) -> bool:
    """A product of two activations runs in 16 bits whatever their types."""
    return node.input == tensor and (isinstance(node, ir.Linear) or len(node.inputs) == 1)


def _is_rounded(graph: Graph, tensor: str, group: set[str]) -> bool:
    node = graph.producer(tensor)
    if node is None:
        return not graph[tensor].exact
    return not (is_copy(node) and group.issuperset(node.inputs))


def _noise(graph: Graph, name: str) -> float:
    return float(exposure(graph[name]).sum()) * graph[name].grid.step ** 2 / 12


def by_merit(candidates: Iterable[GridGroup]) -> list[GridGroup]:
    """Those that may widen, the most noise for their work first."""
    return sorted((f for f in candidates if f.may_widen), key=lambda f: -f.noise / f.work)


def widened(graph: Graph, chosen: Iterable[GridGroup], headroom: float = _HEADROOM) -> Graph:
    tensors = []
    for group in chosen:
        # With the headroom h, the signed 16-bit step is about h / 128 of the 8-bit one.
        room = min(max(128 * math.sqrt(_WIDE_NOISE / group.noise), TAIL_HEADROOM), headroom)
        grid = wide_grid(graph, group.tensors, graph[group.tensors[0]].grid, room)
        tensors += [replace(graph[name], quantizer=grid) for name in group.tensors]
    return graph.update(tensors=tensors)


def describe(before: Graph, after: Graph, chosen: Sequence[GridGroup]) -> str:
    """The tensors, and what they cost."""
    names = [before.names_of(group.tensors[0])[:2][-1] for group in chosen]
    macs = sum(group.macs for group in chosen)
    return (
        f"{listed(names)} to 16 bits: {macs:,} more MACs ({macs / (before.macs() or 1):.1%}) read"
        f" 16 bits, and the peak of RAM, before the memory plan shrinks it, grows by"
        f" {live_bytes(after) - live_bytes(before):,} bytes"
    )


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(map(repr, names[:_NAMED])) + more


def live_bytes(graph: Graph) -> int:
    """The most that tensors hold at once, if none shares memory. An arena can only be smaller."""
    last = {name: index for index, node in enumerate(graph.nodes) for name in node.inputs}
    last |= {port.tensor: len(graph.nodes) for port in graph.outputs}
    first = {name: index for index, node in enumerate(graph.nodes) for name in node.outputs}
    change = np.zeros(len(graph.nodes) + 2, np.int64)
    for name, tensor in graph.tensors.items():
        change[first.get(name, 0)] += tensor.nbytes
        change[last.get(name, 0) + 1] -= tensor.nbytes
    return int(change.cumsum().max())


def decibels(noise: float) -> float:
    return -10 * math.log10(max(noise, 1e-20))


class Tails:
    """The tensors after the last layers that average, whose noise reaches the outputs in full."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._small = _SMALL * max(tensor.size for tensor in graph.tensors.values())
        self._body = {port.tensor for port in graph.inputs}
        for node in reversed(graph.nodes):
            if node.output in self._body or node.averages:
                self._body.update(node.inputs)

    def include(self, group: Sequence[str]) -> bool:
        """Whether these tensors are no inputs, and no linear layer or average follows them."""
        return self._body.isdisjoint(group)

    def is_large_and_plain(self, group: Sequence[str]) -> bool:
        """Whether they are one linear layer's result, which 16 bits would make costly to hold."""
        graph = self._graph
        sources = [node for node in map(graph.producer, group) if not is_copy(node)]
        if len(sources) != 1 or not isinstance(source := sources[0], ir.Layer):
            return False
        if not (source.interpolates or (isinstance(source, ir.Linear) and source.averages)):
            return False
        readers = [node for name in group for node in graph.consumers(name)]
        passed_on = all(node.copies or node.interpolates for node in readers)
        large = any(graph[name].size > self._small for name in group)
        return large and passed_on and source.activation.function is None
