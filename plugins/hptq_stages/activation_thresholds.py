"""Threshold selection for activations."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hptq_tvm.errors import HptqError, warn
from hptq_tvm.ir import Graph, Level, Node, Quantizer, Rearrangement, Tensor

from .search import ThresholdSearch, search_activation
from .statistics import class_scores, keeps_grid, pad_values

#: A part of a concat whose values span no more steps than this has lost its resolution.
_TOO_FEW_STEPS = 8


@dataclass(frozen=True)
class ActivationThresholds(ThresholdSearch):
    """Give each tensor the power-of-two threshold with the least error on its histogram.

    A tensor that was never negative is unsigned. What only moves or picks values keeps its input's
    grid, and what only a concat reads takes the concat's, so that nothing is rounded twice.
    A tensor that has a quantizer already keeps it.

    error: what to minimize: mse, mae, lp, kl, no-clipping, or a plugin's metric.
    n: how many halvings of the no-clipping threshold to try.
    p: the power for `error=lp`.
    bits: the width of the codes. 16-bit codes are always signed.
    literal: start at the no-clipping threshold, as the paper does, and not at twice it.
    shared: whether copies share a grid. In the paper each tensor has a search of its own.
    scores: whether a vector of class scores keeps its greatest value. The paper may clip it.
    """

    name = "activation-thresholds"
    needs = Level.FLOAT | Level.STATISTICS
    gives = Level.ACTIVATIONS
    layer_options = ("error", "n", "p", "bits")
    departures = ("literal", "shared", "scores")

    bits: Literal[8, 16] = 8
    literal: bool = False
    shared: bool = True
    scores: bool = True

    def apply(self, graph: Graph) -> Graph:
        if graph.made_up:
            raise HptqError(
                f"{self.name} searches on the values of real samples. Give some with -c, or use"
                " --preset best or int8, for which the file's own ranges will do."
            )
        leaders = self._leaders(graph)
        scores = class_scores(graph) if self.scores else set()
        grids = {
            name: graph[name].quantizer or self.at(graph, name)._search(graph, name, name in scores)
            for name in dict.fromkeys(leaders.values())
        }
        graph = graph.update(
            tensors=[replace(graph[name], quantizer=grids[leaders[name]]) for name in leaders]
        )
        for problem in filter(None, (_coarse_parts(graph, node) for node in graph.nodes)):
            warn(problem)
        return graph

    def _leaders(self, graph: Graph) -> dict[str, str]:
        """For each tensor, the one on which its grid is searched."""

        def may_follow(name: str, leader: str) -> bool:
            if graph[name].quantizer or graph.index_count(name):
                return False
            settled = graph[leader].quantizer or self.at(graph, leader)
            asked = graph.setting(name, f"{self.name}.bits")
            return asked is None or self.at(graph, name).bits == settled.bits

        def joins(node: Node, name: str) -> bool:
            if not self.shared:
                return False
            if keeps_grid(graph, node):
                return may_follow(node.output, name)
            # A part takes a concat's grid only if nothing else reads it, or what it is a copy of.
            reader: Node | None = node
            while graph.sole_consumer(name) is reader and may_follow(name, node.output):
                reader = graph.producer(name)
                if reader is None or not keeps_grid(graph, reader):
                    return _is_concat(node)
                name = reader.input
            return False

        leaders, states = dict[str, str](), {port.tensor for ends in graph.states for port in ends}
        for group in graph.grid_groups(joins):
            leader = next((n for n in reversed(group) if _is_concat(graph.producer(n))), group[0])
            leaders |= {n: leader if n in states or may_follow(n, leader) else n for n in group}
        return leaders

    def _search(self, graph: Graph, name: str, keeps_top: bool) -> Quantizer:
        if count := graph.index_count(name):
            return Quantizer.for_indices(count)
        seen, padding = graph[name].observed, np.concatenate([[0], *pad_values(graph, name)])
        signed = self.bits == 16 or bool(min(seen.minimum.min(), padding.min()) < 0)
        if _peak(graph[name]):
            grid = search_activation(seen, self.bits, self.metric(), self.n, signed, self.literal)
        else:
            grid = Quantizer.for_threshold(_least_peak_around(graph, name), self.bits, signed)
        reach = float(np.abs(padding).max())
        if keeps_top:  # An excess of one step, as of a probability of 1, is not worth a bit.
            reach = max(reach, float(seen.maximum.max()) - grid.step)
        return (
            grid if reach <= grid.threshold else Quantizer.for_threshold(reach, self.bits, signed)
        )


def _is_concat(node: Node | None) -> bool:
    return isinstance(node, Rearrangement) and node.is_concat


def _peak(tensor: Tensor) -> float:
    return float(max(-tensor.observed.minimum.min(), tensor.observed.maximum.max()))


def _least_peak_around(graph: Graph, name: str) -> float:
    """A range for a tensor that was always zero, whose step coarsens no sum that it enters."""
    producer = graph.producer(name)
    around = [*(producer.inputs if producer else ()), *(n.output for n in graph.consumers(name))]
    return max(min(filter(None, (_peak(graph[other]) for other in around)), default=1.0), 2.0**-100)


def _coarse_parts(graph: Graph, node: Node) -> str | None:
    if not _is_concat(node):
        return None
    step = graph[node.output].grid.step
    parts = [
        name
        for name in dict.fromkeys(node.inputs)
        if 0 < _peak(graph[name]) <= _TOO_FEW_STEPS * step
        if not graph.index_count(name) or step > 1
    ]
    if not parts:
        return None
    more = f", like {len(parts) - 1} more of its parts" if len(parts) > 1 else ""
    return (
        f"Concat {node.name!r} has one step, {step:g}, for all its parts, so {parts[0]!r}, which"
        f" stays within {_peak(graph[parts[0]]):.3g}, loses its resolution{more}. Use `--preset"
        " best`, set activation-thresholds.bits=16 for the concat, or take its parts as --outputs."
    )
