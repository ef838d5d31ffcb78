"""The passes for a file that was quantized already: `absorb-codes` and `keep-grids`."""

from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.ir import Graph, Port, Quantizer, Tensor, Units
from hptq_tvm.pipeline import Pass

from .copies import is_copy
from .exact_inputs import absorbed
from .lattices import weight_steps


@dataclass(frozen=True)
class AbsorbCodes(Pass):
    """Let the first and the last layers take and give a quantized file's own codes.

    The import converts each such input and output in a layer of its own. Its scale and its zero
    point move into the weights beside it, where those can take them, and the layer goes.
    """

    name = "absorb-codes"
    enters_bodies = False
    only_in_turn = True

    def apply(self, graph: Graph) -> Graph:
        for port in (*graph.inputs, *graph.outputs):
            is_input = port in graph.inputs
            node = graph.sole_consumer(port.tensor) if is_input else graph.producer(port.tensor)
            if port.codes and isinstance(node, ir.Layer) and node.name == port.tensor:
                graph = (_into_readers if is_input else _into_writers)(graph, port, node) or graph
        return graph


def _with_port(graph: Graph, port: Port) -> Graph:
    """In the place of the one that has its name."""
    inputs, outputs = (
        tuple(port if own.name == port.name else own for own in side)
        for side in (graph.inputs, graph.outputs)
    )
    return replace(graph, inputs=inputs, outputs=outputs)


def _in_units_of(graph: Graph, port: Port, node: ir.Node, real: str) -> Graph | None:
    """The graph without the converting node, in which the tensor `real` has the port's units."""
    ones = np.ones(graph[real].channels)
    units = Units(
        ones if port.scale is None else port.scale * ones,
        0 * ones if port.offset is None else port.offset * ones,
    )
    plain = _with_port(graph, replace(port, tensor=real, scale=None, offset=None, codes=None))
    result = absorbed(
        plain.with_nodes(x for x in graph.nodes if x is not node),
        real,
        units,
        graph[port.tensor].grid,
    )
    return result and _with_port(result, replace(port, tensor=real))


def _into_readers(graph: Graph, port: Port, node: ir.Layer) -> Graph | None:
    if graph.is_output(node.output) or not (result := _in_units_of(graph, port, node, node.output)):
        return None
    tensor = replace(result[node.output], quantizer=graph[port.tensor].grid, exact=True)
    return result.update(tensors=[tensor])


def _into_writers(graph: Graph, port: Port, node: ir.Layer) -> Graph | None:
    """The tensor before must serve nothing else, which its coarse codes would harm."""
    if graph.sole_consumer(node.input) is not node or graph[node.input].quantizer:
        return None
    if graph.producer(node.input) is None or graph.index_count(node.input):
        return None
    copies = _copied_to(graph, node.input)
    result = _in_units_of(graph, port, node, node.input) or _as_activation(
        graph, port, node, copies
    )
    grid = graph[port.tensor].grid
    return result and result.update(tensors=[replace(result[x], quantizer=grid) for x in copies])


def _copied_to(graph: Graph, name: str) -> list[str]:
    """The tensor, and those that are there only to be copied into it whole."""
    node = graph.producer(name)
    if not isinstance(node, ir.Rearrangement) or not is_copy(node):
        return [name]
    sizes = [sum(x.size for x in node.pieces if x.source == n) for n in range(len(node.inputs))]
    parts = (x for x, size in zip(node.inputs, sizes, strict=True) if size >= graph[x].size)
    alone = [x for x in parts if graph.sole_consumer(x) is node and graph.producer(x)]
    return [name, *(own for x in alone if not graph[x].quantizer for own in _copied_to(graph, x))]


def _as_activation(graph: Graph, port: Port, node: ir.Layer, copies: list[str]) -> Graph | None:
    """Layers that take no new units, such as a softmax, can still apply the conversion."""
    layers = []
    for name in copies:
        writer, offset = graph.producer(name), node.activation.offset
        if isinstance(writer, ir.Rearrangement):
            if writer.has_gaps(graph[name]) or not set(copies).issuperset(writer.inputs):
                return None
            continue
        if not isinstance(writer, ir.Layer) or not writer.activation.only_clips:
            return None
        offset = None if offset is None else np.full(graph[name].channels, offset[0])
        line, clip = replace(node.activation, offset=offset), writer.activation
        low, high = (
            None if x is None else line(x).astype(np.float32) for x in (clip.low, clip.high)
        )
        layers.append(replace(writer, activation=replace(line, low=low, high=high)))
    graph = graph.update(nodes=layers, tensors=[replace(graph[x], stated=None) for x in copies])
    return _with_port(graph, replace(port, tensor=node.input)).with_nodes(graph.nodes)


@dataclass(frozen=True)
class KeepGrids(Pass):
    """Keep the grids of a file whose scales are powers of two already.

    From the inputs on, a layer keeps the file's grid as long as its weights can keep their codes.
    It then rounds as it did in training.
    """

    name = "keep-grids"
    enters_bodies = False
    only_in_turn = True

    def apply(self, graph: Graph) -> Graph:
        kept = {x.tensor: graph[x.tensor].grid for x in graph.inputs if x.codes}
        for node in graph.nodes if kept else ():
            tensor = graph[node.output]
            grid = tensor.quantizer or _stated_grid(tensor)
            grid = grid or (kept.get(node.input) if node.copies else None)
            if grid and node.inputs and kept.keys() >= set(node.inputs) and _keeps_codes(node):
                kept[node.output] = grid
        return graph.update(tensors=[replace(graph[x], quantizer=grid) for x, grid in kept.items()])


def _keeps_codes(node: ir.Node) -> bool:
    if not isinstance(node, ir.Conv):
        return not (node.has_float_weights or node.more_outputs)
    with np.errstate(divide="ignore", invalid="ignore"):
        octaves = np.log2(weight_steps(node.weight, powers_of_two=True))
    return bool(np.all(np.isfinite(octaves) | ~node.weight.any(axis=(1, 2, 3))))


def _stated_grid(tensor: Tensor) -> Quantizer | None:
    """The grid that holds just the values that the file can give the tensor, if there is one."""
    if tensor.stated is None or np.ptp(tensor.stated, axis=1).any():
        return None
    low, high, step = tensor.stated[:, 0]
    exponent = round(np.log2(step))
    grids = (
        Quantizer(exponent=exponent, bits=b, signed=s)
        for b, s in ((8, True), (8, False), (16, True))
    )
    return next((x for x in grids if (x.lowest * x.step, x.highest * x.step) == (low, high)), None)
