"""Gives the exported model the states of the source model, in their own names and shapes."""

import math
from collections.abc import Mapping

import numpy as np

from ..ir import Graph, Port
from .moves import OnnxValue, exported, exported_places, rearrange
from .writer import OnnxWriter


class _Elements:
    """The elements of the source model's states, by the delay and the index of what they hold."""

    def __init__(self, graph: Graph) -> None:
        states = graph.source_states
        self._places = np.concatenate([state.places for state in states], axis=1)
        self._which = np.repeat(np.arange(len(states)), [math.prod(x.shape) for x in states])
        self._index = np.concatenate([np.arange(math.prod(state.shape)) for state in states])
        self.sources = [OnnxValue(state.input, state.shape) for state in states]

    def holding(self, line: int, size: int) -> np.ndarray:
        """Shape (2, delays from 0 on, size): a state's number and the index there.

        What no element holds gets the number after the last state's, and the index 0.
        """
        inside = self._places[0] == line
        _, delays, indices = self._places[:, inside]
        found = np.zeros((2, delays.max() + 1, size), np.int64)
        found[0] = len(self.sources)
        found[:, delays, indices] = self._which[inside], self._index[inside]
        return found


def _zero(writer: OnnxWriter) -> OnnxValue:
    return OnnxValue(writer.constant([0]), (1,))


def read_states(writer: OnnxWriter) -> dict[Port, str]:
    """The real value of each input that is a part of the source model's states."""
    graph, elements, values = writer.graph, _Elements(writer.graph), {}
    for start, end in graph.states:
        writer.scope = start.name
        found = elements.holding(list(graph.state_outputs).index(end), math.prod(start.shape))
        which, index = found[:, start.delay].reshape(2, *start.shape)
        values[start] = rearrange(writer, [*elements.sources, _zero(writer)], which, index)
    return values


def write_states(writer: OnnxWriter, values: Mapping[str, str]) -> None:
    """Each element takes its new value, or that of the element which was one step newer."""
    graph, elements = writer.graph, _Elements(writer.graph)
    tensors = [graph[port.tensor] for port in graph.state_outputs]
    for state in graph.source_states:
        writer.scope = state.output
        sources = [*elements.sources, _zero(writer)]
        (lines, delays, indices), chosen = state.places, np.zeros((2, *state.shape), np.int64)
        chosen[0] = len(elements.sources)
        for line, tensor in enumerate(tensors):
            found = elements.holding(line, tensor.size)
            found[0, 0], found[1, 0] = len(sources), exported_places(tensor).ravel()
            sources.append(exported(values[tensor.name], tensor))
            own = lines == line
            chosen.reshape(2, -1)[:, own] = found[:, delays[own] - 1, indices[own]]
        writer.op("Identity", rearrange(writer, sources, *chosen), output=state.output)
