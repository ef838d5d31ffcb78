"""The Python view of a module in the `hptq` dialect, which passes read and rewrite."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from enum import Flag, auto
from fnmatch import fnmatchcase
from functools import cached_property
from typing import TypeVar

import numpy as np

from .integer import IntNode
from .node import Node
from .record import Array, Record
from .tensor import Port, Tensor

N = TypeVar("N", bound=Node)


class Level(Flag):
    """How far a graph has come. A float graph gains the three middle flags in any order."""

    FLOAT = auto()
    STATISTICS = auto()
    ACTIVATIONS = auto()
    WEIGHTS = auto()
    INTEGER = auto()
    QUANTIZED = FLOAT | ACTIVATIONS | WEIGHTS


class Pictures(Record, eq=True):
    """How pictures become the model's input: `(pixel * scale - mean) / std`, after a resize."""

    resize: str
    scale: float
    mean: tuple[float, ...]
    std: tuple[float, ...]
    bgr: bool
    #: The inputs that were calibrated on picture files.
    inputs: tuple[str, ...] = ()
    antialias: bool = True


class Sound(Record, eq=True):
    """How sound files become the model's input: at this rate, in windows `hop` samples apart."""

    sample_rate: int | None = None
    hop: int | None = None


class SourceState(Record):
    """A state as the source model declares it, and where the graph keeps each of its elements."""

    input: str
    output: str
    shape: tuple[int, ...]
    #: Shape (3, elements): the number of one of `Graph.state_outputs`, or -1 where nothing ever
    #: reads the element; how many runs ago that output gave it; and its flat index there.
    places: Array


class FixedInput(Record, eq=True):
    """An input of the source model that was compiled as a constant: one value, or all in order."""

    name: str
    values: tuple[float, ...]


class Setting(Record, eq=True):
    """For the layers whose names match the glob, the `pass.option` has this value."""

    layers: str
    option: str
    value: str

    def matches(self, names: Iterable[str]) -> bool:
        return any(name == self.layers or fnmatchcase(name, self.layers) for name in names)


class Step(Record, eq=True):
    """A pass that has run, as pipeline text, and what it changed."""

    text: str
    changes: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.text.partition("{")[0]


class SampleRoles(Record, eq=True):
    """Which of `count` calibration samples the passes do not fit on, by their numbers."""

    count: int
    #: These are kept to judge the result on.
    aside: tuple[int, ...] = ()
    #: These are taken for glitches, and serve nothing.
    ignored: tuple[int, ...] = ()
    #: Whether every pass has kept away from those held aside.
    unseen: bool = True
    #: For each output, the ratio of noise to signal that those would have met, had a pass not
    #: widened the ranges for them. Their figure is charged with it.
    surprise: tuple[float, ...] = ()

    @property
    def fitted(self) -> list[int]:
        return sorted(set(range(self.count)) - {*self.aside, *self.ignored})


class Assessment(Record, eq=True):
    """How close the integer model comes to the float one, as `measure-fidelity` found."""

    #: For each output, a cautious figure for its worst columns.
    sqnr_db: tuple[float, ...]
    samples: int
    #: Whether no pass had fitted those samples. Only then can new ones expect these figures.
    unseen: bool
    #: For each output of a source that `was_quantized`: how near the source itself comes to its
    #: float twin, and how near the integer model does.
    source_db: tuple[float, ...] = ()
    twin_db: tuple[float, ...] = ()

    def matches_source(self, output: int) -> bool:
        """Whether the integer model comes as near to the twin as the source, to within 1 dB."""
        return bool(self.source_db) and self.twin_db[output] >= self.source_db[output] - 1


class Graph(Record):
    """Nodes in an order in which they can run, and the tensors between them."""

    inputs: tuple[Port, ...]
    outputs: tuple[Port, ...]
    nodes: tuple[Node, ...]
    tensors: Mapping[str, Tensor]
    #: What a package is called, unless the user says otherwise.
    name: str = "model"
    pictures: Pictures | None = None
    settings: tuple[Setting, ...] = ()
    history: tuple[Step, ...] = ()
    #: Decisions that the user should hear of, shown in the summary and the report.
    notes: tuple[str, ...] = ()
    roles: SampleRoles | None = None
    assessment: Assessment | None = None
    #: The fraction bits that lowering keeps of an offset between two codes. Stored IR that lacks
    #: this field keeps none, and so gives the codes that it always gave.
    offset_bits: int = 0
    fixed_inputs: tuple[FixedInput, ...] = ()
    sound: Sound | None = None
    source_states: tuple[SourceState, ...] = ()
    #: A body's ports meet the tensors of the graph around it, and so take no scale or offset.
    is_body: bool = False
    #: Whether the source model rounds its activations, so that no result can follow it exactly.
    was_quantized: bool = False
    #: If a quantized file came with no samples: the seeds of the made-up ones that passes get. They
    #: say nothing of ranges, for which `Tensor.stated` stands in.
    made_up: tuple[int, ...] = ()

    def __getitem__(self, name: str) -> Tensor:
        return self.tensors[name]

    @cached_property
    def level(self) -> Level:
        if any(isinstance(node, IntNode) for node in self.nodes):
            return Level.INTEGER
        level = Level.FLOAT
        if all(tensor.statistics for tensor in self.tensors.values()):
            level |= Level.STATISTICS
        if all(tensor.quantizer for tensor in self.tensors.values()):
            level |= Level.ACTIVATIONS
        if not any(node.has_float_weights for node in self.nodes):
            level |= Level.WEIGHTS
        return level

    @cached_property
    def _producers(self) -> dict[str, Node]:
        return {name: node for node in self.nodes for name in node.outputs}

    @cached_property
    def _consumers(self) -> dict[str, list[Node]]:
        consumers = defaultdict(list)
        for node in self.nodes:
            for name in dict.fromkeys(node.inputs):
                consumers[name].append(node)
        return dict(consumers)

    def producer(self, tensor: str) -> Node | None:
        """The node that writes a tensor; None for an input."""
        return self._producers.get(tensor)

    def consumers(self, tensor: str) -> list[Node]:
        """The nodes that read a tensor. The caller may read it too: see `is_output`."""
        return list(self._consumers.get(tensor, ()))

    def is_output(self, tensor: str) -> bool:
        return any(port.tensor == tensor for port in self.outputs)

    def sole_consumer(self, tensor: str) -> Node | None:
        """The node that reads a tensor, if it does so once and nothing else sees the tensor."""
        readers = self.consumers(tensor)
        alone = len(readers) == 1 and readers[0].inputs.count(tensor) == 1
        return readers[0] if alone and not self.is_output(tensor) else None

    def of_type(self, kind: type[N]) -> list[N]:
        return [node for node in self.nodes if isinstance(node, kind)]

    def macs(self, node: Node | None = None) -> int:
        """The multiply-accumulates of one node, or of them all."""
        return sum(map(self.macs, self.nodes)) if node is None else node.macs(self[node.output])

    @property
    def tensor_order(self) -> list[str]:
        """The names of the tensors, in the order in which they are written."""
        return [port.tensor for port in self.inputs] + list(self._producers)

    def ports_of(self, node: Node) -> tuple[tuple[Port, ...], tuple[Port, ...]]:
        """The inputs and the outputs of a graph that would hold this node alone."""
        names = (*dict.fromkeys(node.inputs), *node.outputs)
        ports = tuple(Port(name=name, shape=self[name].shape, tensor=name) for name in names)
        return ports[: -len(node.outputs)], ports[-len(node.outputs) :]

    def index_count(self, tensor: str) -> int | None:
        """If a tensor or its producer says that it holds indices: how many different ones."""
        node = self.producer(tensor)
        first = node is not None and node.output == tensor
        return self[tensor].indices or (node.index_count(self) if node and first else None)

    @cached_property
    def states(self) -> list[tuple[Port, Port]]:
        """Each input that is state, with the output that gives its next value."""
        return [(a, b) for a in self.inputs if a.state for b in self.outputs if b.name == a.state]

    @property
    def streams(self) -> bool:
        """Whether a run is one step of a sequence."""
        return bool(self.states or self.source_states)

    @cached_property
    def state_outputs(self) -> dict[Port, int]:
        """Each output that later runs read, and for how many runs it must be kept."""
        delays = {b: [a.delay for a in self.inputs if a.state == b.name] for b in self.outputs}
        return {port: max(own) for port, own in delays.items() if own}

    @property
    def plain_inputs(self) -> tuple[Port, ...]:
        """The inputs that the caller gives: all but the states."""
        return tuple(port for port in self.inputs if not port.state)

    @property
    def plain_outputs(self) -> tuple[Port, ...]:
        """The outputs that the caller reads: all but the states, unless there are no others."""
        return tuple(p for p in self.outputs if p not in self.state_outputs) or self.outputs

    @property
    def fixed_units(self) -> set[str]:
        """The tensors of the ports that can take no scale and no offset."""
        ports = self.inputs + self.outputs if self.is_body else sum(self.states, ())
        return {port.tensor for port in ports}

    @property
    def fixed_grids(self) -> set[str]:
        """The tensors that hold a quantized file's own codes."""
        return {port.tensor for port in self.inputs + self.outputs if port.codes}

    def grid_groups(self, joins: Callable[[Node, str], bool]) -> list[list[str]]:
        """The tensors, in groups that share one grid so that no value is rounded twice.

        An input of a node that `copies` is in its output's group if `joins(node, input)` says so.
        The two ends of a state are always in one group. Each group keeps the tensors' order.
        """
        links = [(a.tensor, b.tensor) for a, b in self.states]
        links += [(x, n.output) for n in self.nodes if n.copies for x in n.inputs if joins(n, x)]
        parent = {name: name for name in self.tensors}

        def root(name: str) -> str:
            while parent[name] != name:
                parent[name] = parent[parent[name]]
                name = parent[name]
            return name

        for first, second in links:
            parent[root(second)] = root(first)
        groups = defaultdict(list)
        for name in self.tensors:
            groups[root(name)].append(name)
        return list(groups.values())

    def names_of(self, tensor: str) -> tuple[str, ...]:
        """What users may call the layer that writes a tensor."""
        node = self.producer(tensor)
        ports = (port.name for port in self.inputs + self.outputs if port.tensor == tensor)
        return (tensor, *((node.name, *node.fused) if node else ()), *ports)

    def setting(self, tensor: str, option: str) -> str | None:
        """The user's value of `pass.option` for the layer that writes a tensor; the last wins."""
        for setting in reversed(self.settings):
            if setting.option == option and setting.matches(self.names_of(tensor)):
                return setting.value
        return None

    def feed(self, sample: Mapping[str, Array]) -> dict[str, Array]:
        """The input tensors' values for one sample, which is keyed by the model's input names.

        A state that the sample lacks is zero. An input with a file's own codes is rounded to them.
        """
        values = {
            port.tensor: np.zeros(self[port.tensor].shape, np.float32)
            if port.state and port.name not in sample
            else port.to_tensor(sample[port.name], self[port.tensor].shape)
            for port in self.inputs
        }
        coded = (port.tensor for port in self.inputs if port.codes)
        return values | {name: self[name].grid.round(values[name]) for name in coded}

    def update(self, nodes: Iterable[Node] = (), tensors: Iterable[Tensor] = ()) -> Graph:
        """Swap in nodes for those with the same outputs, and tensors for those of the same names.

        It takes time in proportion to the graph, so gather a pass's changes into few calls.
        """
        changed = {node.output: node for node in nodes}
        return replace(
            self,
            nodes=tuple(changed.get(node.output, node) for node in self.nodes),
            tensors={**self.tensors, **{tensor.name: tensor for tensor in tensors}},
        )

    def rewrite(self, kind: type[N], change: Callable[[N], Node]) -> Graph:
        """Pass every node of a kind through `change`, which keeps its output."""
        return self.update(nodes=map(change, self.of_type(kind)))

    def with_nodes(self, nodes: Iterable[Node], tensors: Iterable[Tensor] = ()) -> Graph:
        """Take a new list of nodes, and drop the nodes and tensors that no output needs."""
        known = {**self.tensors, **{tensor.name: tensor for tensor in tensors}}
        needed, kept = {port.tensor for port in self.outputs}, []
        for node in reversed(list(nodes)):
            if not needed.isdisjoint(node.outputs):
                needed.update(node.inputs)
                kept.append(node)
        kept.reverse()
        names = [port.tensor for port in self.inputs] + [n for node in kept for n in node.outputs]
        return replace(self, nodes=tuple(kept), tensors={name: known[name] for name in names})

    def with_note(self, note: str) -> Graph:
        return replace(self, notes=(*self.notes, note))
