"""Lowers a whole graph."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import ir
from ..errors import HptqError
from .accumulator import wiring
from .conv import lower_conv
from .elementwise import lower_binary, lower_map
from .softmax import lower_softmax
from .weighted import lower_pool, lower_resize


def lower(graph: ir.Graph) -> ir.Graph:
    """Turn a quantized graph into integer operators. Its tensors keep their names and grids."""
    if ir.Level.QUANTIZED not in graph.level:
        raise HptqError("Only a graph whose activations and weights are quantized can be lowered.")
    graph = graph.update(tensors=[_as_index(graph, node) for node in graph.of_type(ir.ArgMax)])
    return graph.update(nodes=[_lower_node(graph, node) for node in graph.nodes])


def _as_index(graph: ir.Graph, node: ir.ArgMax) -> ir.Tensor:
    """An index is exact, whatever grid a threshold search has found for it."""
    channels = graph[node.input].channels
    if channels > 2**15:
        raise HptqError(f"ArgMax {node.name!r} picks among {channels} values; the limit is 32768.")
    wide = channels > 2**8
    grid = ir.Quantizer(exponent=0, bits=16 if wide else 8, signed=wide)
    return replace(graph[node.output], quantizer=grid)


def _lower_node(graph: ir.Graph, node: ir.Node) -> ir.IntNode:
    match node:
        case ir.Conv():
            return lower_conv(graph, node)
        case ir.Map():
            return lower_map(graph, node)
        case ir.Binary():
            return lower_binary(graph, node)
        case ir.Pool():
            return lower_pool(graph, node)
        case ir.Resize():
            return lower_resize(graph, node)
        case ir.Softmax():
            return lower_softmax(graph, node)
        case ir.Move():
            return _lower_move(graph, node)
        case ir.ArgMax():
            return ir.IntArgMax(**wiring(node), last=node.last)
        case ir.Constant():
            return ir.IntConstant(**wiring(node), value=graph[node.output].grid.encode(node.value))
    raise TypeError(f"{node.op} has no integer form")


def _lower_move(graph: ir.Graph, move: ir.Move) -> ir.IntMove:
    output = graph[move.output]
    # Past these limits every code saturates, or rounds to zero, just as it does at them.
    shifts = (output.grid.exponent - graph[name].grid.exponent for name in move.inputs)
    fill = None
    if sum(piece.size for piece in move.pieces) < output.size:
        fill = output.grid.encode(np.zeros(output.channels) if move.fill is None else move.fill)
    limited = tuple(min(max(shift, -15), 17) for shift in shifts)
    return ir.IntMove(**wiring(move), pieces=move.pieces, shifts=limited, fill=fill)
