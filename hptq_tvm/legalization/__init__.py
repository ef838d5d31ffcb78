"""Importing this lets plain `tvm.compile` build a module in the `hptq` dialect, at any level.

A float module computes with quantized weights and rounds its tensors wherever it has quantizers.
An integer module equals `hptq_tvm.reference` bit for bit. The loops are unscheduled tensor
expressions, for any TVM target and pipeline: `hptq compile` is what makes fast code.
"""

from __future__ import annotations

from tvm import relax
from tvm.ir import register_op_attr

from .. import ir
from .float import float_node
from .integer import integer_node
from .ports import read_input, write_output
from .stages import Stages

__all__: list[str] = []


def _legalize(builder: relax.BlockBuilder, call: relax.Call) -> relax.Expr:
    stages, (record, tensor) = Stages(builder), ir.read_call(call)
    if tensor is None:
        return write_output(stages, record, call.args[0], int(call.attrs["exponent"]))
    if isinstance(record, ir.Port):
        return read_input(stages, record, tensor, call.args[0], str(call.attrs["dtype"]))
    inputs = list(call.args)[: len(record.inputs)]
    node = integer_node if isinstance(record, ir.IntNode) else float_node
    return node(stages, record, inputs, tensor)


for _name in ir.operators():
    register_op_attr(_name, "FLegalize", _legalize)
