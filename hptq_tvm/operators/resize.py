"""Nearest and linear interpolation along the rows and the columns."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import product

import numpy as np

from .. import ir
from ..backend import Kernel, KernelRequest, Operands, tir
from ..backend.loops import blocks, counted, load, pixels, store, vector_lanes
from ..backend.tir import Pointer, Value
from ..backend.tir.values import vector_type
from ..calibration import Buffer, FloatProgram
from ..calibration.elementwise import floats, once
from ..export import OnnxWriter
from ..export.moves import take
from ..frontend import Converter, SourceNode, Unsupported
from ..frontend.builder import GraphBuilder, View
from ..frontend.layout import whole
from ..frontend.limits import check_size
from ..frontend.source_node import SourceValue, axis_within
from ..ir import Array, Graph, Shape, Tensor
from ..ir.interfaces import uniform_gain
from ..lowering import fit_accumulator, weight_exponent

#: Coordinates are float32, as in the runtimes, so that ties fall alike.
_HALF = np.float32(0.5)
#: An integer weight has at least 7 bits, so it is within this of the real one.
_TOLERANCE = 2.0**-7
_COORDINATES = {
    "asymmetric": lambda index, old, new: index * old / new,
    "half_pixel": lambda index, old, new: (index + 0.5) * old / new - 0.5,
    "align_corners": lambda index, old, new: index * (old - 1) / max(new - 1, 1),
}


class _Resizing(ir.Node):
    rows: ir.Interpolation
    columns: ir.Interpolation

    def output_shape(self, x: Shape) -> Shape:
        return len(self.rows.indices), len(self.columns.indices), x[2]

    def problems(self, graph: Graph) -> Iterator[str]:
        for axis, length in zip((self.rows, self.columns), graph[self.input].shape, strict=False):
            if axis.indices.min() < 0 or axis.indices.max() >= length:
                yield "it reads outside its input"

    def evaluate(self, x: Array) -> Array:
        wide = x[self.rows.indices].astype(np.result_type(x, np.int64))
        tall = np.einsum("rtwc,rt->rwc", wide, self.rows.weights)
        return np.einsum("rwtc,wt->rwc", tall[:, self.columns.indices], self.columns.weights)


class Resize(_Resizing, ir.Layer):
    """Separable interpolation: one tap an axis for nearest, two for linear."""

    op = "resize"
    interpolates = True

    def fast_kernel(self, program: FloatProgram, x: Buffer, y: Buffer) -> None:
        def along(axis: ir.Interpolation, source: Buffer, target: Buffer, *sizes: int) -> None:
            tables = (np.ascontiguousarray(axis.indices, np.int32), floats(axis.weights))
            program.call(_float_interpolation, source, target, *tables, tables[0].shape[1], *sizes)

        (rows, columns, channels), (height, width, _) = x.shape, y.shape
        wide = program.scratch((rows, width, channels))
        along(self.columns, x, wide, rows, columns, width, channels)
        along(self.rows, wide, y, 1, rows, height, width * channels)

    def gradient(self, inputs: Sequence[Array], gradient: Array) -> list[Array]:
        rows, columns, _ = inputs[0].shape
        return [self.columns.matrix(columns) @ np.tensordot(self.rows.matrix(rows), gradient, 1)]

    @property
    def copies(self) -> bool:
        weights = (self.rows.weights, self.columns.weights)
        nearest = all(w.shape[1] == 1 and (w == 1).all() for w in weights)
        return nearest and self.activation.is_identity

    def scaled_inputs(self, graph: Graph) -> list[int]:
        return [0]

    def offset_gains(self, graph: Graph) -> list[float] | None:
        return uniform_gain(np.outer(self.rows.weights.sum(1), self.columns.weights.sum(1)))

    def lower(self, graph: Graph) -> ir.IntLayer:
        x = graph[self.input].grid
        bits = 9 if x.bits == 8 else 7  # A code times two such weights stays within 30 bits.
        across = weight_exponent(self.columns.weights, bits)
        natural = x.exponent + across + weight_exponent(self.rows.weights, bits)

        def build(exponent: Array) -> ir.IntLayer:
            rows = _rounded(self.rows, int(exponent) - x.exponent - across)
            return IntResize(rows=rows, columns=_rounded(self.columns, across))

        return fit_accumulator(graph, self, natural, build, refine=False)


def _rounded(axis: ir.Interpolation, exponent: int) -> ir.Interpolation:
    # Rounding the running sum keeps each output's total weight, so flat areas stay flat.
    running = np.round(np.cumsum(axis.weights, axis=1, dtype=np.float64) / 2.0**exponent)
    weights = np.diff(running, axis=1, prepend=0).astype(np.int32)
    return ir.Interpolation(indices=axis.indices.astype(np.int32), weights=weights)


def _float_interpolation(
    x: Pointer, y: Pointer, indices: Pointer, weights: Pointer, *sizes: Value
) -> None:
    """Turn (outer, given, inner) into (outer, made, inner)."""
    taps, outer, given, made, inner = sizes
    with tir.loop(outer) as i, tir.loop(made) as j:
        row = once((i * made + j) * inner)
        with tir.loop(inner) as k:
            y[row + k] = 0.0
        with tir.loop(taps) as tap:
            source = once((i * given + indices[j * taps + tap]) * inner)
            factor = once(weights[j * taps + tap])
            with tir.loop(inner) as k:
                y[row + k] = x[source + k] * factor + y[row + k]


class IntResize(_Resizing, ir.IntLayer):
    """Accumulates row weight times column weight times input; the weights are int32."""

    op = "int_resize"

    def _gains(self) -> list[float]:
        return [float(np.abs(axis.weights).sum(axis=1).max()) for axis in (self.rows, self.columns)]

    def bound(self, x: Tensor) -> float:
        return x.grid.magnitude * math.prod(self._gains())

    def rows_needed(self, number: int, source: Tensor, output: Tensor) -> ir.Reach:
        old, new = source.shape[0], output.shape[0]
        drift = self.rows.indices - (np.arange(new) * old // new)[:, None]
        return ir.Reach(Fraction(old, new), int(drift.min()), int(np.ptp(drift)) + 1)

    def export(self, writer: OnnxWriter, x: str) -> tuple[str, float]:
        """ONNX's Resize where one of its modes matches, and Gathers elsewhere."""
        axes, gains = (self.rows, self.columns), [gain or 1.0 for gain in self._gains()]
        source = writer.graph[self.input]
        shape, unit = source.shape, source.grid.step / math.prod(gains)
        matrices = [axis.matrix(shape[n]).T / gains[n] for n, axis in enumerate(axes)]
        for mode, coordinates in product(("nearest", "linear"), _COORDINATES):
            if all(_is_standard(matrix, mode, coordinates) for matrix in matrices):
                sizes = writer.integers([1, shape[2], *map(len, matrices)])
                options = {"coordinate_transformation_mode": coordinates, "nearest_mode": "floor"}
                return writer.op("Resize", x, "", "", sizes, mode=mode, **options), unit
        for number, (axis, gain) in enumerate(zip(axes, gains, strict=True)):
            terms = []
            for indices, weights in zip(axis.indices.T, axis.weights.T / gain, strict=True):
                taken = take(writer, x, number + 2, indices, shape[number])
                factors = writer.constant(weights.reshape((-1, 1) if number == 0 else -1))
                terms.append(writer.op("Mul", taken, factors))
            x = writer.op("Sum", *terms)
        return x, unit

    def kernel(self, request: KernelRequest) -> Kernel:
        _, width, channels = request.inputs[0].shape
        rows = _KernelAxis("row", self.rows, width * channels)
        columns = _KernelAxis("column", self.columns, channels)
        finish = tir.Finisher(self.epilogue)

        def body(operands: Operands) -> None:
            for row, column, pixel in pixels(operands, request.output):
                for channel, lanes in blocks(channels, vector_lanes(request)):
                    total = tir.register("total", 0, vector_type("int32", lanes))
                    for above, row_weight in rows.taps(operands, row):
                        for before, column_weight in columns.taps(operands, column):
                            x = load(operands.inputs[0], above + before + channel, lanes)
                            total.value += x * (row_weight * column_weight)
                    codes = finish(operands.constants, total.value, channel)
                    store(operands.output, pixel * channels + channel, codes)

        constants = finish.constants | rows.constants | columns.constants
        return Kernel("resize_portable", body, constants)


class _KernelAxis:
    """One axis of a resize, as the portable kernel reads it."""

    def __init__(self, name: str, axis: ir.Interpolation, step: int) -> None:
        self._name, self._step, self._taps = name, step, axis.indices.shape[1]
        self._indices = tir.ChannelValues(f"{name}_indices", axis.indices.ravel())
        self._weights = tir.ChannelValues(f"{name}_weights", axis.weights.ravel())
        self.constants = self._indices.constants | self._weights.constants

    def taps(self, operands: Operands, position: Value) -> Iterator[tuple[Value, Value]]:
        """The offset in the input, and the weight, of each tap."""
        for tap in counted(self._taps, f"tap_{self._name}", self._taps <= 2):
            entry = position * self._taps + tap
            offset = self._indices(operands.constants, entry) * self._step
            yield offset, self._weights(operands.constants, entry)


def _is_standard(matrix: Array, mode: str, coordinates: str) -> bool:
    new, old = matrix.shape
    if mode == "nearest" and new % old:  # runtimes differ in how they round the coordinates
        return False
    places = np.clip(_COORDINATES[coordinates](np.arange(new), old, new), 0, old - 1)
    places = np.floor(places) if mode == "nearest" else places
    standard = np.maximum(1 - np.abs(places[:, None] - np.arange(old)), 0)
    return bool(np.abs(matrix - standard).max() <= _TOLERANCE)


@dataclass(frozen=True)
class _OnnxAxis:
    length: int
    resized: int
    scale: np.float32
    region: tuple[float, float] = (0.0, 1.0)

    @property
    def changes(self) -> bool:
        return self.scale != 1 or self.region != (0, 1)


def _from_onnx(node: SourceNode) -> SourceValue:
    x, mode = node.view(), node.attribute("mode", "nearest")
    if mode not in ("nearest", "linear", "bilinear"):
        raise Unsupported(f"mode {mode!r} is not compiled; nearest and linear are")
    axes = _axes(node, x.shape)
    check_size([axis.resized for axis in axes])
    if node.attribute("antialias") and mode != "nearest" and any(axis.scale < 1 for axis in axes):
        raise Unsupported("antialiasing is not compiled")
    changing = [number for number, axis in enumerate(axes) if axis.changes]
    while changing:
        tables = {number: _interpolation(node, axes[number]) for number in changing[-2:]}
        x, changing = _interpolate(node.builder, x, tables), changing[:-2]
    if node.attribute("coordinate_transformation_mode") == "tf_crop_and_resize":
        return _extrapolate(node, x, axes)
    return x


def _axes(node: SourceNode, shape: Sequence[int]) -> list[_OnnxAxis]:
    modern = node.kind == "Resize" and node.opset >= 11
    numbers = [axis_within(axis, len(shape)) for axis in node.attribute("axes", range(len(shape)))]
    lengths = np.array([shape[number] for number in numbers], np.float32)
    if sizes := node.integers(3):
        scales = np.array(sizes, np.float32) / lengths
        if (policy := node.attribute("keep_aspect_ratio_policy", "stretch")) != "stretch":
            scales[:] = scales.min() if policy == "not_larger" else scales.max()
            sizes = [int(size) for size in scales * lengths + _HALF]
    else:
        scales = np.asarray(node.parameter(2 if modern else 1, "scales"), np.float32)
        sizes = [int(size) for size in scales * lengths]
    regions = [(0.0, 1.0)] * len(numbers)
    if node.attribute("coordinate_transformation_mode") == "tf_crop_and_resize":
        regions = [(start, end) for start, end in node.weight(1).reshape(2, -1).T]
    axes = [_OnnxAxis(length, length, np.float32(1)) for length in shape]
    for number, size, scale, region in zip(numbers, sizes, scales, regions, strict=True):
        axes[number] = _OnnxAxis(shape[number], size, scale, region)
    return axes


def _coordinates(node: SourceNode, axis: _OnnxAxis) -> Array:
    """Where in the input each output lies."""
    default = "half_pixel" if node.kind == "Resize" and node.opset >= 11 else "asymmetric"
    x = np.arange(axis.resized, dtype=np.float32)
    last, steps, (start, end) = axis.length - 1, max(axis.resized - 1, 1), axis.region
    match mode := node.attribute("coordinate_transformation_mode", default):
        case "half_pixel":
            return (x + _HALF) / axis.scale - _HALF
        case "pytorch_half_pixel":
            return (x + _HALF) / axis.scale - _HALF if axis.resized > 1 else x
        case "half_pixel_symmetric":
            offset = axis.length / 2 * (1 - axis.resized / (axis.scale * axis.length))
            return offset + (x + _HALF) / axis.scale - _HALF
        case "tf_half_pixel_for_nn":
            return (x + _HALF) / axis.scale
        case "asymmetric":
            return x / axis.scale
        case "align_corners":
            return x * last / steps
        case "tf_crop_and_resize" if axis.resized > 1:
            return start * last + x * (end - start) * last / steps
        case "tf_crop_and_resize":
            return x + (start + end) / 2 * last
    raise Unsupported(f"coordinate mode {mode!r} is unknown")


def _interpolation(node: SourceNode, axis: _OnnxAxis) -> ir.Interpolation:
    at = np.clip(_coordinates(node, axis), 0, axis.length - 1)
    if node.attribute("mode", "nearest") != "nearest":
        below = np.floor(at)
        indices = np.minimum(np.stack([below, below + 1], 1), axis.length - 1)
        weights = np.stack([1 - (at - below), at - below], 1)
        return ir.Interpolation(indices=indices.astype(np.int32), weights=floats(weights))
    rounding = "floor" if axis.scale >= 1 else "ceil"
    if node.kind == "Resize" and node.opset >= 11:
        rounding = node.attribute("nearest_mode", "round_prefer_floor")
    nearest = {
        "round": np.round(at),  # Relax has this mode, and ONNX does not
        "floor": np.floor(at),
        "ceil": np.ceil(at),
        "round_prefer_floor": np.ceil(at.astype(float) - 0.5),
        "round_prefer_ceil": np.floor(at.astype(float) + 0.5),
    }[rounding]
    return _picking(nearest)


def _picking(indices: Array, taps: int = 1) -> ir.Interpolation:
    weights = np.zeros((len(indices), taps), np.float32)
    weights[:, 0] = 1
    repeated = np.repeat(indices[:, None], taps, 1).astype(np.int32)
    return ir.Interpolation(indices=repeated, weights=weights)


def _interpolate(builder: GraphBuilder, x: View, tables: dict[int, ir.Interpolation]) -> View:
    """Resize one axis or two; all that are not rows or columns are channels."""
    addresses = x.addresses[None]  # an axis to serve as the rows where there is no other
    plane = [number + 1 for number in tables]
    if len(plane) == 1:
        plane = _plane_with(builder, addresses, plane[0])
    width = next(iter(tables.values())).indices.shape[1]
    rows, columns = (
        tables.get(number - 1) or _picking(np.arange(addresses.shape[number]), width)
        for number in plane
    )
    image = np.moveaxis(addresses, plane, (0, 1))
    source = builder.place(image.reshape(*image.shape[:2], -1), x.site)
    size = len(rows.indices), len(columns.indices)
    output = builder.emit(Resize(rows=rows, columns=columns), [source])
    result = builder.addresses(output).reshape(*size, *image.shape[2:])
    return View(np.moveaxis(result, (0, 1), plane)[0])


def _plane_with(builder: GraphBuilder, addresses: Array, axis: int) -> list[int]:
    """The axis and a neighbour, as the rows and columns of the tensor that holds them if it can."""
    if tensor := whole(builder, addresses):
        for plane in ([axis - 1, axis], [axis, axis + 1]):
            if addresses.shape[plane[0] : plane[1] + 1] == tensor.shape[:2]:
                return plane
    return [0, axis]


def _extrapolate(node: SourceNode, x: View, axes: Sequence[_OnnxAxis]) -> View:
    addresses = x.addresses.copy()
    fill = node.builder.constant(np.array(node.attribute("extrapolation_value", 0.0)))
    for number, axis in enumerate(axes):
        if axis.changes:
            at = _coordinates(node, axis)
            np.moveaxis(addresses, number, 0)[(at < 0) | (at > axis.length - 1)] = fill
    return View(addresses)


_SUMMARY = "`resize`. Nearest or linear, in every coordinate mode. No cubic mode, no antialiasing."
_CONVERTER = Converter(_from_onnx, channels_first="mostly", summary=_SUMMARY)
CONVERTERS = dict.fromkeys(["Resize", "Upsample"], _CONVERTER)
