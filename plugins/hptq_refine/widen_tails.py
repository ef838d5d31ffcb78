"""The `widen-tails` pass."""

from dataclasses import dataclass

from hptq_tvm.ir import Graph, Level
from hptq_tvm.pipeline import Pass

from .ranges import with_spans
from .tails import Tails
from .widths import TAIL_HEADROOM, describe, weighed_groups, widened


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
        tails = Tails(graph)
        chosen = [
            group
            for group in weighed_groups(graph)
            if group.may_widen and tails.include(group.tensors)
            if not tails.is_large_and_plain(group.tensors)
        ]
        if not chosen:
            return graph
        result = widened(graph, chosen, TAIL_HEADROOM)
        return result.with_note(f"Widened the tails {describe(graph, result, chosen)}.")
