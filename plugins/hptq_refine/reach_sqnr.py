"""The `reach-sqnr` pass."""

import bisect
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from hptq_tvm import ir
from hptq_tvm.calibration import Executor, sqnr
from hptq_tvm.errors import warn
from hptq_tvm.ir import Graph, Level
from hptq_tvm.pipeline import Pass

from .layerwise import layerwise_samples, with_rounded_padding
from .ranges import with_spans
from .rounding import least_exponents
from .widths import by_merit, describe, weighed_groups, widened

#: New samples fare a little worse than those that the ranges came from.
_MARGIN_DB = 0.5
#: With fewer samples held aside than this, the figure is measured on all of them.
_LEAST_ASIDE = 8
#: The default of `round-weights`, so that the same samples are held aside.
_LAYERWISE_SAMPLES = 256


@dataclass(frozen=True)
class ReachSqnr(Pass):
    """Widen the cheapest tensors to 16 bits until every output has the SQNR that was asked for.

    Tensors go in the order of the noise that they cause for their MACs and bytes. The result is
    measured on the samples that `round-weights` holds aside.

    min-sqnr: the goal in dB; `--min-sqnr` sets it. Without one, the pass does nothing.
    """

    name = "reach-sqnr"
    needs = Level.QUANTIZED

    min_sqnr: float | None = None

    def apply(self, graph: Graph) -> Graph:
        if self.min_sqnr is None:
            return graph
        graph, goal = with_spans(graph), self.min_sqnr + _MARGIN_DB
        order, judge = by_merit(weighed_groups(graph)), _Judge(graph)

        @cache
        def sqnr(count: int) -> float:
            return judge.worst_sqnr(_within_accumulators(widened(graph, order[:count])))

        if sqnr(0) >= goal:
            return graph.with_note(f"Reached {sqnr(0):.1f} dB with no more tensors widened.")
        best = max(sqnr(0), sqnr(len(order)))
        if best < self.min_sqnr:
            warn(
                f"An SQNR of {self.min_sqnr:g} dB is out of reach: 16-bit tensors give"
                f" {best:.1f} dB at most. Ask for less, give more samples, or allow more flash."
            )
            goal = best - _MARGIN_DB
        count = bisect.bisect_left(range(len(order)), min(goal, best), key=sqnr)
        if not count:
            return graph
        result = _within_accumulators(widened(graph, order[:count]))
        cost = describe(graph, result, order[:count])
        return result.with_note(
            f"Went from {sqnr(0):.1f} to {sqnr(count):.1f} dB by widening {cost}."
        )


class _Judge:
    """Compares quantized graphs with the float one, on the samples held aside if enough are."""

    def __init__(self, graph: Graph) -> None:
        samples = layerwise_samples(graph, _LAYERWISE_SAMPLES)
        aside = tuple(np.compress(samples.aside, samples.numbers).tolist())
        self._samples = replace(samples, numbers=aside) if len(aside) >= _LEAST_ASIDE else samples
        self._exact = list(map(Executor(graph).run, self._samples))

    def worst_sqnr(self, graph: Graph) -> float:
        padded = graph.update(nodes=[with_rounded_padding(graph, node) for node in graph.nodes])
        got = list(map(Executor(padded, quantized=True).run, self._samples))
        names = [port.name for port in graph.outputs]
        return min(sqnr((e[name] for e in self._exact), (g[name] for g in got)) for name in names)


def _within_accumulators(graph: Graph) -> Graph:
    """With coarser weights in the channels that a wider input could overflow, as in lowering."""

    def coarsen(conv: ir.Conv) -> ir.Conv:
        old, statistics = conv.quantization, graph[conv.input].statistics
        assert old is not None
        exponents = np.maximum(old.exponents, least_exponents(graph, conv))
        if np.array_equal(exponents, old.exponents):
            return conv
        new = ir.WeightQuantization.nearest(old.values, exponents, old.bits)
        shift = conv.response_to(statistics.mean, old.values - new.values) if statistics else 0
        correction = (conv.corrected_bias - conv.bias + shift).astype(np.float32)
        return replace(conv, quantization=replace(new, bias_correction=correction))

    return graph.rewrite(ir.Conv, coarsen)
