"""What runs step after step: a graph with state, and an operator that holds one as its body."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from .graph import Graph
from .node import Node
from .record import Array, Shape
from .tensor import Tensor

Values = Mapping[str, Array]


def closed_loop(
    graph: Graph, feeds: Iterable[Values], trace: Callable[[Values], dict[str, Array]]
) -> Iterator[dict[str, Array]]:
    """The trace of each step, whose states are what the steps before it gave.

    Both the feeds and the traces go by the tensors' names. A feed's own value of a state serves
    only until a step has given one.
    """
    past = {port: deque[Array](maxlen=depth) for port, depth in graph.state_outputs.items()}
    for feed in feeds:
        known = {
            start.tensor: past[end][-start.delay].reshape(graph[start.tensor].shape)
            for start, end in graph.states
            if len(past[end]) >= start.delay
        }
        values = trace({**feed, **known})
        for port, kept in past.items():
            kept.append(values[port.tensor])
        yield values


class Repeating(Node):
    """It runs `body` for `steps` steps, and carries the body's states from each to the next.

    Its inputs go with the body's, in order. That of a state is the state's first value. Any other
    holds one value for each step, end to end, or else one for them all. Passes run on the body as
    they do on a streaming model.
    """

    body: Graph
    steps: int
    #: The last step comes first.
    reverse: bool = False
    #: For each of its outputs: which of the body's it is, and whether it holds every step's value,
    #: or only that of the step that runs last.
    taken: tuple[tuple[int, bool], ...]

    @property
    def arity(self) -> int:
        return len(self.body.inputs)

    @property
    def order(self) -> range:
        return range(self.steps)[:: -1 if self.reverse else 1]

    @property
    def sources(self) -> list[tuple[Tensor, bool]]:
        """`taken`, with the body's tensors for their numbers."""
        return [(self.body[self.body.outputs[n].tensor], every) for n, every in self.taken]

    def output_shape(self, *shapes: Shape) -> list[Shape]:
        for port, shape in zip(self.body.inputs, shapes, strict=True):
            size = self.body[port.tensor].size
            if np.prod(shape) not in (size, size if port.state else size * self.steps):
                raise ValueError(f"{port.name!r} of its body takes {size} values a step")
        return [(x.shape[0] * self.steps**every, *x.shape[1:]) for x, every in self.sources]

    def problems(self, graph: Graph) -> Iterator[str]:
        if self.steps < 1 or not self.body.is_body:
            yield "it has no steps, or its body does not say that it is one"

    def macs(self, output: Tensor) -> int:
        return self.steps * self.body.macs()

    @property
    def weight_storage(self) -> tuple[int, int]:
        kept = (node.weight_storage for node in self.body.nodes)
        return sum(count * bits for count, bits in kept) // 8, 8

    def feeds(self, inputs: Sequence[Array]) -> Iterator[dict[str, Array]]:
        """The values of the body's input tensors for each step, with the states' first ones."""
        tensors = [self.body[port.tensor] for port in self.body.inputs]
        stacks = {t.name: x.reshape(-1, *t.shape) for t, x in zip(tensors, inputs, strict=True)}
        return ({name: x[step % len(x)] for name, x in stacks.items()} for step in self.order)

    def results(self, traces: Iterable[Values]) -> list[Array]:
        """The node's outputs, from the body's traces in the order in which its steps ran."""
        sources = self.sources
        columns = zip(*([trace[x.name] for x, _ in sources] for trace in traces), strict=True)
        return [
            np.concatenate(column[:: self.order.step]) if every else column[-1]
            for column, (_, every) in zip(columns, sources, strict=True)
        ]
