"""A classifier errs only where it is in doubt, and a few samples may hold no such case.

So the error in front of its last layer is taken to be independent of how sure that layer is, and is
weighed over many of its inputs.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..ir import Array, Graph, Node, Port
from .fidelity import holds_scores

#: A larger tensor of scores is a map, in which some pixels are always in doubt.
_MOST_SCORES = 4096
#: Calibration samples are often from the training set, so they show too little doubt. This many
#: blends of two samples are added, and together they weigh as much as the second number of samples.
#: At 8, the figure for a keyword model with 32 samples was 5 dB too high.
_BLENDS, _BLENDS_WEIGHT = 64, 32


def scorer_of(graph: Graph, port: Port) -> Node | None:
    """The softmax or sigmoid, if the output is just its few scores, in whatever order."""
    node, size = graph.producer(port.tensor), graph[port.tensor].size
    while node and node.copies and [graph[name].size for name in node.inputs] == [size]:
        node = graph.producer(node.input)
    if node is None or node.copies or port.scale is not None or size > _MOST_SCORES:
        return None
    return node if holds_scores(graph, node.output) and not graph.index_count(node.output) else None


class Ranked:
    """A case, whose channels can take the error that those of the same ranks had in another.

    The classes that compete are those whose features a sample wakes, so they err the most.
    """

    def __init__(self, x: Array) -> None:
        self._x = x
        starts = np.arange(0, x.size, x.shape[2]).reshape(*x.shape[:2], 1)
        self._order = (np.argsort(x, axis=2) + starts).ravel()
        self._ranks = np.empty_like(self._order)
        self._ranks[self._order] = np.arange(x.size)

    def by_rank(self, error: Array) -> Array:
        return error.take(self._order)

    def plus(self, by_rank: Array) -> Array:
        return self._x + by_rank.take(self._ranks).reshape(self._x.shape)


def with_blends(traces: Sequence[Mapping[str, Array]]) -> list[tuple[float, Mapping[str, Array]]]:
    """The samples' values and some blends of two, each with a weight. The weights add up to 1."""
    rng, total = np.random.default_rng(0), len(traces) + _BLENDS_WEIGHT
    cases = [(1 / total, trace) for trace in traces]
    for share in np.linspace(0, 0.5, _BLENDS, dtype=np.float32):
        first, second = (traces[number] for number in rng.integers(len(traces), size=2))
        blend = {name: x + share * (second[name] - x) for name, x in first.items()}
        cases.append((_BLENDS_WEIGHT / _BLENDS / total, blend))
    return cases
