"""Lets a kernel run a whole graph, with the target's kernels, in its own scratch memory."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import accumulate
from typing import Any

from ..ir import Array, Graph
from ..target import Target
from . import tir
from .kernel import Kernel, Operands
from .layers import CompiledLayer, Network, choose_kernels
from .memory import plan_memory, round_up


class InlinedGraph:
    """A body. Its state lies after its arena, and keeps its values between calls of `step`."""

    def __init__(self, graph: Graph, target: Target) -> None:
        self._network = network = choose_kernels(graph, target)
        self._offsets, size = _layout(network)
        self._offsets |= {name: size + tap[0].offset for name, tap in network.state.taps.items()}
        self._scratch = size + network.state.size
        self._constants: dict[str, Array] = {}
        for layer in network.layers:
            arrays = dict(layer.kernel.constants)
            for number, read in enumerate(layer.reads):
                if read.place.owner in network.constants:
                    arrays[f"codes{number}"] = network.codes(layer, read)
            self._constants |= {_key(layer, name): array for name, array in arrays.items()}

    def kernel(self, name: str, body: Callable[[Operands], None]) -> Kernel:
        """A kernel of one task, whose body may call `pointers` and `step`."""
        network = self._network
        code: dict[str, Any] = {k: getattr(network, k) for k in ("prelude", "routines", "needs")}
        return Kernel(name, body, self._constants, self._scratch, tasks=1, **code)

    def pointers(self, operands: Operands) -> dict[str, tir.Pointer]:
        """To each tensor that is no constant. Call it once, at the start of the kernel."""
        graph, places = self._network.graph, self._network.places
        owners = {
            name: (operands.scratch + self._offsets[name]).view(graph[name].grid.dtype, "tensor")
            for name in graph.tensors
            if name in self._offsets
        }
        return {
            name: owners[place.owner] + place.offset * 8 // graph[name].grid.bits
            for name, place in places.items()
            if place.owner in owners
        }

    def step(self, operands: Operands, pointers: Mapping[str, tir.Pointer]) -> None:
        """Compute the outputs from the inputs, and then move the state on."""
        graph, constants = self._network.graph, operands.constants
        for layer in self._network.layers:
            tir.comment(layer.kernel.name)
            given = [
                pointers.get(read.tensor.name) or constants[_key(layer, f"codes{number}")]
                for number, read in enumerate(layer.reads)
            ]
            given += [pointers[tensor.name] for tensor in layer.request.outputs]
            given += [constants[_key(layer, name)] for name in layer.kernel.constants]
            spare = (operands.scratch + self._offsets.get(layer, 0)).view("uint8", "spare")
            tir.call_body(layer.kernel, layer.request, [*given, spare])
        for start, end in graph.states:
            tir.copy(pointers[start.tensor], pointers[end.tensor], graph[end.tensor].size)


def _key(layer: CompiledLayer, name: str) -> str:
    return f"body{layer.number}_{name}"


def _layout(network: Network) -> tuple[dict[Any, int], int]:
    """Where each tensor that owns memory and each layer's scratch start, and the bytes in all."""
    # With speed as the aim and no limit, the plan runs each layer whole.
    target = replace(network.target, optimize="speed", ram=None)
    plan = plan_memory(replace(network, target=target))
    if target.kernels or not target.llvm:
        return {**plan.offsets, **plan.scratch}, plan.size
    # Plain `tvm.compile` takes it that no two buffers share a byte, even at different times.
    sizes: dict[Any, int] = {name: network.graph[name].nbytes for name in plan.offsets}
    sizes |= {layer: layer.kernel.scratch for layer in plan.scratch}
    *starts, end = accumulate((round_up(x, network.alignment) for x in sizes.values()), initial=0)
    return dict(zip(sizes, starts, strict=True)), end
