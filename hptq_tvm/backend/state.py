"""The block of memory in which a model keeps its state from one step to the next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..ir import Graph

#: A ring's position is an int32.
_POSITION_BYTES = 4
#: A self-test does not wait for longer delays than about this.
_MOST_TESTED_STEPS = 12


def self_test_steps(graph: Graph) -> int:
    """Enough for each state to be read twice after it was written."""
    return min(max((start.delay + 2 for start, _ in graph.states), default=1), _MOST_TESTED_STEPS)


@dataclass(frozen=True)
class Ring:
    """The last `depth` values of one output, each in a slot of `stride` bytes."""

    tensor: str
    offset: int
    stride: int
    depth: int
    #: Where the number of the slot to write next is. A ring of one slot has none.
    position: int | None


class StateBlock:
    """All zeros are the first state, since a state's code 0 stands for zero."""

    def __init__(self, graph: Graph, alignment: int, overreads: Sequence[int]) -> None:
        depths, rings = graph.state_outputs, {}
        positions = sum(depth > 1 for depth in depths.values()) * _POSITION_BYTES
        end, position = positions + -positions % alignment, 0
        for port, depth in depths.items():
            size = graph[port.tensor].nbytes
            stride = size + -size % alignment
            rings[port] = Ring(port.tensor, end, stride, depth, position if depth > 1 else None)
            end, position = end + depth * stride, position + _POSITION_BYTES * (depth > 1)
        self.rings = tuple(rings.values())
        #: For the tensor of each input that is state: its ring, and its delay.
        self.taps = {start.tensor: (rings[end], start.delay) for start, end in graph.states}
        # What a kernel reads and ignores must be inside the block.
        end += max(overreads, default=0)
        self.size = max(end + -end % alignment, alignment) if graph.streams else 0
