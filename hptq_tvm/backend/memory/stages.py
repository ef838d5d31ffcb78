"""The ways to run a layer, or a chain of layers, and the memory that each takes.

A *stage* is one layer that runs whole, or a chain that is *streamed*: it runs in passes, each of
which takes every layer a few rows further. A tensor that no layer after the chain reads then needs
just a window of rows. Either way the stage's output may be laid over an input that dies in it.
Time counts layers.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import accumulate

from ...ir import Tensor
from ..layers import CompiledLayer, Network, Read

#: These bound the search: the layers in a chain, and the rows that its last layer makes in a pass.
_LONGEST_CHAIN = 12
_BANDS = (1, 2, 3, 4, 6, 8, 16, 32)

# What streaming adds, in instructions, as counted on Cortex-M.
_PER_CALL, _PER_CALL_AND_CHANNEL, _PER_SLID_BYTE = 80, 1, 0.7


def round_up(size: int, alignment: int) -> int:
    return size + -size % alignment


class LiveRanges:
    """Of the tensors that own memory. Inputs are born at -1; outputs die after the last layer."""

    def __init__(self, network: Network) -> None:
        graph, count = network.graph, len(network.layers)
        self.born = {port.tensor: -1 for port in graph.plain_inputs}
        for time, layer in enumerate(network.layers):
            self.born |= {tensor.name: time for tensor in layer.request.outputs}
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


@dataclass(frozen=True)
class Pace:
    """A row number that is `rate * pass + offset`. It may lie outside the tensor."""

    rate: int
    offset: int

    def __call__(self, number: int) -> int:
        return self.rate * number + self.offset


@dataclass(frozen=True)
class RowWindow:
    """Holds, in each pass, the rows from `first` on: `kept` old ones, then the new ones."""

    first: Pace
    kept: int
    row_bytes: int
    #: Unused bytes in front, which keep the address of row 0 aligned.
    margin: int

    @property
    def size(self) -> int:
        return self.margin + (self.kept + self.first.rate) * self.row_bytes


@dataclass(frozen=True)
class Overlap:
    """The stage's output starts `lead` bytes before this input, and overwrites what is spent."""

    owner: str
    lead: int
    #: Each element replaces its own input, so the order of the rows does not matter.
    in_place: bool = False


@dataclass(frozen=True)
class Stage:
    """The layers from time `start` up to `stop`."""

    start: int
    stop: int
    #: Bytes in use while it runs, if nothing overlaps.
    memory: int
    overlaps: tuple[Overlap, ...]
    #: If it is streamed: for each layer, the row at which it ends a pass.
    paces: tuple[Pace, ...] = ()
    passes: range = range(1)
    windows: Mapping[str, RowWindow] = field(default_factory=dict)
    #: An estimate of the instructions that streaming adds.
    cost: float = 0


def row_bytes(tensor: Tensor) -> int:
    return tensor.nbytes // tensor.shape[0]


def whole(network: Network, live: LiveRanges, time: int) -> Stage:
    """One layer, in one call."""
    layer = network.layers[time]
    memory = live.waiting[time] + layer.kernel.scratch
    memory += sum(live.size[tensor.name] for tensor in layer.request.outputs)
    overlaps = []
    if layer.kernel.lag is not None and not layer.request.more_outputs:
        for owner, reads in _dying(live, [layer], time, time + 1).items():
            if all(_is_replaced(read) for _, read in reads):
                overlaps.append(Overlap(owner, 0, in_place=True))
            elif layer.kernel.tasks is None:
                unread = Pace(1, -1 - layer.kernel.lag)
                lead = max(_lead(layer, Pace(1, 0), read, unread) for _, read in reads)
                overlaps.append(Overlap(owner, round_up(lead, network.alignment)))
    return Stage(time, time + 1, memory, tuple(overlaps))


def streamed(network: Network, live: LiveRanges, stop: int, limit: int) -> Iterator[Stage]:
    """The chains that end before time `stop`, and whose windows take fewer bytes than `limit`."""
    for band in _BANDS:
        if band >= network.layers[stop - 1].output.shape[0]:
            return
        chain = _StreamedChain(network, live, stop, band)
        while len(chain.paces) < _LONGEST_CHAIN and chain.extend() and chain.working < limit:
            yield chain.stage()


class _StreamedChain:
    """Grows backwards from its last layer, which computes `band` rows a pass."""

    def __init__(self, network: Network, live: LiveRanges, stop: int, band: int) -> None:
        self._network, self._live = network, live
        self._start, self._stop, self._band = stop, stop, band
        self._readers: dict[str, list[tuple[CompiledLayer, Read]]] = {}
        self._windows: dict[str, RowWindow] = {}
        self._whole_outputs = 0
        self._cost = 0.0
        self.paces: dict[CompiledLayer, Pace] = {}
        #: Bytes of windows and scratch memory.
        self.working = 0

    def extend(self) -> bool:
        """Take in the layer before the first, if it can keep step with those that read it."""
        layer = self._network.layers[self._start - 1]
        if self._start == 0 or layer.kernel.tasks is not None or layer.request.more_outputs:
            return False
        needs = self._needs(layer) if self.paces else (Pace(self._band, 0), 0)
        if needs is None:
            return False
        (pace, kept), name = needs, layer.output.name
        rows, size, alignment = layer.output.shape[0], row_bytes(layer.output), self._alignment
        if self.paces and self._live.dies[name] < self._stop:
            if pace.rate * size % alignment:
                return False
            first = Pace(pace.rate, pace.offset - pace.rate - kept)
            self._windows[name] = RowWindow(first, kept, size, first.offset * size % alignment)
            self._cost += (rows + kept) / pace.rate * kept * size * _PER_SLID_BYTE
        else:
            self._whole_outputs += self._live.size[name]
        self._cost += rows / pace.rate * (_PER_CALL + _PER_CALL_AND_CHANNEL * layer.output.channels)
        self._start -= 1
        self.paces[layer] = pace
        for read in layer.reads:
            self._readers.setdefault(read.place.owner, []).append((layer, read))
        self.working = self._working_bytes()
        return True

    def stage(self) -> Stage:
        layers, paces = list(self.paces)[::-1], list(self.paces.values())[::-1]
        first = min(-pace.offset // pace.rate + 1 for pace in paces)
        last = max(-((p.offset - x.output.shape[0]) // p.rate) for x, p in self.paces.items())
        dying = _dying(self._live, layers, self._start, self._stop)
        return Stage(
            self._start,
            self._stop,
            self._live.waiting[self._start] + self._whole_outputs + self.working,
            tuple(self._overlap(layers[-1], owner, reads) for owner, reads in dying.items()),
            tuple(paces),
            range(first, last + 1),
            dict(self._windows),
            self._cost,
        )

    @property
    def _alignment(self) -> int:
        return self._network.alignment

    def _needs(self, layer: CompiledLayer) -> tuple[Pace, int] | None:
        """The pace that the chain asks of a layer, and how many rows it reads again later."""
        rates, ends, starts = set(), [], []
        for reader, read in self._readers.get(layer.output.name, ()):
            if read.reach is None or read.tensor.shape != layer.output.shape:
                return None
            pace, reach = self.paces[reader], read.reach
            rates.add(pace.rate * reach.stride)
            starts.append(reach.start(pace.offset))
            ends.append(reach.start(pace.offset - 1) + reach.span)
        if len(rates) != 1 or (rate := rates.pop()) % 1:
            return None
        return Pace(int(rate), max(ends)), max(max(ends) - min(starts), 0)

    def _working_bytes(self) -> int:
        """A window that keeps no rows is free again once it has been read in this pass."""
        lasting = sum(window.size for window in self._windows.values() if window.kept)
        passing = [layer.kernel.scratch for layer in reversed(self.paces)]
        for name, window in self._windows.items():
            if not window.kept:
                for time in range(self._live.born[name], self._live.dies[name] + 1):
                    passing[time - self._start] += window.size
        return lasting + max(passing)

    def _overlap(
        self, last: CompiledLayer, owner: str, reads: list[tuple[CompiledLayer, Read]]
    ) -> Overlap:
        written = self.paces[last]
        others = [_lead(last, written, r, self.paces[x]) for x, r in reads if x is not last]
        own = [read for reader, read in reads if reader is last]
        if last.kernel.lag is not None and not any(others) and all(map(_is_replaced, own)):
            return Overlap(owner, 0)
        # The last layer's own reads are spent only up to where it began this pass.
        begun = Pace(written.rate, -written.rate)
        lead = max(others + [_lead(last, written, read, begun) for read in own])
        return Overlap(owner, round_up(lead, self._alignment))


def _is_replaced(read: Read) -> bool:
    """Whether the output can take the very place of this input."""
    return read.elementwise and not read.place.offset


def _dying(
    live: LiveRanges, layers: list[CompiledLayer], start: int, stop: int
) -> dict[str, list[tuple[CompiledLayer, Read]]]:
    """The reads of each tensor that is written before these layers and not needed after them."""
    reads: dict[str, list[tuple[CompiledLayer, Read]]] = {}
    for layer in layers:
        for read in layer.reads:
            owner = read.place.owner
            if live.born.get(owner, start) < start and live.dies[owner] < stop:
                reads.setdefault(owner, []).append((layer, read))
    return reads


def _lead(writer: CompiledLayer, written: Pace, read: Read, unread: Pace) -> int:
    """How far the writer's output must start before an input, to stay behind a reader of it.

    While the output is written up to row `written(t)`, the reader still needs the input for its own
    rows from `unread(t)` on. Both are straight lines but for one bend each, where the output is
    complete and where the first input row is spent, so the gap is widest next to a bend.
    """
    output = writer.output
    if read.reach is None or (rate := unread.rate * read.reach.stride) % 1:
        return output.nbytes
    spent = Pace(int(rate), read.reach.start(unread.offset))
    bends = (output.shape[0] - written.offset) // written.rate, -spent.offset // spent.rate
    gaps = (
        min(written(t), output.shape[0]) * row_bytes(output)
        - max(spent(t), 0) * row_bytes(read.tensor)
        for bend in bends
        for t in (bend, bend + 1)
    )
    return max(max(gaps) - read.place.offset, 0)
