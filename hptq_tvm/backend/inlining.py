"""Lets a kernel run a whole graph, with the target's kernels, in its own scratch memory."""

from dataclasses import replace

from ..ir import Array, Graph
from ..target import Target
from . import tir
from .kernel import Operands
from .layers import CompiledLayer, choose_kernels
from .memory import plan_memory


class InlinedGraph:
    """A body. Its state lies after its arena, and keeps its values between calls of `step`."""

    def __init__(self, graph: Graph, target: Target) -> None:
        network = choose_kernels(graph, target)
        # With speed as the aim and no limit, the plan runs each layer whole.
        unlimited = replace(target, optimize="speed", ram=None)
        self._network, self._plan = network, plan_memory(replace(network, target=unlimited))
        self.scratch = self._plan.size + network.state.size
        self.prelude = network.prelude
        self.constants: dict[str, Array] = {}
        self._keys: dict[CompiledLayer, dict[str, str]] = {}
        for layer in network.layers:
            arrays = dict(layer.kernel.constants)
            for number, read in enumerate(layer.reads):
                if read.place.owner in network.constants:
                    arrays[f"codes{number}"] = network.codes(layer, read)
            self._keys[layer] = {key: f"body{layer.number}_{key}" for key in arrays}
            self.constants |= {self._keys[layer][key]: array for key, array in arrays.items()}

    def pointer(self, operands: Operands, tensor: str) -> tir.Pointer:
        network, place = self._network, self._network.places[tensor]
        if place.owner in network.state.taps:
            start = self._plan.size + network.state.taps[place.owner][0].offset
        else:
            start = self._plan.offsets[place.owner]
        address = operands.scratch + (start + place.offset)
        return address.view(network.graph[tensor].grid.dtype, "tensor")

    def step(self, operands: Operands) -> None:
        """Compute the outputs from the inputs, and then move the state on."""
        network = self._network
        for layer in network.layers:
            given = {key: operands.constants[own] for key, own in self._keys[layer].items()}
            tir.comment(layer.kernel.name)
            pointers = [
                given.get(f"codes{number}") or self.pointer(operands, read.tensor.name)
                for number, read in enumerate(layer.reads)
            ]
            pointers += [self.pointer(operands, tensor.name) for tensor in layer.request.outputs]
            pointers += [given[key] for key in layer.kernel.constants]
            scratch = (operands.scratch + self._plan.scratch.get(layer, 0)).view("uint8", "spare")
            tir.call_body(layer.kernel, layer.request, [*pointers, scratch])
        for start, end in network.graph.states:
            to, source = (self.pointer(operands, port.tensor) for port in (start, end))
            tir.copy(to, source, network.graph[end.tensor].size)
