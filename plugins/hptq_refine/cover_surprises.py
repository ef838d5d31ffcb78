"""The `cover-surprises` pass."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from hptq_tvm import ir
from hptq_tvm.calibration import Executor, Judge
from hptq_tvm.ir import Array, Graph
from hptq_tvm.pipeline import Pass, fitting_samples, held_aside_samples

from .copies import is_copy
from .ranges import extremes_of, settled_spans, span_of, union, whole_range, with_spans


@dataclass(frozen=True)
class CoverSurprises(Pass):
    """Widen the ranges that a sample held aside passes, so that no rare case is wasted.

    Those samples then no longer show that clipping. So each is clipped here by the ranges that all
    the others would have given, and the stated fidelity is charged with that noise.
    """

    name = "cover-surprises"
    enters_bodies = False
    only_in_turn = True

    def apply(self, graph: Graph) -> Graph:
        if (roles := graph.roles) is None or not held_aside_samples():
            return graph
        graph = with_spans(graph)
        spans = {n: span_of(t) for n, t in graph.tensors.items() if not is_copy(graph.producer(n))}
        executor, seen = Executor(graph), {n: list[Array]() for n in spans if _may_widen(graph, n)}
        for sample in held_aside_samples():
            trace = executor.trace(graph.feed(sample))
            for name, extremes in seen.items():
                extremes.append(extremes_of(trace[name]))
        if not all(np.isfinite(extremes).all() for extremes in seen.values()):
            return graph  # The measurement of fidelity names the sample and the layer.
        limits, tensors = {}, []
        for name, extremes in seen.items():
            old = spans[name]
            # The span counts as a sample, so that there always is a runner-up.
            lows, highs = np.sort([old, *(union(old, x) for x in extremes)], axis=0).swapaxes(0, 1)
            spans[name], without = (np.stack([lows[i], highs[~i]]) for i in (0, 1))
            if np.any(spans[name] != without):
                limit = np.where(spans[name] != without, without, [[-np.inf], [np.inf]])
                limits[name] = limit.astype(np.float32)
            own = reduce(union, extremes, _own_extremes(graph[name]))
            tensors.append(replace(graph[name], extremes=np.stack([own, whole_range(own)])))
        roles = replace(roles, surprise=_noise_of_clipping(graph, limits) if limits else ())
        return settled_spans(replace(graph.update(tensors=tensors), roles=roles), spans)


def _may_widen(graph: Graph, name: str) -> bool:
    """Only an input or a layer can be clipped to measure what that costs."""
    node = graph.producer(name)
    return graph[name].extremes is not None and (node is None or isinstance(node, ir.Layer))


def _own_extremes(tensor: ir.Tensor) -> Array:
    assert tensor.extremes is not None
    return tensor.extremes[0]


def _noise_of_clipping(graph: Graph, limits: Mapping[str, Array]) -> tuple[float, ...]:
    """For each output, the ratio of noise to signal that a new sample can expect from it."""

    def clamped(layer: ir.Layer) -> ir.Layer:
        old, (low, high) = layer.activation, limits[layer.output]
        low = low if old.low is None else np.maximum(low, old.low)
        high = high if old.high is None else np.minimum(high, old.high)
        return replace(layer, activation=replace(old, low=low, high=high))

    layers = (layer for layer in graph.of_type(ir.Layer) if layer.output in limits)
    executor, aside = Executor(graph.update(nodes=map(clamped, layers))), held_aside_samples()

    def trace(feed: Mapping[str, Array]) -> dict[str, Array]:
        return executor.trace(
            {n: np.clip(x, *limits[n]) if n in limits else x for n, x in feed.items()}
        )

    fitted = fitting_samples()
    judge = Judge(graph, aside, fitted.subset(len(aside)))
    found = judge.estimate(graph, judge.replay(graph, trace))
    noises = []
    for port in graph.plain_outputs:
        # The worst is the worst of all the samples, if it is far ahead, and so is that much rarer.
        *rest, worst = np.sort(found[port.name].ratios)
        worst = max([worst * len(aside) / (len(aside) + len(fitted)), *rest])
        noises.append(float(np.nan_to_num(np.mean([worst, *rest]), nan=1, posinf=1)))
    return tuple(noises)
