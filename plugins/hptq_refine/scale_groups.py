"""Which channels may be rescaled or shifted, and which must move together.

A channel's real value is `scale * stored + offset`. A convolution takes up any scale and offset
in its weights and bias. Other operators have no weight a channel, so they hand a scale on, or need
it to be 1. Here the channels of all tensors are numbered in one sequence.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array, Graph

from .components import Links, components, over_components
from .copies import copied_channels, families, is_copy

#: The caller applies an input's scales, so an input with more channels than this gets just one.
_MOST_INPUT_SCALES = 1024


@dataclass(frozen=True)
class Classes:
    """The channels that share a scale, or an offset. The arrays have one value a channel."""

    #: The first channel of the class.
    root: Array
    fixed: Array
    #: Whether the class comes out of a table, where each distinct value costs another table.
    tabled: Array

    @property
    def free(self) -> Array:
        return ~self.fixed & ~self.tabled

    def least(self, values: Array) -> Array:
        return over_components(np.minimum, self.root, values)

    def greatest(self, values: Array) -> Array:
        return over_components(np.maximum, self.root, values)


class Ties:
    """The freedom that a graph leaves. A tensor that already has a quantizer has none."""

    def __init__(self, graph: Graph, free_outputs: bool = False) -> None:
        self.graph = graph
        ends = np.cumsum([tensor.channels for tensor in graph.tensors.values()])
        self.count = int(ends[-1])
        self._numbers = dict(
            zip(graph.tensors, np.split(np.arange(self.count), ends[:-1]), strict=True)
        )
        self._scale_links: list[Links] = []
        self._offset_links: list[Links] = []
        self._unit_scale, self._zero_offset, self._tabled = np.zeros((3, self.count), bool)

        self._fix(port.tensor for port in graph.outputs if not free_outputs)
        self._fix(name for name, tensor in graph.tensors.items() if tensor.quantizer)
        for channels in (self.of(port.tensor) for port in graph.inputs):
            if len(channels) > _MOST_INPUT_SCALES:
                self._offset_links.append((channels[1:], channels[:-1]))
        for node in graph.nodes:
            self._constrain(node)
        self.scales = self._classes(self._scale_links + self._offset_links, self._unit_scale)
        self.offsets = self._classes(self._offset_links, self._zero_offset)
        #: The sets of tensors that get one quantizer, so that copies between them are exact.
        self.families = families(graph, self._shares_grid)

    def of(self, *tensors: str) -> Array:
        """The numbers of the tensors' channels."""
        return np.concatenate([self._numbers[name] for name in tensors])

    def by_tensor(self, values: Array) -> dict[str, Array]:
        return {name: values[numbers] for name, numbers in self._numbers.items()}

    def _classes(self, links: list[Links], fixed: Array) -> Classes:
        root = components(self.count, links)
        marks = (over_components(np.logical_or, root, mark) for mark in (fixed, self._tabled))
        return Classes(root, *marks)

    def _shares_grid(self, copy: ir.Node, tensor: str) -> bool:
        """A concat must not coarsen a part that has other readers and cannot be rescaled."""
        if len(set(copy.inputs)) == 1 or not self.scales.fixed[self.of(tensor)].any():
            return True
        producer = self.graph.producer(tensor)
        computed = producer is not None and not is_copy(producer)
        return computed and self.graph.sole_consumer(tensor) is copy

    def _fix(self, tensors: Iterable[str]) -> None:
        for name in tensors:
            self._unit_scale[self.of(name)] = self._zero_offset[self.of(name)] = True

    def _share_scale(self, first: str, second: str) -> None:
        a, b = np.broadcast_arrays(self.of(first), self.of(second))
        self._scale_links.append((a, b))

    def _constrain(self, node: ir.Node) -> None:
        if is_copy(node):
            for source, read, written in copied_channels(self.graph, node):
                self._offset_links.append((self.of(source)[read], self.of(node.output)[written]))
        elif isinstance(node, ir.Layer) and not isinstance(node, ir.Softmax):
            self._constrain_layer(node)
        elif not isinstance(node, ir.Constant):
            self._fix([*node.inputs, node.output])

    def _constrain_layer(self, layer: ir.Layer) -> None:
        activation, carried = layer.activation, list(layer.inputs)
        if isinstance(layer, ir.Conv | ir.Affine):
            del carried[0]
        elif (
            activation.function or activation.slope is not None or not self._hands_offset_on(layer)
        ):
            self._zero_offset[self.of(*carried)] = True
        if isinstance(layer, ir.Binary) and layer.kind == "mul":
            carried.sort(key=lambda name: -self.graph[name].size)
            self._fix([carried.pop()])

        if activation.function is None:
            for name in carried:
                self._share_scale(name, layer.output)
            return
        for name in carried:
            self._unit_scale[self.of(name)] = True
        self._tabled[self.of(layer.output)] = True
        if curve_count(activation) > 1:
            self._fix([layer.output])

    def _hands_offset_on(self, layer: ir.Layer) -> bool:
        if isinstance(layer, ir.Binary):
            return layer.kind in ("add", "sub")
        gain = offset_gain(self.graph, layer)
        return bool(np.allclose(gain, gain.flat[0], rtol=1e-6, atol=0))


def offset_gain(graph: Graph, layer: ir.Layer) -> Array:
    """What a pool, a resize or a map makes of a constant 1, at each output position."""
    if isinstance(layer, ir.Pool) and layer.weight is not None:
        ones = np.ones((*graph[layer.input].shape[:2], 1))
        return layer.window.patches(ones, 0).sum(axis=(2, 3, 4)) * layer.weight
    if isinstance(layer, ir.Resize):
        return np.outer(layer.rows.weights.sum(axis=1), layer.columns.weights.sum(axis=1))
    return np.ones(1)


def curve_count(activation: ir.Activation) -> int:
    """How many tables an activation with a function needs."""
    parts = (activation.scale, activation.offset, activation.low, activation.high)
    given = [part for part in parts if part is not None]
    return len(np.unique(np.stack(given, axis=1), axis=0)) if given else 1
