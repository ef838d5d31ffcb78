"""The passes that choose tensors to widen to 16 bits."""

from dataclasses import dataclass

from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Graph, Level, Linear
from hptq_tvm.pipeline import Pass

from . import widths
from .ranges import with_spans

#: A tensor is widened if it causes this share of the noise, and this many times its share of work.
_LEAST_SHARE, _LEAST_MERIT = 0.02, 8
#: The largest tensors set the RAM. They widen only if they alone keep the outputs under this SQNR.
_RUINED_DB = 22.0
#: Below 20 dB a model's answers are in doubt. A tensor of any size is then widened if it causes
#: this share of the noise, and this many times its share of work.
_DOUBTFUL_DB, _NOTABLE_SHARE, _DOUBTFUL_MERIT = 20.0, 0.03, 2.5
#: Below this share of the model's work, widening a tensor costs nothing that could be measured.
_NEGLIGIBLE_WORK = 0.001
#: So many MACs take about a millisecond on a Cortex-M4, and so many elements a kilobyte more.
_FEW_MACS, _FEW_ELEMENTS, _ONE_BIT_DB = 32_768, 1024, 6.0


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

    Small tensors that at most 32,768 MACs read cost so little that they are widened beyond the
    limit on MACs, and up to 6 dB beyond `enough`.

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
        groups = widths.weighed_groups(graph)
        chosen = self._within_limits(graph, groups)
        rest = [group for group in groups if group not in chosen]
        return chosen + (self._beyond_limits(graph, rest) if self.macs else [])

    def _within_limits(
        self, graph: Graph, groups: list[widths.GridGroup]
    ) -> list[widths.GridGroup]:
        macs, chosen = graph.macs(), []
        noise, largest = sum(f.noise for f in groups), max(f.size for f in groups)
        least = _LEAST_SHARE * noise
        spent = sum(f.macs for f in groups if graph[f.tensors[0]].grid.bits == 16)
        for group in widths.by_merit(groups):
            if widths.decibels(noise) >= self.enough:
                break
            stands_out = group.noise >= max(least, noise * min(_LEAST_MERIT * group.work, 0.5))
            fits = 2 * group.size <= largest or widths.decibels(group.noise) < _RUINED_DB
            worth = (stands_out or _may_wake(graph, group)) and fits
            if widths.decibels(noise) < _DOUBTFUL_DB:
                share = max(_NOTABLE_SHARE, _DOUBTFUL_MERIT * group.work)
                worth = worth or group.noise >= share * noise
            if worth and spent + group.macs <= self.macs * macs:
                chosen.append(group)
                spent, noise = spent + group.macs, noise - group.noise
        return chosen

    def _beyond_limits(
        self, graph: Graph, groups: list[widths.GridGroup]
    ) -> list[widths.GridGroup]:
        """What costs next to nothing, and whatever it takes if the model would else be ruined."""
        noise, spent, chosen = sum(group.noise for group in groups), 0, []
        ruined = widths.decibels(noise) < self.least
        for group in widths.by_merit(groups):
            cheap = spent + group.macs <= _FEW_MACS and _is_small(graph, group)
            inner = not any(map(graph.is_output, group.tensors))
            goal = self.enough + _ONE_BIT_DB * (cheap and inner)
            matters = group.noise >= _LEAST_SHARE * 10 ** (-goal / 10)
            if (cheap or ruined) and matters and widths.decibels(noise) < goal:
                chosen.append(group)
                spent, noise = spent + group.macs, noise - group.noise
        return chosen


def _is_small(graph: Graph, group: widths.GridGroup) -> bool:
    """Whether the tensors are small, and so is all that is computed from them."""
    results = (node.output for name in group.tensors for node in graph.consumers(name))
    return max(graph[name].size for name in (*group.tensors, *results)) <= _FEW_ELEMENTS


def _may_wake(graph: Graph, group: widths.GridGroup) -> bool:
    """Whether it is a cheap vector of ReLU units, which show only one value a sample."""
    tensor, layer = graph[group.tensors[0]], graph.producer(group.tensors[0])
    if not isinstance(layer, Linear) or layer.activation.low is None:
        return False
    return tensor.size == tensor.channels and group.work < _NEGLIGIBLE_WORK
