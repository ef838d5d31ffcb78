"""Threshold selection for activations."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hptq_tvm.errors import HptqWarning
from hptq_tvm.ir import ArgMax, Graph, Level, Node, Quantizer, Tensor

from .grids import is_concat, keeps_grid, pad_values
from .search import ThresholdSearch, search_activation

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
    """

    name = "activation-thresholds"
    needs = Level.FLOAT | Level.STATISTICS
    gives = Level.ACTIVATIONS
    layer_options = ("error", "n", "p", "bits")

    bits: Literal[8, 16] = 8

    def apply(self, graph: Graph) -> Graph:
        leaders = {name: name for name in graph.tensors} | self._leaders(graph)
        grids = {
            name: graph[name].quantizer or self.at(graph, name)._search(graph, name)
            for name in dict.fromkeys(leaders.values())
        }
        graph = graph.update(
            tensors=[replace(graph[name], quantizer=grids[leaders[name]]) for name in leaders]
        )
        for problem in filter(None, (_coarse_parts(graph, node) for node in graph.nodes)):
            warnings.warn(problem, HptqWarning, stacklevel=1)
        return graph

    def _leaders(self, graph: Graph) -> dict[str, str]:
        """For each tensor that takes another's grid, the tensor on which that grid is searched."""

        def may_follow(name: str, leader: str) -> bool:
            if graph[name].quantizer or isinstance(graph.producer(name), ArgMax):
                return False
            settled = graph[leader].quantizer or self.at(graph, leader)
            asked = graph.setting(name, f"{self.name}.bits")
            return asked is None or self.at(graph, name).bits == settled.bits

        keepers = {node.output for node in graph.nodes if keeps_grid(graph, node)}
        leaders: dict[str, str] = {}
        for node in reversed(graph.nodes):
            if is_concat(node) or (node.output in keepers and node.output in leaders):
                leader = leaders.get(node.output, node.output)
                for name in node.inputs:
                    if graph.sole_consumer(name) is node and may_follow(name, leader):
                        leaders[name] = leader
        for node in graph.nodes:
            if node.output in keepers:
                leader = leaders.get(node.input, node.input)
                if may_follow(node.output, leader):
                    leaders[node.output] = leader
        return leaders

    def _search(self, graph: Graph, name: str) -> Quantizer:
        if isinstance(node := graph.producer(name), ArgMax):
            wide = graph[node.input].channels > 2**8
            return Quantizer(exponent=0, bits=16 if wide else 8, signed=wide)
        seen, padding = graph[name].observed, np.concatenate([[0], *pad_values(graph, name)])
        signed = self.bits == 16 or bool(min(seen.minimum.min(), padding.min()) < 0)
        if _peak(graph[name]):
            grid = search_activation(seen, self.bits, self.metric(), self.n, signed)
        else:
            grid = Quantizer.for_threshold(_least_peak_around(graph, name), self.bits, signed)
        reach = float(np.abs(padding).max())
        return (
            grid if reach <= grid.threshold else Quantizer.for_threshold(reach, self.bits, signed)
        )


def _peak(tensor: Tensor) -> float:
    return float(max(-tensor.observed.minimum.min(), tensor.observed.maximum.max()))


def _least_peak_around(graph: Graph, name: str) -> float:
    """A range for a tensor that was always zero, whose step coarsens no sum that it enters."""
    producer = graph.producer(name)
    around = [*(producer.inputs if producer else ()), *(n.output for n in graph.consumers(name))]
    return max(min(filter(None, (_peak(graph[other]) for other in around)), default=1.0), 2.0**-100)


def _coarse_parts(graph: Graph, node: Node) -> str | None:
    if not is_concat(node):
        return None
    step = graph[node.output].grid.step
    parts = [
        name
        for name in dict.fromkeys(node.inputs)
        if 0 < _peak(graph[name]) <= _TOO_FEW_STEPS * step
        if not isinstance(graph.producer(name), ArgMax) or step > 1
    ]
    if not parts:
        return None
    more = f", like {len(parts) - 1} more of its parts" if len(parts) > 1 else ""
    return (
        f"Concat {node.name!r} has one step, {step:g}, for all its parts, so {parts[0]!r}, which"
        f" stays within {_peak(graph[parts[0]]):.3g}, loses its resolution{more}. Use `--preset"
        " best`, set activation-thresholds.bits=16 for the concat, or take its parts as --outputs."
    )
