"""The passes for what feeds back on itself: `saturate-cells` and `widen-recurrent`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Array, Graph, Level, Quantizer
from hptq_tvm.pipeline import Pass

from . import widths
from .copies import is_copy
from .feedback import fed_back, running_sums
from .ranges import span_of, with_spans

#: The estimate for a speech enhancer was 8 dB too good, and its weights' rounding needs room too.
_FEEDBACK_DB = 16.0
#: With less than this share of its MACs in scans, a model is left to `widen-sensitive`.
_MOSTLY = 0.25
#: A 16-bit grid reaches at least this many times past the samples' extremes, unless its rounding
#: would then add more than this ratio of noise to signal. Quiet sound needs the bits more often.
_HEADROOMS = ((8.0, 1e-8), (4.0, 1e-6), (2.0, 1e-5), (1.0, math.inf))


@dataclass(frozen=True)
class SaturateCells(Pass):
    """Give an LSTM's cell a fixed 16-bit range, at whose ends it saturates.

    A cell is a state that is added to, and that the rest of the model sees only through a function
    that levels off. On steady input it can grow without bound, so no samples can tell its range.

    limit: the greatest magnitude of a cell. It is rounded up to a power of two.
    """

    name = "saturate-cells"
    only_in_turn = True

    #: A tanh is flat from 8 on. The rest is the memory of how long a cell has been there.
    limit: float = 32.0

    def __post_init__(self) -> None:
        if not 1 <= self.limit <= 2**15:
            raise HptqError(f"{self.name}.limit takes 1 to 32768, not {self.limit}.")

    def apply(self, graph: Graph) -> Graph:
        grid = Quantizer.for_threshold(self.limit, bits=16)
        cells = [name for ends in graph.states for name in self._cell(graph, *ends)]
        free = (graph[name] for name in cells if graph[name].quantizer is None)
        return graph.update(tensors=[replace(x, quantizer=grid, span=None) for x in free])

    def _cell(self, graph: Graph, start: ir.Port, end: ir.Port) -> list[str]:
        """The state's two ends and what is kept of it, or nothing if it is no cell."""
        total, kept = graph.producer(end.tensor), graph.consumers(start.tensor)
        if total is None or not total.adds_inputs:
            return []
        kept = [node for node in kept if node.elementwise and node.output in total.inputs]
        readers = (node for node in graph.consumers(end.tensor) if isinstance(node, ir.Layer))
        seen = any(node.only_activates and node.is_gate for node in readers)
        return [start.tensor, end.tensor, kept[0].output] if kept and seen else []


@dataclass(frozen=True)
class WidenRecurrent(Pass):
    """Widen to 16 bits what a recurrent layer feeds back, and a streaming model's signal path.

    Gates and states are always widened. At 8 bits a slow state stops moving altogether, which no
    measure of noise foresees. The other tensors of such a model go in the order of the noise
    that `measure-sensitivity` found for them, through all later steps. There is no limit on MACs:
    a step reads each weight about once, so 16 bits cost it little.

    enough: stop once the tensors' rounding is expected to leave this SQNR, in dB. A model
    that feeds back gets 16 dB more, since its noise has long tails that a few runs miss.
    """

    name = "widen-recurrent"
    needs = Level.FLOAT | Level.ACTIVATIONS

    enough: float = 36.0

    def apply(self, graph: Graph) -> Graph:
        if not (graph.streams or graph.of_type(ir.Repeating)):
            return graph
        graph, borders = with_spans(graph), _borders(graph)
        zeros = (x.output for x in graph.of_type(ir.KnownValue) if not x.value.any())
        graph = graph.update(
            tensors=[replace(graph[x], quantizer=borders[x]) for x in zeros if x in borders]
        )
        looped = fed_back(graph)
        writers = filter(None, map(graph.producer, looped))
        wanted = {x for node in writers for x in node.inputs[not node.elementwise :]}
        wanted |= looped | borders.keys()
        groups = widths.by_merit(widths.weighed_groups(graph))
        chosen = [group for group in groups if not wanted.isdisjoint(group.tensors)]
        rest = [group for group in groups if wanted.isdisjoint(group.tensors)]
        noise = sum(group.noise for group in rest)
        measured = all(tensor.sensitivity is not None for tensor in graph.tensors.values())
        for group in rest if measured and _is_mostly_steps(graph) else ():
            if widths.decibels(noise) < self.enough + _FEEDBACK_DB * bool(looped):
                chosen, noise = [*chosen, group], noise - group.noise
        if not chosen:
            return graph
        grids = {group: _fitted(graph, group, borders) for group in chosen}
        owners = {name: group for group in chosen for name in group.tensors}
        for node in reversed(running_sums(graph)):
            # An exact sum has no halves to round, all of which would go up.
            total = grids[owners[node.output]] if node.output in owners else graph[node.output].grid
            for group in (owners[name] for name in node.inputs if name in owners):
                grids[group] = replace(
                    grids[group], exponent=max(grids[group].exponent, total.exponent)
                )
        result = graph.update(
            tensors=[replace(graph[n], quantizer=grids[x]) for x in chosen for n in x.tensors]
        )
        return result.with_note(
            f"Widened the recurrent path {widths.describe(graph, result, chosen)}."
        )


def _is_mostly_steps(graph: Graph) -> bool:
    return (
        graph.streams or sum(map(graph.macs, graph.of_type(ir.Repeating))) > _MOSTLY * graph.macs()
    )


def _borders(graph: Graph) -> dict[str, Quantizer]:
    """The tensors that meet a 16-bit one of a body, with the grid of that."""
    found: dict[str, Quantizer] = {}
    for node in graph.of_type(ir.Repeating):
        inner = [node.body[port.tensor] for port in node.body.inputs]
        inner += [tensor for tensor, _ in node.sources]
        pairs = zip((*node.inputs, *node.outputs), inner, strict=True)
        found |= {name: tensor.grid for name, tensor in pairs if tensor.grid.bits == 16}
    return found


def _fitted(graph: Graph, group: widths.GridGroup, borders: Mapping[str, Quantizer]) -> Quantizer:
    """The 16-bit grid for what the samples showed, with as much headroom as is harmless.

    A span will not do: it was drawn for 8 bits, and may be far wider where that seemed to be free.
    """
    sources = [name for name in group.tensors if not is_copy(graph.producer(name))]
    peak = max(_peak(graph, name) for name in group.tensors)
    for name in group.tensors:
        if name in borders and borders[name].threshold >= widths.TAIL_HEADROOM * peak:
            return borders[name]
    narrow = graph[group.tensors[0]].grid
    if not peak or not sources:
        return widths.wide_grid(graph, group.tensors, narrow)
    most = widths.TAIL_HEADROOM * max(peak, *(_bound(graph, name) for name in sources))
    grids = (
        (Quantizer.for_threshold(min(h * peak, most), bits=16), noise) for h, noise in _HEADROOMS
    )
    return next(x for x, noise in grids if group.noise * (x.step / narrow.step) ** 2 <= noise)


def _pads(graph: Graph, name: str) -> list[Array]:
    """The values that no sample shows in a tensor, but that its grid must hold."""
    node = graph.producer(name)
    fills = [node.fill] if isinstance(node, ir.Rearrangement) else []
    fills += [reader.input_padding for reader in graph.consumers(name) if reader.input == name]
    return [values for values in fills if values is not None]


def _peak(graph: Graph, name: str) -> float:
    tensor = graph[name]
    seen: list[Array] = [] if is_copy(graph.producer(name)) else [span_of(tensor)]
    seen = seen if tensor.extremes is None else [tensor.extremes[0]]
    return max((float(np.abs(x).max()) for x in seen + _pads(graph, name)), default=0)


def _bound(graph: Graph, name: str) -> float:
    """What a tensor's magnitude cannot pass. That of a state's input is its output's."""
    if any(start.tensor == name for start, _ in graph.states):
        return 0
    node = graph.producer(name)
    if not isinstance(node, ir.Layer):
        return math.inf
    return float(np.abs(node.bounds(graph[name].channels)).max())
