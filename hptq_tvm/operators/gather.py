"""The rows of a tensor that indices pick."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .. import ir
from ..backend import Kernel, KernelRequest, Operands, tir
from ..backend.loops import load, pixels, store, vector_lanes, vectors
from ..export import OnnxWriter
from ..frontend import SourceNode, Unsupported
from ..frontend.builder import View
from ..ir import Array, Graph, Shape, Tensor
from ..ir.tensor import MOST_INDICES
from ..lowering import fit_accumulator, left_shift
from .embedding import ONNX_INT64, nearest_index


class _Picking(ir.Node):
    """The pixels of the first input are an array of the shape `lengths`. Each pixel of the second
    holds an index for each of its axes. A negative one counts from the end, and one that is
    still outside counts as the nearest inside."""

    arity = 2
    lengths: tuple[int, ...]

    def output_shape(self, x: Shape, indices: Shape) -> Shape:
        if math.prod(self.lengths) != x[0] * x[1] or len(self.lengths) != indices[2]:
            raise ValueError("its lengths fit neither the pixels nor the indices")
        return indices[0], indices[1], x[2]

    def _places(self, indices: Array) -> Array:
        whole = np.floor(indices + 0.5).astype(np.intp)
        whole = np.moveaxis(whole + (whole < 0) * self.lengths, 2, 0)
        return np.ravel_multi_index(tuple(whole), self.lengths, mode="clip")

    def _picked(self, x: Array, indices: Array) -> Array:
        return x.reshape(-1, x.shape[2])[self._places(indices)]


class Gather(_Picking, ir.Layer):
    """The pixels of one tensor that another names."""

    op = "gather"

    def evaluate(self, x: Array, indices: Array) -> Array:
        return self._picked(x, indices)

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        part = np.zeros(inputs[0].shape, np.float32)
        np.add.at(part.reshape(-1, gradient.shape[2]), self._places(inputs[1]), gradient)
        return [part, np.zeros(inputs[1].shape, np.float32)]

    def scaled_inputs(self, graph: Graph) -> list[int]:
        return [0]

    def offset_gains(self, graph: Graph) -> list[float]:
        return [1]

    def lower(self, graph: Graph) -> ir.IntLayer:
        start, shift = (graph[name].grid.exponent for name in self.inputs)
        node = IntGather(lengths=self.lengths, index_shift=min(max(-shift, -15), 16))
        return fit_accumulator(
            graph, self, start, lambda e: replace(node, lift=left_shift(start, e))
        )


class IntGather(_Picking, ir.IntLayer):
    """The picked codes, shifted left by `lift`."""

    op = "int_gather"
    lift: int = 0
    #: The indices' codes have this many fraction bits.
    index_shift: int = 0

    def problems(self, graph: Graph) -> Iterator[str]:
        yield from () if -15 <= self.index_shift <= 16 else ["its index is shifted too far"]

    def evaluate(self, x: Array, indices: Array) -> Array:
        return ir.shift_left(self._picked(x, indices / 2.0**self.index_shift), self.lift)

    def bound(self, x: Tensor, indices: Tensor) -> Array:
        return ir.shifted_bound(x.grid.magnitude, self.lift)

    @property
    def operand_shifts(self) -> list[int]:
        return [self.lift]

    def kernel(self, request: KernelRequest) -> Kernel:
        channels, finish = request.output.channels, tir.Finisher(self.epilogue)
        lift = tir.Lift("lift", np.full(channels, self.lift))

        def body(operands: Operands) -> None:
            for _, _, pixel in pixels(operands, request.output):
                place: tir.Value = 0
                for axis, length in enumerate(self.lengths):
                    code = load(operands.inputs[1], pixel * len(self.lengths) + axis, 1)
                    index = tir.let("index", nearest_index(code, self.index_shift))
                    index = tir.select(index < 0, index + length, index)
                    place = place * length + tir.clamp(index, 0, length - 1)
                row = tir.let("row", operands.inputs[0] + place * channels)
                for channel, n in vectors(channels, vector_lanes(request)):
                    value = lift(operands.constants, load(row, channel, n), channel)
                    codes = finish(operands.constants, value, channel)
                    store(operands.output, pixel * channels + channel, codes)

        return Kernel("gather_portable", body, finish.constants | lift.constants)

    def export(self, writer: OnnxWriter, x: str, indices: str) -> tuple[str, float]:
        data, chosen, output = (writer.graph[name] for name in (*self.inputs, self.output))
        whole = writer.times(indices, 2.0**-self.index_shift / chosen.grid.step)
        whole = writer.op("Floor", writer.plus(writer.flat(whole, -1, len(self.lengths)), 0.5))
        lengths, below = np.array(self.lengths), writer.op("Less", whole, writer.constant(0))
        whole = writer.op("Where", below, writer.op("Add", whole, writer.constant(lengths)), whole)
        whole = writer.op("Min", writer.op("Relu", whole), writer.constant(lengths - 1))
        table = writer.flat(x, *self.lengths, data.channels)
        rows = writer.op("GatherND", table, writer.op("Cast", whole, to=ONNX_INT64))
        return writer.unflat(rows, output.shape), data.grid.step / 2.0**self.lift


def picked(node: SourceNode, data: View, indices: View) -> View:
    """The last axis of the indices goes through the data's first axes, as in ONNX's GatherND."""
    builder, count = node.builder, indices.shape[-1]
    lengths, rest = data.shape[:count], data.shape[count:]
    if max(lengths) > MOST_INDICES:
        raise Unsupported(
            f"it picks among {max(lengths):,} rows, and the limit is {MOST_INDICES:,}"
        )
    if node.holds_integers(0):
        raise Unsupported("it picks from integers that are not constant")
    source = builder.in_order(data.addresses)
    if source is None or source.channels != math.prod(rest):
        source = builder.place(data.addresses.reshape(1, -1, math.prod(rest)), data.site)
    builder.keep_whole(
        chosen := builder.place(indices.addresses.reshape(1, -1, count), indices.site)
    )
    output = builder.emit(Gather(lengths=lengths), [source, chosen])
    return View(builder.addresses(output).reshape((*indices.shape[:-1], *rest)))
