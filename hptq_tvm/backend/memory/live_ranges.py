"""When each tensor of the arena is needed. Time counts layers."""

from __future__ import annotations

from itertools import accumulate

from ..layers import Network


def round_up(size: int, alignment: int) -> int:
    return size + -size % alignment


class LiveRanges:
    """Of the tensors that own memory. Inputs are born at -1; outputs die after the last layer."""

    def __init__(self, network: Network) -> None:
        graph, count = network.graph, len(network.layers)
        self.born = {port.tensor: -1 for port in graph.inputs}
        self.born |= {
            x.name: time for time, layer in enumerate(network.layers) for x in layer.request.outputs
        }
        self.dies = dict(self.born)
        #: Bytes past its end that a kernel may read.
        self.overread = dict.fromkeys(self.born, 0)
        for time, layer in enumerate(network.layers):
            for owner in (read.place.owner for read in layer.reads):
                if owner in self.born:
                    self.dies[owner] = time
                    self.overread[owner] = max(self.overread[owner], layer.kernel.overread)
        self.dies |= {network.places[port.tensor].owner: count for port in graph.outputs}
        self.size = {name: round_up(graph[name].nbytes, network.alignment) for name in self.born}
        changes = [0] * (count + 2)
        for name, size in self.size.items():
            changes[self.born[name] + 1] += size
            changes[self.dies[name] + 1] -= size
        #: For each layer, the bytes that are written before it and still needed when it starts.
        self.waiting = list(accumulate(changes))
