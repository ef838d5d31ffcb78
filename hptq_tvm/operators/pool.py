"""The maximum or the sum of each window, which also serves ONNX's reductions."""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from .. import ir
from ..backend import Kernel, KernelRequest, Operands, tir
from ..backend.loops import Patch, blocks, load, pixels, store, taps, vector_lanes
from ..backend.tir import Value
from ..backend.tir.values import vector_type
from ..calibration import Buffer, FloatProgram
from ..calibration.elementwise import channel_rows, emit_binary, floats
from ..calibration.windows import WindowPlan
from ..export import OnnxWriter
from ..export.epilogue import accumulator_step
from ..frontend import Converter, SourceNode, Unsupported
from ..frontend.builder import GraphBuilder, View
from ..frontend.expressions import UNBOUNDED
from ..frontend.layout import settle
from ..frontend.limits import check_size
from ..frontend.source_node import SourceValue, axis_within
from ..frontend.windows import (
    absorb_border,
    depth_and_plane,
    from_pictures,
    output_size,
    pictures,
    sliding_window,
)
from ..ir import Array, Graph, Tensor
from ..ir.interfaces import uniform_gain
from ..lowering import fit_accumulator, left_shift, weight_exponent

#: An integer weight has at least 12 bits, so it is within this share of the real one.
_WEIGHT_ERROR = 2.0**-11


class _Pooling(ir.Sliding):
    kind: Literal["max", "sum"]
    #: For a sum, the factor at each output position: shape (rows or 1, columns or 1).
    weight: Array | None = None

    def problems(self, graph: Graph) -> Iterator[str]:
        if (self.kind == "sum") != (self.weight is not None):
            yield "a sum needs a weight, and a maximum has none"


class Pool(_Pooling, ir.Layer):
    """The maximum or the weighted sum of each window; taps in the padding are left out."""

    op = "pool"

    def evaluate(self, x: Array) -> Array:
        if self.weight is None:
            return self.window.patches(x, -np.inf).max(axis=(2, 3))
        return self.window.patches(x, 0).sum(axis=(2, 3)) * self.weight[..., None]

    def fast_kernel(self, program: FloatProgram, x: Buffer, y: Buffer) -> None:
        neutral = -np.inf if self.weight is None else 0.0
        ends = channel_rows(y, (None, None, None), (neutral, -np.inf, np.inf))
        plan = WindowPlan(program, x, self.window, neutral)
        ones = np.ones((self.window.taps, y.shape[2]), np.float32)
        if self.weight is None:
            plan.channelwise("max", ends, ends, y)
        elif self.weight.size == 1:
            plan.channelwise("sum", ones * self.weight.item(), ends, y)
        else:
            plan.channelwise("sum", ones, ends, sums := program.temporary(y.shape))
            rows, columns = self.weight.shape
            emit_binary(program, "mul", sums, Buffer(floats(self.weight), (rows, columns, 1)), y)

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        patches = self.window.patches(inputs[0], -np.inf)
        if self.weight is not None:
            weighted = gradient * self.weight[..., None].astype(np.float32)
            by_tap = np.broadcast_to(weighted[:, :, None, None], patches.shape)
        else:
            winners = patches == patches.max(axis=(2, 3), keepdims=True)
            share = gradient / np.maximum(winners.sum(axis=(2, 3), dtype=np.float32), 1)
            by_tap = winners * share[:, :, None, None]
        return [self.window.overlap_add(inputs[0].shape, by_tap)]

    @property
    def copies(self) -> bool:
        return self.kind == "max" and self.activation.is_identity

    @property
    def averages(self) -> bool:
        return self.kind == "sum"

    def scaled_inputs(self, graph: Graph) -> list[int]:
        return [0]

    def offset_gains(self, graph: Graph) -> list[float] | None:
        return uniform_gain(self.evaluate(np.ones((*graph[self.input].shape[:2], 1))))

    def lower(self, graph: Graph) -> ir.IntLayer:
        x = graph[self.input].grid
        weight, natural = None, x.exponent
        if self.weight is not None:
            # The weight takes 12 to 14 bits: as many as leave the product two bits below 2**31.
            room = 29 - math.ceil(math.log2(self.window.taps * x.magnitude))
            exponent = weight_exponent(self.weight, min(max(room, 12), 14))
            weight = np.round(self.weight / 2.0**exponent).astype(np.int32)
            natural += exponent
        pool = IntPool(kind=self.kind, window=self.window, weight=weight)

        def build(exponent: Array) -> ir.IntLayer:
            return replace(pool, lift=left_shift(natural, exponent))

        return fit_accumulator(graph, self, natural, build)


class IntPool(_Pooling, ir.IntLayer):
    """The window's maximum or sum is shifted left by `lift`. A sum then meets an int32 `weight`."""

    op = "int_pool"
    channels_alike = True
    lift: int = 0

    def evaluate(self, x: Array) -> Array:
        if self.weight is None:
            greatest = self.window.patches(x, np.iinfo(x.dtype).min).max(axis=(2, 3))
            return ir.shift_left(greatest, self.lift)
        total = self.window.patches(x, 0).sum(axis=(2, 3), dtype=np.int64)
        return ir.shift_left(total, self.lift) * self.weight[..., None]

    def bound(self, x: Tensor) -> Array:
        if self.weight is None:
            return ir.shifted_bound(x.grid.magnitude, self.lift)
        total = x.grid.magnitude * self.window.taps
        return np.maximum(total, ir.shifted_bound(total, self.lift) * np.abs(self.weight).max())

    @property
    def operand_shifts(self) -> list[int]:
        return [self.lift]

    def rows_needed(self, number: int, source: Tensor, output: Tensor) -> ir.Reach:
        return self.window.rows_needed

    def export(self, writer: OnnxWriter, x: str) -> tuple[str, float]:
        tensor, window = writer.graph[self.input], self.window
        grid, wanted_step = tensor.grid, float(accumulator_step(self, writer.graph[self.output])[0])
        step, pads = grid.step / 2.0**self.lift, window.pads
        if any(pad >= size for pad, size in zip(pads, window.size * 2, strict=True)):
            # Runtimes refuse such pads.
            fill = grid.lowest * grid.step if self.weight is None else 0
            x, pads = writer.padded(x, pads, np.array([fill])), (0, 0, 0, 0)
        geometry: Any = {"kernel_shape": window.size, "strides": window.strides, "pads": pads}
        if window.dilations != (1, 1):
            writer.require_opset(19)
            geometry["dilations"] = window.dilations
        if self.weight is None:
            return writer.op("MaxPool", x, **geometry), step
        if window.size == tensor.shape[:2] and not any(window.pads):
            x = writer.op("GlobalAveragePool", x)
        else:
            x = writer.op("AveragePool", x, count_include_pad=1, **geometry)
        factors = self.weight * (window.taps * wanted_step / step)
        if np.abs(factors - 1).max() > _WEIGHT_ERROR:
            x = writer.op("Mul", x, writer.constant(factors))
        return x, wanted_step

    def kernel(self, request: KernelRequest) -> Kernel:
        source, finish = request.inputs[0], tir.Finisher(self.epilogue)
        lift = tir.Lift("lift", self.lift)
        weights = np.ones((1, 1), np.int32) if self.weight is None else self.weight
        weight = tir.ChannelValues("weights", weights.ravel())
        rows, columns = weights.shape
        start, step = (source.grid.lowest, tir.maximum) if self.kind == "max" else (0, operator.add)

        def reduce(operands: Operands, patch: Patch, inside: bool, channel: Value, n: int) -> Value:
            total = tir.register("total", start, vector_type("int32", n))
            for i, j in taps(self.window, inside):
                with tir.when(inside or patch.has(i, j)):
                    x = load(operands.inputs[0], patch.offset(i, j) + channel, n)
                    total.value = step(total.value, x)
            return lift(operands.constants, total.value)

        def body(operands: Operands) -> None:
            for row, column, pixel in pixels(operands, request.output):
                patch = Patch(self.window, source, row, column)
                which = (row * columns if rows > 1 else 0) + (column if columns > 1 else 0)
                factor = tir.let("factor", weight(operands.constants, which))
                for inside in patch.cases():
                    for channel, lanes in blocks(source.channels, vector_lanes(request)):
                        total = reduce(operands, patch, inside, channel, lanes) * factor
                        codes = finish(operands.constants, total, channel)
                        store(operands.output, pixel * source.channels + channel, codes)

        return Kernel("pool_portable", body, finish.constants | weight.constants, lag=0)


def _from_pool(node: SourceNode) -> SourceValue:
    builder, x = node.builder, node.view()
    if len(x.shape) == 5:
        return _pool_in_depth(node, x)
    images = pictures(x)
    # The batch joins the channels.
    image = np.moveaxis(images, 0, 2).reshape(*images.shape[1:3], -1)
    declared = sliding_window(node, node.attribute("kernel_shape"), image.shape[:2])
    window = _round_up(declared, image) if node.attribute("ceil_mode") else declared
    size = output_size(window, image)
    counted = declared.pads if node.attribute("count_include_pad") else (0, 0, 0, 0)
    counts = _counts(window, image, counted)
    if not counts.all():
        raise Unsupported("one of its windows lies wholly in the padding")
    if node.kind == "MaxPool":
        image, window = _absorb_minimum(builder, image, window)
        weight = None
    else:
        inside, wider = absorb_border(builder, image, window, lambda value: value == 0)
        if _counts(wider, inside, (0, 0, 0, 0)).all():
            image, window = inside, wider
        weight = (1 / counts).astype(np.float32)
    pool = Pool(kind="max" if weight is None else "sum", window=window, weight=weight)
    output = builder.emit(pool, [builder.place(image, x.site)])
    result = builder.addresses(output).reshape(*size, len(images), -1)
    return from_pictures(np.moveaxis(result, 2, 0), x)


def _pool_in_depth(node: SourceNode, x: View) -> View:
    """A pool over each frame, and then one over the frames."""
    if node.attribute("ceil_mode") and node.attribute("count_include_pad"):
        raise Unsupported("runtimes disagree on `ceil_mode` with `count_include_pad` in 3-D")
    (deep, flat), (batch, channels, depth, *plane) = depth_and_plane(node), x.shape
    frames = View(np.moveaxis(x.addresses, 2, 1).reshape(batch, -1, *plane), x.site)
    pooled = node.as_view(_from_pool(replace(flat, inputs=[frames]))).addresses
    lines = np.moveaxis(pooled.reshape(batch, depth, -1), 1, 2)
    if any(np.max(deep.attribute(name, 1)) > 1 for name in ("kernel_shape", "strides")):
        lines = node.as_view(_from_pool(replace(deep, inputs=[View(lines)]))).addresses
    return View(np.moveaxis(lines.reshape(batch, channels, *pooled.shape[2:], -1), 4, 2))


def _round_up(window: ir.Window, image: Array) -> ir.Window:
    """`ceil_mode`: pad the end for one more window, unless that would start beyond the input."""
    ends = []
    for axis in range(2):
        stride, span, end = window.strides[axis], window.span[axis], window.pads[axis + 2]
        reach = window.pads[axis] + image.shape[axis]
        last = -(-(reach + end - span) // stride) * stride
        if last >= reach:
            last -= stride
        ends.append(max(last + span - reach, 0))
    return replace(window, pads=(*window.pads[:2], ends[0], ends[1]))


def _counts(window: ir.Window, image: Array, margins: tuple[int, ...]) -> Array:
    """How many taps of each window fall in the image and its margins: (rows or 1, columns or 1)."""
    counts = []
    for axis, length in enumerate(output_size(window, image)):
        check_size((length, window.size[axis]))
        starts = np.arange(length) * window.strides[axis] - window.pads[axis]
        end = image.shape[axis] + margins[axis + 2]
        places = np.add.outer(starts, np.arange(window.size[axis]) * window.dilations[axis])
        count = ((places >= -margins[axis]) & (places < end)).sum(axis=1)
        counts.append(count if np.ptp(count) else count[:1])
    return np.outer(*counts)


def _absorb_minimum(
    builder: GraphBuilder, image: Array, window: ir.Window
) -> tuple[Array, ir.Window]:
    """A constant border can go where it never wins, such as zeros around a ReLU's result."""
    floor = np.inf
    for tensor in builder.owners(image):
        if builder.value_of(tensor) is None:
            writer = builder.nodes.get(tensor.name)
            low = writer.activation.low if isinstance(writer, ir.Layer) else None
            high = writer.activation.high if isinstance(writer, ir.Layer) else None
            least = -UNBOUNDED if low is None else low.min()
            floor = min(floor, float(least), np.inf if high is None else float(high.min()))
    inside, wider = absorb_border(builder, image, window, lambda value: value <= floor)
    return (inside, wider) if _counts(wider, inside, (0, 0, 0, 0)).all() else (image, window)


def _from_reduction(kind: str, node: SourceNode) -> SourceValue:
    x = node.view()
    rank = len(x.shape)
    asked = range(2, rank) if node.kind.startswith("Global") else node.integers(1, "axes")
    if not asked and node.attribute("noop_with_empty_axes"):
        return x
    axes = sorted({axis_within(axis, rank) for axis in asked or range(rank)})
    shape = [1 if axis in axes else n for axis, n in enumerate(x.shape)]
    result = x.addresses if tuple(shape) == x.shape else _pool_axes(node.builder, kind, x, axes)
    result = result.reshape(shape)
    return View(result if node.attribute("keepdims", 1) else result.squeeze(tuple(axes)))


def _pool_axes(builder: GraphBuilder, kind: str, x: View, axes: Sequence[int]) -> Array:
    """The address of each result, in the order of the axes that stay."""
    length = math.prod(x.shape[axis] for axis in axes)
    addresses = settle(builder, x).addresses
    groups = np.moveaxis(addresses, axes, range(-len(axes), 0)).reshape(-1, length)
    groups = np.sort(groups, axis=1)
    order = np.argsort(groups[:, 0])
    source, size = _windows(builder, groups[order], x)
    gain = 1 / length if kind == "mean" else 1
    weight = None if kind == "max" else np.full((1, 1), gain, np.float32)
    pool = Pool(kind="max" if weight is None else "sum", window=ir.Window(size=size), weight=weight)
    output = builder.emit(pool, [source])
    return builder.addresses(output).ravel()[np.argsort(order)]


def _windows(builder: GraphBuilder, groups: Array, x: View) -> tuple[Tensor, tuple[int, int]]:
    """A tensor and a window size such that each window of each channel is one of the groups."""
    count, length = groups.shape
    stride = int(groups[0, 1] - groups[0, 0])
    blocks = groups.reshape(-1, count if count % stride else stride, length).transpose(0, 2, 1)
    if tensor := builder.in_order(blocks):
        rows, columns, channels = tensor.shape
        if blocks.shape == (1, rows * columns, channels):
            return tensor, (rows, columns)
        if blocks.shape == (1, rows, columns * channels):
            return tensor, (rows, 1)
    return builder.place(blocks, x.site), (1, length)


_WINDOWS = Converter(
    _from_pool,
    channels_first="always",
    summary="`pool`. 1-D to 3-D, with any window. No indices, and no window of padding alone.",
)
_over_axes = partial(Converter, summary="`pool`, over any constant axes.")
CONVERTERS = {
    "AveragePool": _WINDOWS,
    "MaxPool": _WINDOWS,
    "GlobalAveragePool": _over_axes(partial(_from_reduction, "mean"), channels_first="always"),
    "GlobalMaxPool": _over_axes(partial(_from_reduction, "max"), channels_first="always"),
    "ReduceMax": _over_axes(partial(_from_reduction, "max"), takes_integers="numbers"),
    "ReduceMean": _over_axes(partial(_from_reduction, "mean")),
    "ReduceSum": _over_axes(partial(_from_reduction, "sum"), takes_integers="numbers"),
}
