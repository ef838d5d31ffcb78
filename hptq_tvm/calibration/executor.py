"""Runs a float or a quantized graph, or one of its nodes, on the Relax VM."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from .. import ir
from ..errors import HptqError
from ..ir import Array, Graph, Shape
from .nodes import Value, emit_activation, emit_copy, emit_operator, emit_rounding
from .program import Program, aligned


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

    def run(self, sample: Mapping[str, Array]) -> dict[str, Array]:
        """The outputs for one sample, both under the model's names and in its shapes."""
        values = self._compute(self._runner, self.graph.feed(sample), self._outputs)
        return {port.name: port.from_tensor(values[port.tensor]) for port in self.graph.outputs}

    @property
    def _outputs(self) -> list[str]:
        return list(dict.fromkeys(port.tensor for port in self.graph.outputs))

    @cached_property
    def _tracer(self) -> Callable[..., None]:
        return self._assemble(list(self.graph.tensors))

    @cached_property
    def _runner(self) -> Callable[..., None]:
        return self._assemble(self._outputs)

    def _assemble(self, kept: Sequence[str]) -> Callable[..., None]:
        program = Program(len(self.graph.inputs) + len(kept))
        for name, node, inputs, y in schedule(program, self.graph, kept):
            grid = self.graph[name].quantizer if self.quantized else None
            if node is None:
                emit_copy(program, inputs[0], y)
            else:
                node = _with_quantized_weights(node) if self.quantized else node
                rest = emit_operator(program, node, inputs, y, activation_of(node))
                emit_activation(program, rest, y)
            if grid is not None:
                emit_rounding(program, grid, y)
        return program.assemble()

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
) -> Array:
    """What a node writes, given the values of its inputs; `quantized` is as for `Executor`.

    Without `activation`, the result is the activation's argument, and is not rounded. The node
    need not be the graph's own. The last few nodes stay ready to run, with their weights packed.
    """
    output, shapes = graph[node.output], tuple(graph[name].shape for name in node.inputs)
    grid = output.quantizer if quantized and activation else None
    function = _node_function(node, shapes, output.shape, grid, quantized, activation)
    result = _empty(output.shape)
    function(*(_checked(x, graph[n]) for x, n in zip(inputs, node.inputs, strict=True)), result)
    return result


@lru_cache(maxsize=8)
def _node_function(
    node: ir.Node,
    shapes: tuple[Shape, ...],
    shape: Shape,
    grid: ir.Quantizer | None,
    quantized: bool,
    activation: bool,
) -> Callable[..., None]:
    program = Program(len(shapes) + 1)
    *inputs, y = map(Value, program.operands, (*shapes, shape))
    node = _with_quantized_weights(node) if quantized else node
    wanted = activation_of(node) if activation else ir.IDENTITY
    emit_activation(program, emit_operator(program, node, inputs, y, wanted), y)
    if grid is not None:
        emit_rounding(program, grid, y)
    return program.assemble()


def schedule(
    program: Program, graph: Graph, kept: Sequence[str] = ()
) -> Iterator[tuple[str, ir.Node | None, list[Value], Value]]:
    """Each tensor's name, producer, operands and place; an input's operand is the fed array.

    The program's operands are the graph's inputs, then the `kept` tensors. Any other tensor gives
    up its array after its last reader.
    """
    fed = len(graph.inputs)
    operands = dict(zip(kept, program.operands[fed:], strict=True))
    last_reader = {name: node for node in graph.nodes for name in node.inputs}
    values: dict[str, Value] = {}
    free: dict[int, list[Array]] = defaultdict(list)

    def place(name: str) -> Value:
        size, shape = graph[name].size, graph[name].shape
        memory = operands.get(name) or (free[size].pop() if free[size] else aligned(size))
        return values.setdefault(name, Value(memory, shape))

    for port, operand in zip(graph.inputs, program.operands[:fed], strict=True):
        yield port.tensor, None, [Value(operand, graph[port.tensor].shape)], place(port.tensor)
    for node in graph.nodes:
        yield node.output, node, [values[name] for name in node.inputs], place(node.output)
        for name in dict.fromkeys(node.inputs):
            if last_reader[name] is node and isinstance(memory := values[name].memory, np.ndarray):
                free[memory.size].append(memory)


def activation_of(node: ir.Node) -> ir.Activation:
    return node.activation if isinstance(node, ir.Layer) else ir.IDENTITY


def fed_inputs(graph: Graph, feed: Mapping[str, Array]) -> list[Array]:
    return [_checked(feed[port.tensor], graph[port.tensor]) for port in graph.inputs]


def _with_quantized_weights(node: ir.Node) -> ir.Node:
    if isinstance(node, ir.Conv):
        return replace(node, weight=node.quantized_weight, bias=node.corrected_bias)
    return node


def _checked(value: Array, tensor: ir.Tensor) -> Array:
    """The kernels trust their sizes, so a wrong array must not reach them."""
    if value.shape != tensor.shape:
        raise HptqError(
            f"Tensor {tensor.name!r} has the shape {tensor.shape}, but was given {value.shape}."
        )
    return np.ascontiguousarray(value, np.float32)


def _empty(shape: Shape) -> Array:
    return aligned(shape[0] * shape[1] * shape[2]).reshape(shape)
