"""Runs a float or a quantized graph, or one of its nodes, on the Relax VM."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from .. import ir
from ..errors import HptqError
from ..ir import Array, Graph, Shape
from .elementwise import emit_activation, emit_copy, emit_rounding
from .program import Buffer, FloatProgram, aligned

Grids = Sequence[ir.Quantizer | None]


class Executor:
    """A graph that is ready to run, one sample at a time and from one thread.

    With `quantized`, layers use their quantized weights and corrected biases, and tensors are
    rounded half up to their grids, wherever the graph has those.
    """

    def __init__(self, graph: Graph, quantized: bool = False) -> None:
        self.graph, self.quantized = graph, quantized

    def trace(self, feed: Mapping[str, Array]) -> dict[str, Array]:
        """Every tensor's value, given the input tensors' (see `Graph.feed`)."""
        return self._compute(self._tracer, feed, list(self.graph.tensors))

    def trace_steps(self, steps: Iterable[Mapping[str, Array]]) -> Iterator[dict[str, Array]]:
        """`trace` for each sample of a sequence, in which the graph meets its own state."""
        return ir.closed_loop(self.graph, map(self.graph.feed, steps), self.trace)

    def run(self, sample: Mapping[str, Array]) -> dict[str, Array]:
        """The outputs for one sample, both under the model's names and in its shapes."""
        values = self._compute(self._runner, self.graph.feed(sample), self._outputs)
        return {port.name: port.from_tensor(values[port.tensor]) for port in self.graph.outputs}

    def in_place(self) -> tuple[dict[str, Array], Callable[[], None]]:
        """An array for each port's tensor, and a function that computes the outputs' from the
        inputs'. It suits a small graph that runs very often."""
        names = [*(port.tensor for port in self.graph.inputs), *self._outputs]
        arrays = [_empty(self.graph[name].shape) for name in names]
        return dict(zip(names, arrays, strict=True)), self._assemble(self._outputs, *arrays)

    @cached_property
    def _outputs(self) -> list[str]:
        return list(dict.fromkeys(port.tensor for port in self.graph.outputs))

    @cached_property
    def _tracer(self) -> Callable[..., None]:
        return self._assemble(list(self.graph.tensors))

    @cached_property
    def _runner(self) -> Callable[..., None]:
        return self._assemble(self._outputs)

    def _assemble(self, kept: Sequence[str], *bound: Array) -> Callable[..., None]:
        graph = self.graph
        program = FloatProgram([graph[x].shape for x in (*(p.tensor for p in graph.inputs), *kept)])
        for node, inputs, outputs in schedule(program, graph, kept):
            grids = [graph[name].quantizer for name in outputs] if self.quantized else None
            emit_node(program, node, inputs, list(outputs.values()), grids)
        return program.assemble(*bound)

    def _compute(
        self, function: Callable[..., None], feed: Mapping[str, Array], kept: Sequence[str]
    ) -> dict[str, Array]:
        results = {name: _empty(self.graph[name].shape) for name in kept}
        function(*fed_inputs(self.graph, feed), *results.values())
        return results


def run_float(graph: Graph, sample: Mapping[str, Array]) -> dict[str, Array]:
    """A graph's float outputs for one sample. For many samples, keep an `Executor`."""
    return Executor(graph).run(sample)


def run_node(
    graph: Graph,
    node: ir.Node,
    inputs: Sequence[Array],
    quantized: bool = False,
    activation: bool = True,
    output: str | None = None,
) -> Array:
    """What a node writes, given the values of its inputs; `quantized` is as for `Executor`.

    Without `activation`, the result is the activation's argument, and is not rounded. `output`
    names the result if it is not the first. The node need not be the graph's own. The last few
    nodes stay ready to run, with their weights packed.
    """
    shapes = tuple(graph[name].shape for name in (*node.inputs, *node.outputs))
    grids = tuple(graph[name].quantizer if activation else None for name in node.outputs)
    function = _node_function(node, shapes, grids if quantized else None, activation)
    results = {name: _empty(graph[name].shape) for name in node.outputs}
    checked = (_checked(x, graph[name]) for x, name in zip(inputs, node.inputs, strict=True))
    function(*checked, *results.values())
    return results[output or node.output]


@lru_cache(maxsize=8)
def _node_function(
    node: ir.Node, shapes: tuple[Shape, ...], grids: Grids | None, activation: bool
) -> Callable[..., None]:
    program, count = FloatProgram(shapes), len(node.inputs)
    if isinstance(node, ir.Layer) and not activation:
        node = replace(node, activation=ir.IDENTITY)
    emit_node(program, node, program.parameters[:count], program.parameters[count:], grids)
    return program.assemble()


def emit_node(
    program: FloatProgram,
    node: ir.Node | None,
    inputs: Sequence[Buffer],
    outputs: Sequence[Buffer],
    grids: Grids | None,
) -> None:
    """Compute a node, or with None copy an input. Given its outputs' `grids`, it runs quantized."""
    node = node.quantized() if node and grids is not None else node
    emit_activation(program, emit_operator(program, node, inputs, outputs), outputs[0])
    for grid, y in zip(grids or (), outputs, strict=False):
        if grid is not None:
            emit_rounding(program, grid, y)


def emit_operator(
    program: FloatProgram, node: ir.Node | None, inputs: Sequence[Buffer], outputs: Sequence[Buffer]
) -> ir.Activation:
    """Compute a node up to its activation, and return the activation that is left to apply."""
    if isinstance(node, ir.IntNode):
        raise HptqError(
            f"Node {node.name!r} is {node.op}, which is no float operator."
            " Run an integer graph with `hptq_tvm.reference`."
        )
    if node is None:
        emit_copy(program, inputs[0], outputs[0])
    elif not node.fast_kernel(program, *inputs, *outputs) and isinstance(node, ir.Layer):
        return node.activation
    return ir.IDENTITY


def schedule(
    program: FloatProgram, graph: Graph, kept: Sequence[str] = ()
) -> Iterator[tuple[ir.Node | None, list[Buffer], dict[str, Buffer]]]:
    """Each node with the buffers of its inputs and outputs. A model's input has None as its node.

    The program's parameters are the graph's inputs, then the `kept` tensors. Any other tensor gives
    up its array after its last reader.
    """
    buffers = dict(zip(kept, program.parameters[len(graph.inputs) :], strict=True))
    last_reader = {name: node for node in graph.nodes for name in node.inputs}
    free: dict[int, list[Array]] = defaultdict(list)

    def place(name: str) -> Buffer:
        if name not in buffers:
            size, shape = graph[name].size, graph[name].shape
            buffers[name] = Buffer(free[size].pop() if free[size] else aligned(size), shape)
        return buffers[name]

    for port, given in zip(graph.inputs, program.parameters, strict=False):
        yield None, [given], {port.tensor: place(port.tensor)}
    for node in graph.nodes:
        yield node, [buffers[name] for name in node.inputs], {n: place(n) for n in node.outputs}
        for name in dict.fromkeys(node.inputs):
            if last_reader[name] is node and isinstance(memory := buffers[name].memory, np.ndarray):
                free[memory.size].append(memory)


def fed_inputs(graph: Graph, feed: Mapping[str, Array]) -> list[Array]:
    return [_checked(feed[port.tensor], graph[port.tensor]) for port in graph.inputs]


def _checked(value: Array, tensor: ir.Tensor) -> Array:
    """The kernels trust their sizes, so a wrong array must not reach them."""
    if value.shape != tensor.shape:
        raise HptqError(
            f"Tensor {tensor.name!r} has the shape {tensor.shape}, but was given {value.shape}."
        )
    return np.ascontiguousarray(value, np.float32)


def _empty(shape: Shape) -> Array:
    return aligned(shape[0] * shape[1] * shape[2]).reshape(shape)
