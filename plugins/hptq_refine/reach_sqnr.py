"""The `reach-sqnr` pass."""

import bisect
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from hptq_tvm import ir
from hptq_tvm.errors import warn
from hptq_tvm.ir import Graph, Level
from hptq_tvm.pipeline import Pass

from .layerwise import with_rounded_padding
from .ranges import with_spans
from .round_weights import RoundWeights
from .rounding import least_exponents
from .sampling import judge_of
from .widths import by_merit, describe, weighed_groups, widened

#: The figure that the summary states is of the integer model, and may be a little lower.
_MARGIN_DB = 0.5


@dataclass(frozen=True)
class ReachSqnr(Pass):
    """Widen the cheapest tensors to 16 bits until every output has the SQNR that was asked for.

    Tensors go in the order of the noise that they cause for their MACs and bytes. If all of them
    are not enough, the weights are rounded again, for 16-bit inputs. The result is measured on the
    samples held aside, as the summary's figure is.

    min-sqnr: the goal in dB; `--min-sqnr` sets it. Without one, the pass does nothing.
    """

    name = "reach-sqnr"
    enters_bodies = False
    needs = Level.QUANTIZED

    min_sqnr: float | None = None

    def apply(self, graph: Graph) -> Graph:
        if self.min_sqnr is None:
            return graph
        graph, goal = with_spans(graph), self.min_sqnr + _MARGIN_DB
        ladder = _Ladder(graph)
        if (start := ladder.sqnr(0)) >= goal:
            return graph
        if ladder.best < goal:
            layers = RoundWeights().apply(ladder.widened(len(ladder.order))).nodes
            refitted = _Ladder(graph.update(nodes=layers))
            ladder = max(ladder, refitted, key=lambda option: option.best)
        if ladder.best < self.min_sqnr:
            warn(
                f"Widening reaches {ladder.best:.1f} dB SQNR, not {self.min_sqnr:g}. With every"
                f" tensor in 16 bits, the rest is the weights' rounding: {_remedy(graph)}."
            )
            goal = ladder.best - _MARGIN_DB
        steps = range(len(ladder.order))
        count = bisect.bisect_left(steps, min(goal, ladder.best), key=ladder.sqnr)
        if not count:
            return ladder.graph
        result = ladder.widened(count)
        cost = describe(graph, result, ladder.order[:count])
        return result.with_note(
            f"Went from {start:.1f} to {ladder.sqnr(count):.1f} dB by widening {cost}."
        )


class _Ladder:
    """A quantized graph with ever more of its tensors in 16 bits."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self._judge = graph, judge_of(graph)
        self.order = by_merit(weighed_groups(graph))
        self.sqnr = cache(self._sqnr)

    def widened(self, count: int) -> Graph:
        return _within_accumulators(widened(self.graph, self.order[:count]))

    def _sqnr(self, count: int) -> float:
        graph = self.widened(count)
        padded = graph.update(nodes=[with_rounded_padding(graph, node) for node in graph.nodes])
        return min(found.cautious for found in self._judge.estimate(padded).values())

    @property
    def best(self) -> float:
        return max(self.sqnr(0), self.sqnr(len(self.order)))


def _remedy(graph: Graph) -> str:
    narrow = any(node.weight_storage[1] < 8 for node in graph.nodes)
    return f"ask for less, or {'allow more flash' if narrow else 'give more samples'}"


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
