"""Which channels may be rescaled or shifted, and which must move together.

A channel's real value is `scale * stored + offset`. A linear layer absorbs any scale and offset
in its weights and bias. Another operator hands a scale or an offset on if it claims to commute with
it, and otherwise needs them to be 1 and 0. Here the channels of all tensors are numbered in one
sequence.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Array, Graph

from .copies import Links, components, copied_channels, is_copy, over_components
from .feedback import running_sums


@dataclass(frozen=True)
class ChannelClasses:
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


class ScaleGroups:
    """The channels that must share a scale or an offset. A quantized tensor keeps its own."""

    def __init__(self, graph: Graph, free_outputs: Collection[str] = ()) -> None:
        self.graph = graph
        ends = np.cumsum([tensor.channels for tensor in graph.tensors.values()])
        self.count = int(ends[-1])
        self._numbers = dict(
            zip(graph.tensors, np.split(np.arange(self.count), ends[:-1]), strict=True)
        )
        self._scale_links: list[Links] = []
        self._offset_links: list[Links] = []
        self._unit_scale, self._zero_offset, self._tabled = np.zeros((3, self.count), bool)

        self._fix(port.tensor for port in graph.outputs if port.tensor not in free_outputs)
        self._fix(name for name, tensor in graph.tensors.items() if tensor.quantizer)
        self._fix(filter(graph.index_count, graph.tensors))
        self._fix(graph.fixed_units)
        self._fix(name for node in running_sums(graph) for name in node.inputs)
        for node in graph.nodes:
            self._constrain(node)
        self.scales = self._classes(self._scale_links + self._offset_links, self._unit_scale)
        self.offsets = self._classes(self._offset_links, self._zero_offset)
        #: The sets of tensors that get one quantizer, so that copies between them are exact.
        self.grid_groups = graph.grid_groups(self._shares_grid)

    def of(self, *tensors: str) -> Array:
        """The numbers of the tensors' channels."""
        return np.concatenate([self._numbers[name] for name in tensors])

    def by_tensor(self, values: Array) -> dict[str, Array]:
        return {name: values[numbers] for name, numbers in self._numbers.items()}

    def _classes(self, links: list[Links], fixed: Array) -> ChannelClasses:
        root = components(self.count, links)
        marks = (over_components(np.logical_or, root, mark) for mark in (fixed, self._tabled))
        return ChannelClasses(root, *marks)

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
        if node.copies:
            for source, read, written in copied_channels(self.graph, node):
                self._offset_links.append((self.of(source)[read], self.of(node.output)[written]))
        elif isinstance(node, ir.Linear):
            self._constrain_activation(node, node.inputs[1:])
        elif isinstance(node, ir.GainLayer):
            self._fix(() if node.proportional else node.inputs)
            self._zero_offset[self.of(*node.inputs)] = True
            for name in node.inputs[1:] if node.proportional else ():
                self._share_scale(node.input, name)
            self._constrain_activation(node, ())
        elif isinstance(node, ir.Layer) and (numbers := node.scaled_inputs(self.graph)):
            self._fix(name for number, name in enumerate(node.inputs) if number not in numbers)
            if node.activation.is_curved or node.offset_gains(self.graph) is None:
                self._zero_offset[self.of(*node.inputs)] = True
            self._constrain_activation(node, [node.inputs[number] for number in numbers])
        elif not isinstance(node, ir.KnownValue):  # It claims nothing, so nothing may change.
            self._fix([*node.inputs, *node.outputs])

    def _constrain_activation(self, layer: ir.Layer, scaled: Iterable[str]) -> None:
        """The scales of these inputs reach the activation, which only a function keeps back."""
        if layer.activation.function is None:
            for name in scaled:
                self._share_scale(name, layer.output)
            return
        for name in scaled:
            self._unit_scale[self.of(name)] = True
        self._tabled[self.of(layer.output)] = True
        if layer.activation.table_count > 1:
            self._fix([layer.output])
