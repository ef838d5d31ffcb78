"""From a prepared ONNX model to a float graph: its inputs, its nodes, and its outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import onnx

from ..errors import HptqError
from ..ir import Graph, Port, verify
from ..names import Names
from .builder import GraphBuilder, Site, View
from .canonical import gathered, regroup
from .inputs import absorb_first_moves, storage_axes
from .limits import Unsupported
from .refusal import NodesRefused, obstacles
from .states import StateLayout
from .topology import consumers, imported_opsets
from .walker import Walker

Shapes = Mapping[str, tuple[int, ...]]


def import_graph(
    model: onnx.ModelProto,
    shapes: Shapes,
    source: str,
    batch: int = 1,
    states: Mapping[str, str] | None = None,
    keep_axes: bool = False,
) -> Graph:
    """The float graph of a model that `prepare` has cleaned. `source` names it in messages.

    `batch` is the fixed batch that the model has, if `shapes` cut that to 1. `states` maps each
    input that is state to the output that gives its next value. With `keep_axes`, each input is
    stored in the order of its own axes.
    """
    with np.errstate(all="ignore"):
        start = partial(_Importer, model, shapes, source, batch, states or {}, keep_axes)
        graph = (start(start().state_layout()) if states else start()).graph()
    graph = absorb_first_moves(gathered(regroup(graph)), keep_axes)
    verify(graph)
    return graph


class _Importer:
    def __init__(
        self,
        model: onnx.ModelProto,
        shapes: Shapes,
        source: str,
        batch: int,
        states: Mapping[str, str],
        keep_axes: bool,
        layout: StateLayout | None = None,
    ) -> None:
        self._keep_axes = keep_axes
        graph, self._source, self._states, self._layout = model.graph, source, states, layout
        outputs = [value.name for value in graph.output]
        names = Names(node.name for node in graph.node), Names([*consumers(graph), *outputs])
        self._builder = GraphBuilder(*names)
        self._walker = walker = Walker(self._builder, graph, outputs, imported_opsets(model), batch)
        plain = [value for value in graph.input if not (layout and value.name in states)]
        self._inputs = [self._input(value, shapes[value.name]) for value in plain]
        if layout:
            ports, views = layout.inputs(self._builder)
            self._inputs, walker.values = self._inputs + ports, walker.values | views
        self._before = [self._view(name) for name in states]
        walker.refused = obstacles(graph)
        walker.walk(graph.node)
        if walker.refused:
            raise NodesRefused(walker.refused)

    def _input(self, value: onnx.ValueInfoProto, shape: tuple[int, ...]) -> Port:
        axes = (
            None if self._keep_axes else storage_axes(self._walker.readers, value.name, len(shape))
        )
        try:
            port, self._walker.values[value.name] = self._builder.input(value.name, shape, axes)
        except Unsupported as error:
            advice = "Give it a smaller shape that is not empty."
            raise HptqError(f"{self._source}: input {value.name!r}: {error}. {advice}") from None
        if value.type.tensor_type.elem_type != onnx.TensorProto.FLOAT:
            self._walker.types[value.name] = value.type.tensor_type.elem_type
            self._builder.integers.add(port.tensor)
        return port

    def _view(self, name: str) -> View:
        self._builder.site, value = Site(name, name), self._walker.lookup(name)
        assert isinstance(value, View | np.ndarray)
        return value if isinstance(value, View) else View(self._builder.constant(value))

    def state_layout(self) -> StateLayout:
        after = list(map(self._view, self._states.values()))
        for (start, end), a, b in zip(self._states.items(), self._before, after, strict=True):
            if a.addresses.squeeze().shape != b.addresses.squeeze().shape:
                raise HptqError(
                    f"{self._source}: input {start!r} has the shape {list(a.shape)}, and output"
                    f" {end!r} has {list(b.shape)}, so one is not the other's next value. Check"
                    " --state and --input-shapes. A cache that grows needs a fixed length."
                )
        self._ports(self._plain_outputs())  # The moves of these may be all that reads a state.
        return StateLayout(self._builder, self._states, self._before, after)

    def _plain_outputs(self) -> list[str]:
        """A model whose every output is state has no other result to give."""
        outputs = list(self._walker.outputs)
        return [name for name in outputs if name not in self._states.values()] or outputs

    def _ports(self, names: Sequence[str]) -> list[Port]:
        ports: list[Port] = []
        for name in names:
            try:
                ports.append(self._builder.output(name, self._view(name), ports))
            except Unsupported as error:
                advice = "Leave it out with --outputs."
                raise HptqError(f"{self._source}: output {name!r}: {error}. {advice}") from None
        return ports

    def graph(self) -> Graph:
        ports = self._ports(self._plain_outputs())
        if self._layout is None:
            return self._builder.graph(self._inputs, ports)
        after = list(map(self._view, self._states.values()))
        for name, view in self._layout.outputs(after).items():
            ports.append(self._builder.output(name, view, ports))
        graph = self._builder.graph(self._inputs, ports)
        return replace(graph, source_states=self._layout.records)
