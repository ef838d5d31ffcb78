"""Tensors that are known at compile time."""

from collections.abc import Sequence

from .. import ir
from ..backend import Kernel, KernelRequest, Operands, tir
from ..calibration import Buffer, FloatProgram
from ..calibration.elementwise import emit_copy, floats
from ..export import OnnxWriter
from ..export.moves import channels_first
from ..ir import Array, Graph


class Constant(ir.KnownValue):
    """A tensor that is known at compile time, such as a detector's anchors."""

    op = "constant"

    def fast_kernel(self, program: FloatProgram, y: Buffer) -> None:
        emit_copy(program, floats(self.value), y)

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        return []

    def lower(self, graph: Graph) -> ir.IntNode:
        return IntConstant(value=graph[self.output].grid.encode(self.value))


class IntConstant(ir.KnownValue, ir.IntNode):
    """Codes that live with the weights."""

    op = "int_constant"

    def export(self, writer: OnnxWriter) -> str:
        grid = writer.graph[self.output].grid
        writer.require_opset(21 if grid.bits > 8 else 0)
        return writer.dequantized(channels_first(self.value.astype(grid.dtype)), grid.step)

    def kernel(self, request: KernelRequest) -> Kernel:
        def body(operands: Operands) -> None:
            tir.copy(operands.output, operands.constants["codes"], request.output.size)

        codes = self.value.astype(request.output.grid.dtype)
        return Kernel("constant_portable", body, {"codes": codes}, tasks=1)
