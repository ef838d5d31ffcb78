"""The passes for what feeds back on itself: `saturate-cells` and `widen-recurrent`."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.errors import HptqError
from hptq_tvm.ir import Graph, Level, Quantizer
from hptq_tvm.pipeline import Pass

from . import widths
from .copies import is_copy
from .ranges import span_of, with_spans

#: A function counts as saturated where it is within this of its value at twice the argument.
_FLAT = 1e-6


def _reached(start: Iterable[str], neighbours: Callable[[str], Iterable[str]]) -> set[str]:
    seen, waiting = set[str](), list(start)
    while waiting:
        fresh = set(neighbours(waiting.pop())) - seen
        seen, waiting = seen | fresh, [*waiting, *fresh]
    return seen


def fed_back(graph: Graph) -> set[str]:
    """The tensors whose values depend on their own in an earlier step, unlike a cache's."""

    def after(name: str) -> list[str]:
        written = [y for node in graph.consumers(name) for y in node.outputs]
        return written + [start.tensor for start, end in graph.states if end.tensor == name]

    def before(name: str) -> list[str]:
        read = list(node.inputs) if (node := graph.producer(name)) else []
        return read + [end.tensor for start, end in graph.states if start.tensor == name]

    found = set[str]()
    for port in graph.state_outputs:
        if port.tensor not in found:
            loop = _reached([port.tensor], after) & _reached([port.tensor], before)
            if not all(node.copies for node in filter(None, map(graph.producer, loop))):
                found |= loop
    return found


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
        seen = any(map(self._levels_off, graph.consumers(end.tensor)))
        return [start.tensor, end.tensor, kept[0].output] if kept and seen else []

    def _levels_off(self, node: ir.Node) -> bool:
        if not (isinstance(node, ir.Layer) and node.only_activates):
            return False
        near, far = (node.activation(np.array([[-x], [x]])) for x in (self.limit, 2 * self.limit))
        return bool(np.abs(near - far).max() < _FLAT)


@dataclass(frozen=True)
class WidenRecurrent(Pass):
    """Widen to 16 bits what a recurrent layer feeds back, and a streaming model's signal path.

    Gates and states are always widened. At 8 bits a slow state stops moving altogether, which no
    measure of noise foresees. The other tensors of a streaming model go in the order of the noise
    that `measure-sensitivity` found for them, through all later steps. There is no limit on MACs:
    a step reads each weight about once, so 16 bits cost it little.

    enough: stop once the tensors' rounding is expected to leave this SQNR, in dB.
    """

    name = "widen-recurrent"
    needs = Level.FLOAT | Level.ACTIVATIONS

    #: The weights' rounding leaves such models about 35 dB, and this takes 0.5 dB of it.
    enough: float = 44.0

    def apply(self, graph: Graph) -> Graph:
        if not (graph.streams or graph.of_type(ir.Repeating)):
            return graph
        graph, borders = with_spans(graph), _borders(graph)
        looped = fed_back(graph)
        writers = filter(None, map(graph.producer, looped))
        wanted = {x for node in writers for x in node.inputs[not node.elementwise :]}
        wanted |= looped | borders.keys()
        groups = widths.by_merit(widths.weighed_groups(graph))
        chosen = [group for group in groups if not wanted.isdisjoint(group.tensors)]
        rest = [group for group in groups if wanted.isdisjoint(group.tensors)]
        noise = sum(group.noise for group in rest)
        measured = all(tensor.sensitivity is not None for tensor in graph.tensors.values())
        for group in rest if graph.streams and measured else ():
            if widths.decibels(noise) < self.enough:
                chosen, noise = [*chosen, group], noise - group.noise
        if not chosen:
            return graph
        result = widths.widened(graph, chosen)
        grids = {group: _fitted(result, group.tensors, borders) for group in chosen}
        result = result.update(
            tensors=[replace(result[n], quantizer=grids[x]) for x in chosen for n in x.tensors]
        )
        return result.with_note(
            f"Widened the recurrent path {widths.describe(graph, result, chosen)}."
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


def _fitted(graph: Graph, group: tuple[str, ...], borders: dict[str, Quantizer]) -> Quantizer:
    """A body's grid spares a shift, and a gate needs no room beyond its function's bounds."""
    peak, grid = max(np.abs(span_of(graph[name])).max() for name in group), graph[group[0]].grid
    for name in group:
        if name in borders and borders[name].threshold >= peak:
            return borders[name]
    bound = 0.0
    for name in (name for name in group if not is_copy(graph.producer(name))):
        node = graph.producer(name)
        own = node.bounds(graph[name].channels) if isinstance(node, ir.Layer) else np.array(np.inf)
        bound = max(bound, float(np.abs(own).max()))
    if 0 < (bound := max(bound, peak) * widths.TAIL_HEADROOM) < grid.threshold:
        return Quantizer.for_threshold(bound, bits=16)
    return grid
