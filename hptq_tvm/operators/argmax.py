"""The number of the greatest channel."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Self

import numpy as np

from .. import ir
from ..backend import Kernel, KernelRequest, Operands, tir
from ..backend.loops import load, pixels
from ..backend.tir import Pointer, Value
from ..calibration import Buffer, FloatProgram
from ..export import OnnxWriter
from ..frontend import Converter, SourceNode, Symbol
from ..frontend.builder import GraphBuilder
from ..frontend.masked import Masked
from ..ir import Array, Graph, Shape, Tensor
from .masking import KEY_STRIDE, KernelMask, Mask, MaskedNode, same_rows

_ONNX_FLOAT = 1  # TensorProto.FLOAT, which is not worth loading ONNX for


class _GreatestChannel(ir.Node):
    last: bool = False

    def output_shape(self, x: Shape, *_: Shape) -> Shape:
        return x[0], x[1], 1

    def evaluate(self, x: Array) -> Array:
        if self.last:
            return x.shape[2] - 1.0 - x[..., ::-1].argmax(axis=2, keepdims=True)
        return x.argmax(axis=2, keepdims=True).astype(float)

    def index_count(self, graph: Graph) -> int:
        return graph[self.input].channels

    def _export(self, writer: OnnxWriter, x: str) -> str:
        index = writer.op("ArgMax", x, axis=1, select_last_index=int(self.last))
        step = writer.graph[self.output].grid.step
        return writer.times(writer.op("Cast", index, to=_ONNX_FLOAT), step)


class ArgMax(_GreatestChannel):
    """The number of the first, or the `last`, greatest channel. The output has one channel."""

    op = "argmax"
    ignores_common_offset = True

    def fast_kernel(self, program: FloatProgram, x: Buffer, y: Buffer) -> None:
        program.call(_float_argmax, x, y, y.size, x.shape[2], last=self.last)

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        return []

    def lower(self, graph: Graph) -> ir.IntNode:
        return IntArgMax(last=self.last)

    def under_mask(self, builder: GraphBuilder, *operands: Masked) -> Masked | None:
        return _under_mask(builder, operands[0], self.last)


class IntArgMax(_GreatestChannel, ir.IntNode):
    """The number of the first, or the `last`, greatest code."""

    op = "int_argmax"
    ignores_common_offset = True

    def rows_needed(self, number: int, source: Tensor, output: Tensor) -> ir.Reach:
        return ir.Reach()

    def reading_raised(self, number: int) -> Self:
        return self

    def export(self, writer: OnnxWriter, x: str) -> str:
        return self._export(writer, x)

    def kernel(self, request: KernelRequest) -> Kernel:
        channels = request.inputs[0].channels

        def body(operands: Operands) -> None:
            for _, _, pixel in pixels(operands, request.output):
                x = tir.let("x", operands.inputs[0] + pixel * channels)
                operands.output[pixel] = _search(partial(load, x, lanes=1), channels, self.last)

        return Kernel("argmax_portable", body, lag=0)


class MaskedArgMax(MaskedNode, _GreatestChannel):
    """The number of the first, or the `last`, greatest of the channels of the least depth."""

    op = "masked_argmax"

    def evaluate(self, x: Array, *gate: Array) -> Array:
        depths = self.mask.depths(x.shape, *gate)
        is_open = depths == depths.min(axis=2, keepdims=True)
        return super().evaluate(np.where(is_open, self.mask.blurred(x, depths), -math.inf))

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        return []

    def under_mask(self, builder: GraphBuilder, *operands: Masked) -> Masked | None:
        x = self.mask.joined(builder, *operands)
        return None if x is None else _under_mask(builder, x, self.last)

    def lower(self, graph: Graph) -> ir.IntNode:
        return IntMaskedArgMax(last=self.last, mask=self.mask.lowered(graph, self))


def _under_mask(builder: GraphBuilder, x: Masked, last: bool) -> Masked | None:
    if (found := Mask.of(builder, x)) is None:
        return None
    node, scores = MaskedArgMax(last=last, mask=found[0]), builder.place(x.scores, None)
    return Masked.plain(builder.addresses(builder.emit(node, [scores, *found[1]])))


class IntMaskedArgMax(MaskedNode, _GreatestChannel, ir.IntNode):
    """The number of the first, or the `last`, greatest key."""

    op = "int_masked_argmax"

    def evaluate(self, x: Array, *gate: Array) -> Array:
        return super().evaluate(self.mask.keys(x, *gate))

    def rows_needed(self, number: int, source: Tensor, output: Tensor) -> ir.Reach | None:
        return same_rows(source, output)

    def export(self, writer: OnnxWriter, x: str, *gate: str) -> str:
        depths = self.mask.export_depths(writer, self, *gate)
        stride = KEY_STRIDE * writer.graph[self.input].grid.step
        return self._export(writer, self.mask.export_keys(writer, self, x, depths, stride))

    def kernel(self, request: KernelRequest) -> Kernel:
        channels, mask = request.inputs[0].channels, KernelMask(self.mask, request)

        def body(operands: Operands) -> None:
            for row, column, pixel in pixels(operands, request.output):
                keys = mask.keys(operands, row, column)
                operands.output[pixel] = _search(keys, channels, self.last)

        return Kernel("masked_argmax_portable", body, mask.constants)


def _float_argmax(x: Pointer, y: Pointer, count: Value, channels: Value, *, last: bool) -> None:
    with tir.loop(count) as pixel:
        y[pixel] = _search(lambda channel: x[pixel * channels + channel], channels, last)


def _search(value_at: Callable[[Value], Value], channels: Value, last: bool) -> Value:
    best = tir.register("best", 0)
    with tir.loop(1, channels, name="channel") as channel:
        new, old = value_at(channel), value_at(best.value)
        best.value = tir.select(new >= old if last else new > old, channel, best.value)
    return best.value


def _from_onnx(node: SourceNode) -> Symbol:
    axis, last = node.attribute("axis", 0), bool(node.attribute("select_last_index"))
    result = node.build.add(ArgMax(last=last), node.value(), axis=axis)
    return result if node.attribute("keepdims", 1) else node.build.onnx("Squeeze", result, [axis])


CONVERTERS = {
    "ArgMax": Converter(_from_onnx, gives_integers=True, summary="`argmax`, along any axis.")
}
