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
from .writer import OnnxWriter

if TYPE_CHECKING:
    import onnx


def to_onnx(
    graph: ir.Graph, name: str = "model", types: Mapping[str, str] | None = None
) -> onnx.ModelProto:
    """Float operators between QuantizeLinear and DequantizeLinear, with power-of-two scales.

    `types` gives the numpy type of each input that is not float32.
    """
    from onnx import TensorProto, helper, numpy_helper

    writer = OnnxWriter(graph := unsigned_where_possible(graph))
    kinds = {
        name: helper.np_dtype_to_tensor_dtype(np.dtype(x)) for name, x in (types or {}).items()
    }
    values = {}
    for port in graph.inputs:
        writer.scope = port.name
        real = (
            writer.op("Cast", port.name, to=TensorProto.FLOAT) if port.name in kinds else port.name
        )
        values[port.tensor] = _input(writer, port, graph[port.tensor], real)
    for node in graph.nodes:
        writer.scope = node.name
        results = _node(writer, node, [values[n] for n in node.inputs])
        values.update(zip(node.outputs, results, strict=True))
    for port in graph.outputs:
        if port.name not in (source.name for source in graph.inputs):
            _output(writer, port, graph[port.tensor], values[port.tensor])
    inputs, outputs = (
        [
            helper.make_tensor_value_info(p.name, kinds.get(p.name, TensorProto.FLOAT), p.shape)
            for p in ports
        ]
        for ports in (graph.inputs, graph.outputs)
    )
    opsets = [helper.make_opsetid("", writer.opset)]
    nodes = [helper.make_node(*given, **attributes) for given, attributes in writer.nodes]
    constants = [numpy_helper.from_array(array, key) for key, array in writer.constants.items()]
    return helper.make_model(
        helper.make_graph(nodes, name, inputs, outputs, constants),
        opset_imports=opsets,
        ir_version=helper.find_min_ir_version_for(opsets),
        producer_name="hptq",
    )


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
