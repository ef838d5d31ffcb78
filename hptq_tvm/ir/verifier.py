"""The verifier: what every pass may assume, and must leave true."""

import math
from collections.abc import Iterator

import numpy as np

from ..errors import HptqError
from .activation import Activation
from .epilogue import INT32_MAX, MAX_SHIFT
from .graph import Graph, Level
from .integer import IntLayer, IntNode, accumulator_bound
from .interfaces import Layer
from .node import Node, as_list
from .tensor import Codes, Port, Tensor

_TYPES = ("int8", "uint8", "int16")


class InvalidIr(HptqError):
    """A graph breaks a rule of the dialect."""


def verify(graph: Graph) -> None:
    """Raise `InvalidIr` at the first broken rule."""
    for problem in _graph_problems(graph):
        raise InvalidIr(problem)


def _graph_problems(graph: Graph) -> Iterator[str]:
    integer = graph.level == Level.INTEGER
    for name, tensor in graph.tensors.items():
        yield from (f"tensor {name!r}: {p}" for p in _tensor_problems(name, tensor, integer))
    for port in graph.inputs + graph.outputs:
        yield from (f"{port.name!r} {problem}" for problem in _port_problems(graph, port))
    written = {port.tensor for port in graph.inputs}
    for node in graph.nodes:
        where = f"{node.op} {node.name!r}"
        if isinstance(node, IntNode) != integer:
            yield f"{where} is a float operator in an integer graph"
        if unknown := [name for name in node.inputs if name not in written]:
            yield f"{where} reads {unknown[0]!r} before anything writes it"
        for name in node.outputs:
            if name in written or name not in graph.tensors:
                yield f"{where} writes {name!r}, which is undeclared or already written"
            written.add(name)
        yield from (f"{where}: {problem}" for problem in _node_problems(graph, node))
    if unwritten := [name for name in graph.tensors if name not in written]:
        yield f"nothing writes tensor {unwritten[0]!r}"


def _tensor_problems(name: str, tensor: Tensor, integer: bool) -> Iterator[str]:
    if tensor.name != name:
        yield f"it calls itself {tensor.name!r}"
    if len(tensor.shape) != 3 or min(tensor.shape) < 1:
        yield f"its shape {tensor.shape} is not three positive lengths"
    if tensor.quantizer is None:
        if integer:
            yield "it has no quantizer"
    elif tensor.quantizer.dtype not in _TYPES:
        yield f"its type {tensor.quantizer.dtype} is none of {', '.join(_TYPES)}"
    if tensor.statistics:
        names = ("minimum", "maximum", "mean", "variance")
        yield from tensor.channel_problems(tensor.statistics, names)


def _port_problems(graph: Graph, port: Port) -> Iterator[str]:
    if port.tensor not in graph.tensors or graph[port.tensor].size != math.prod(port.shape):
        yield "has no tensor of its size"
    if port.axes and sorted(port.axes) != list(range(len(port.shape))):
        yield f"has the axes {port.axes}, which are no order of its own"
    if graph.is_body and not (port.scale is port.offset is port.axes is None):
        yield "belongs to a body, and so can have no scale, offset or order of axes"
    if port.codes and not _has_codes(graph[port.tensor], port, port.codes):
        yield f"must keep the {port.codes.dtype} codes of its file, with their scale and zero point"
    if port.state is None:
        return
    if port.delay < 1 or (graph.is_body and port.delay > 1):
        yield f"cannot have the delay {port.delay}"
    end = next((end for start, end in graph.states if start is port), None)
    if end is None or (end.shape, end.axes) != (port.shape, port.axes):
        yield f"is state, but no output {port.state!r} has its shape and its order of axes"
    elif graph.level == Level.INTEGER:
        same_units = np.all(port.scale == end.scale) and np.all(port.offset == end.offset)
        if not same_units or graph[port.tensor].grid != graph[end.tensor].grid:
            yield f"is state, but its codes differ in meaning from those of {end.name!r}"


def _has_codes(tensor: Tensor, port: Port, codes: Codes) -> bool:
    if tensor.quantizer is None or tensor.quantizer.dtype != codes.dtype:
        return False
    step = tensor.grid.step * (1 if port.scale is None else port.scale)
    zero_point = 0 if port.offset is None else -port.offset / step
    return np.allclose(step, codes.scale, atol=0) and np.allclose(zero_point, codes.zero_point)


def _node_problems(graph: Graph, node: Node) -> Iterator[str]:
    inputs, output = [graph[name] for name in node.inputs], graph[node.output]
    if len(inputs) != node.arity:
        yield f"it cannot take {len(inputs)} inputs"
    found = [graph[name].shape for name in node.outputs]
    try:
        shapes = as_list(node.output_shape(*(x.shape for x in inputs)) or output.shape)
    except ValueError as error:
        yield f"its inputs' shapes do not fit it ({error})"
    if list(map(tuple, shapes)) != found:
        given, had = (", ".join(map(str, side)) for side in (shapes, found))
        yield f"its inputs give the shape {given}, but its output has {had}"
    if node.more_outputs and isinstance(node, Layer | IntLayer):
        yield "a layer has only one output"
    yield from node.problems(graph)
    for name, value in vars(node).items():
        if isinstance(value, Graph):
            yield from (f"in its {name}, {problem}" for problem in _graph_problems(value))
    if isinstance(node, Layer):
        yield from _activation_problems(node.activation, output)
    if isinstance(node, IntLayer):
        epilogue = node.epilogue
        yield from output.channel_problems(epilogue)
        greatest = accumulator_bound(node, inputs) + np.abs(epilogue.bias, dtype=float)
        if not np.all(greatest <= INT32_MAX):
            yield "its accumulator can pass 32 bits"
        if max(np.abs(shift).max() for shift in (epilogue.shift, *node.operand_shifts)) > MAX_SHIFT:
            yield f"a shift is beyond {MAX_SHIFT}"
        yield from epilogue.problems(output.grid)


def _activation_problems(activation: Activation, output: Tensor) -> Iterator[str]:
    yield from output.channel_problems(activation)
    if activation.function is None:
        if activation.scale is not None:
            yield "its activation has a scale without a function, which would need a multiplier"
        return
    if activation.slope is not None:
        yield "its activation has both a function and a slope"
    try:
        activation.function.steps()
    except ValueError as error:
        yield str(error)
