"""Which tensors of a streaming model are fed back into themselves."""

from collections.abc import Callable, Iterable

from hptq_tvm import ir
from hptq_tvm.ir import Graph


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


def running_sums(graph: Graph) -> list[ir.Node]:
    """The additions that are fed back as they are. Any bias in their rounding adds up for ever."""
    looped = fed_back(graph)
    return [
        layer
        for layer in graph.of_type(ir.Layer)
        if layer.adds_inputs and layer.output in looped and layer.activation.function is None
    ]
