"""Walks the integer graph, and gives the ONNX model the source model's inputs and outputs."""

import math
from collections.abc import Sequence

import numpy as np
import onnx
from onnx import helper

from .. import ir
from .builder import Builder
from .layers import layer
from .moves import Source, rearrange, select


def to_onnx(graph: ir.Graph, name: str = "model") -> onnx.ModelProto:
    """Float operators between QuantizeLinear and DequantizeLinear, with power-of-two scales."""
    builder = Builder(port.name for port in (*graph.inputs, *graph.outputs))
    values = {port.tensor: _input(builder, port, graph[port.tensor]) for port in graph.inputs}
    for node in graph.nodes:
        builder.scope = node.name
        values[node.output] = _node(builder, graph, node, [values[n] for n in node.inputs])
    for port in graph.outputs:
        if port.name not in (source.name for source in graph.inputs):
            _output(builder, port, graph[port.tensor], values[port.tensor])
    inputs, outputs = (
        [helper.make_tensor_value_info(p.name, onnx.TensorProto.FLOAT, p.shape) for p in ports]
        for ports in (graph.inputs, graph.outputs)
    )
    opsets = [helper.make_opsetid("", builder.opset)]
    return helper.make_model(
        helper.make_graph(builder.nodes, name, inputs, outputs, builder.constants),
        opset_imports=opsets,
        ir_version=helper.find_min_ir_version_for(opsets),
        producer_name="hptq",
    )


def _node(builder: Builder, graph: ir.Graph, node: ir.Node, values: Sequence[str]) -> str:
    inputs, output = [graph[name] for name in node.inputs], graph[node.output]
    match node:
        case ir.IntConstant():
            codes = _channels_first(node.value.astype(output.grid.dtype))
            builder.require_opset(21 if output.grid.bits > 8 else 0)
            return builder.dequantized(codes, output.grid.step)
        case ir.IntLayer():
            result = layer(builder, node, values, inputs, output)
        case ir.IntMove():
            result = _move(builder, node, values, inputs, output)
        case ir.IntArgMax():
            index = builder.op("ArgMax", values[0], axis=1, select_last_index=int(node.last))
            index = builder.op("Cast", index, to=onnx.TensorProto.FLOAT)
            result = builder.times(index, output.grid.step)
        case _:
            raise TypeError(f"{node.op} is not an integer operator")
    return builder.rounded(result, output.grid)


def _channels_first(values: ir.Array) -> ir.Array:
    return values.transpose(2, 0, 1)[None]


def _source(value: str, tensor: ir.Tensor) -> Source:
    rows, columns, channels = tensor.shape
    return Source(value, (1, channels, rows, columns))


def _exported_places(tensor: ir.Tensor) -> ir.Array:
    """For each element of a tensor, its flat index once the channels come first."""
    rows, columns, channels = tensor.shape
    return np.arange(tensor.size).reshape(channels, rows, columns).transpose(1, 2, 0)


def _input(builder: Builder, port: ir.Port, tensor: ir.Tensor) -> str:
    builder.scope = port.name
    index = np.arange(math.prod(port.shape)).reshape(port.shape)
    index = (index.transpose(port.axes) if port.axes else index).reshape(tensor.shape)
    value = select(builder, Source(port.name, port.shape), _channels_first(index))
    if port.offset is not None:
        value = builder.plus(value, -port.offset)
    if port.scale is not None:
        value = builder.times(value, 1 / port.scale)
    return builder.rounded(value, tensor.grid)


def _output(builder: Builder, port: ir.Port, tensor: ir.Tensor, value: str) -> None:
    builder.scope = port.name
    if port.scale is not None:
        value = builder.times(value, port.scale)
    if port.offset is not None:
        value = builder.plus(value, port.offset)
    index = _exported_places(tensor).reshape(port.stored_shape)
    index = index.transpose(np.argsort(port.axes)) if port.axes else index
    builder.op("Identity", select(builder, _source(value, tensor), index), output=port.name)


def _move(
    builder: Builder,
    node: ir.IntMove,
    values: Sequence[str],
    inputs: Sequence[ir.Tensor],
    output: ir.Tensor,
) -> str:
    sources = [
        _source(builder.times(value, output.grid.step / tensor.grid.step / 2.0**shift), tensor)
        for value, tensor, shift in zip(values, inputs, node.shifts, strict=True)
    ]
    # Whatever no piece writes comes from one more source: the fill, by channel.
    which = np.full(output.shape, len(inputs))
    index = np.broadcast_to(np.arange(output.channels), output.shape).copy()
    places = [_exported_places(tensor).ravel() for tensor in inputs]
    for piece in node.pieces:
        read, written = piece.indices()
        which.ravel()[written] = piece.source
        index.ravel()[written] = places[piece.source][read]
    if np.any(which == len(inputs)):
        fill = np.zeros(output.channels) if node.fill is None else output.grid.decode(node.fill)
        shape = (1, output.channels, 1, 1)
        sources.append(Source(builder.constant(fill.reshape(shape)), shape))
    return rearrange(builder, sources, _channels_first(which), _channels_first(index))
