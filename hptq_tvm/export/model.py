"""Walks the integer graph, and gives the ONNX model the source model's inputs and outputs."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .. import ir
from .epilogue import accumulator_step, activate, bias_codes
from .moves import OnnxValue, channels_first, exported, exported_places, select
from .rounding import rounded_half_up, unsigned_where_possible
from .states import read_states, write_states
from .writer import OnnxWriter

if TYPE_CHECKING:
    import onnx


def to_onnx(
    graph: ir.Graph, name: str = "model", types: Mapping[str, str] | None = None
) -> onnx.ModelProto:
    """Float operators between QuantizeLinear and DequantizeLinear, with power-of-two scales.

    `types` gives the numpy type of each input that is not float32.
    """
    from onnx import TensorProto, helper

    writer = OnnxWriter(graph := unsigned_where_possible(graph))
    kinds = {
        name: helper.np_dtype_to_tensor_dtype(np.dtype(x)) for name, x in (types or {}).items()
    }
    values, taps = {}, read_states(writer) if graph.source_states else {}
    for port in graph.inputs:
        writer.scope, real = port.name, taps.get(port, port.name)
        real = writer.op("Cast", real, to=TensorProto.FLOAT) if port.name in kinds else real
        values[port.tensor] = _input(writer, port, graph[port.tensor], real)
    values, states = export_nodes(writer, values), graph.source_states
    given, results = graph.inputs, graph.outputs
    if states:
        given, results = graph.plain_inputs, graph.plain_outputs
    for port in results:
        if port.name not in (*(p.name for p in graph.inputs), *(x.output for x in states)):
            _output(writer, port, graph[port.tensor], values[port.tensor])
    if states:
        write_states(writer, values)
    shapes = (
        {p.name: p.shape for p in given} | {state.input: state.shape for state in states},
        {p.name: p.shape for p in results} | {state.output: state.shape for state in states},
    )
    inputs, outputs = (
        [
            helper.make_tensor_value_info(n, kinds.get(n, TensorProto.FLOAT), x)
            for n, x in side.items()
        ]
        for side in shapes
    )
    opsets = [helper.make_opsetid("", writer.opset)]
    return helper.make_model(
        writer.to_proto(name, inputs, outputs),
        opset_imports=opsets,
        ir_version=helper.find_min_ir_version_for(opsets),
        producer_name="hptq",
    )


def export_nodes(writer: OnnxWriter, inputs: Mapping[str, str]) -> dict[str, str]:
    """The value of each tensor of the writer's graph, given those of its inputs."""
    values = dict(inputs)
    for node in writer.graph.nodes:
        writer.scope = node.name
        results = _node(writer, node, [values[n] for n in node.inputs])
        values.update(zip(node.outputs, results, strict=True))
    return values


def _node(writer: OnnxWriter, node: ir.Node, values: Sequence[str]) -> list[str]:
    if not isinstance(node, ir.IntNode):
        raise TypeError(f"{node.op} is not an integer operator")
    result, output = node.export(writer, *values), writer.graph[node.output]
    if isinstance(node, ir.KnownValue):  # Its codes are dequantized already.
        return [result]
    if isinstance(node, ir.IntLayer):
        x, unit = result
        if unit is not None:  # A unit of None says that the value is real, and holds the bias.
            step = accumulator_step(node, output)
            x = writer.plus(writer.times(x, step / unit), bias_codes(node) * step)
        result = activate(writer, x, node, output)
    pairs = zip(ir.as_list(result), node.outputs, strict=True)
    return [rounded_half_up(writer, value, node, writer.graph[name]) for value, name in pairs]


def _input(writer: OnnxWriter, port: ir.Port, tensor: ir.Tensor, real: str) -> str:
    index = np.arange(math.prod(port.shape)).reshape(port.shape)
    index = (index.transpose(port.axes) if port.axes else index).reshape(tensor.shape)
    value = select(writer, OnnxValue(real, port.shape), channels_first(index))
    if port.offset is not None:
        value = writer.plus(value, -port.offset)
    if port.scale is not None and np.any(port.scale != 1):
        value = writer.op("Div", value, writer.by_channel(port.scale))
    return writer.rounded(value, tensor.grid, away_from_zero=not tensor.grid.signed)


def _output(writer: OnnxWriter, port: ir.Port, tensor: ir.Tensor, value: str) -> None:
    writer.scope = port.name
    if port.scale is not None:
        value = writer.times(value, port.scale)
    if port.offset is not None:
        value = writer.plus(value, port.offset)
    index = exported_places(tensor).reshape(port.stored_shape)
    index = index.transpose(np.argsort(port.axes)) if port.axes else index
    writer.op("Identity", select(writer, exported(value, tensor), index), output=port.name)
