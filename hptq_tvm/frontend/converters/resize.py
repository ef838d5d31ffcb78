"""Resize and Upsample. Coordinates are float32, as in the runtimes, so that ties fall alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...ir import Array, Interpolation, Resize
from ..builder import Builder, View
from ..layout import whole
from ..limits import Unsupported, check_size
from ..source_node import Converter, Operation, Value, axis_within

_HALF = np.float32(0.5)


@dataclass(frozen=True)
class _Axis:
    length: int
    resized: int
    scale: np.float32
    region: tuple[float, float] = (0.0, 1.0)

    @property
    def changes(self) -> bool:
        return self.scale != 1 or self.region != (0, 1)


def _resize(op: Operation) -> Value:
    x, mode = op.view(), op.get("mode", "nearest")
    if mode not in ("nearest", "linear", "bilinear"):
        raise Unsupported(f"mode {mode!r} is not compiled; nearest and linear are")
    axes = _axes(op, x.shape)
    check_size([axis.resized for axis in axes])
    if op.get("antialias") and mode != "nearest" and any(axis.scale < 1 for axis in axes):
        raise Unsupported("antialiasing is not compiled")
    changing = [number for number, axis in enumerate(axes) if axis.changes]
    while changing:
        taps = {number: _interpolation(op, axes[number]) for number in changing[-2:]}
        x, changing = _interpolate(op.builder, x, taps), changing[:-2]
    if op.get("coordinate_transformation_mode") == "tf_crop_and_resize":
        return _extrapolate(op, x, axes)
    return x


def _axes(op: Operation, shape: Sequence[int]) -> list[_Axis]:
    modern = op.kind == "Resize" and op.opset >= 11
    numbers = [axis_within(axis, len(shape)) for axis in op.get("axes", range(len(shape)))]
    lengths = np.array([shape[number] for number in numbers], np.float32)
    if sizes := op.integers(3):
        scales = np.array(sizes, np.float32) / lengths
        if (policy := op.get("keep_aspect_ratio_policy", "stretch")) != "stretch":
            scales[:] = scales.min() if policy == "not_larger" else scales.max()
            sizes = [int(size) for size in scales * lengths + _HALF]
    else:
        scales = np.asarray(op.parameter(2 if modern else 1, "scales"), np.float32)
        sizes = [int(size) for size in scales * lengths]
    regions = [(0.0, 1.0)] * len(numbers)
    if op.get("coordinate_transformation_mode") == "tf_crop_and_resize":
        regions = [(start, end) for start, end in op.weight(1).reshape(2, -1).T]
    axes = [_Axis(length, length, np.float32(1)) for length in shape]
    for number, size, scale, region in zip(numbers, sizes, scales, regions, strict=True):
        axes[number] = _Axis(shape[number], size, scale, region)
    return axes


def _coordinates(op: Operation, axis: _Axis) -> Array:
    """Where in the input each output lies."""
    default = "half_pixel" if op.kind == "Resize" and op.opset >= 11 else "asymmetric"
    x = np.arange(axis.resized, dtype=np.float32)
    last, steps, (start, end) = axis.length - 1, max(axis.resized - 1, 1), axis.region
    match mode := op.get("coordinate_transformation_mode", default):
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


def _interpolation(op: Operation, axis: _Axis) -> Interpolation:
    at = np.clip(_coordinates(op, axis), 0, axis.length - 1)
    if op.get("mode", "nearest") != "nearest":
        below = np.floor(at)
        indices = np.minimum(np.stack([below, below + 1], 1), axis.length - 1)
        weights = np.stack([1 - (at - below), at - below], 1)
        return Interpolation(indices=indices.astype(np.int32), weights=weights.astype(np.float32))
    rounding = "floor" if axis.scale >= 1 else "ceil"
    if op.kind == "Resize" and op.opset >= 11:
        rounding = op.get("nearest_mode", "round_prefer_floor")
    nearest = {
        "round": np.round(at),  # Relax has this mode, and ONNX does not
        "floor": np.floor(at),
        "ceil": np.ceil(at),
        "round_prefer_floor": np.ceil(at.astype(float) - 0.5),
        "round_prefer_ceil": np.floor(at.astype(float) + 0.5),
    }[rounding]
    return _picking(nearest)


def _picking(indices: Array, taps: int = 1) -> Interpolation:
    weights = np.zeros((len(indices), taps), np.float32)
    weights[:, 0] = 1
    return Interpolation(
        indices=np.repeat(indices[:, None], taps, 1).astype(np.int32), weights=weights
    )


def _interpolate(builder: Builder, x: View, taps: dict[int, Interpolation]) -> View:
    """Resize one axis or two; all that are not rows or columns are channels."""
    addresses = x.addresses[None]  # an axis to serve as the rows where there is no other
    plane = [number + 1 for number in taps]
    if len(plane) == 1:
        plane = _plane_with(builder, addresses, plane[0])
    width = next(iter(taps.values())).indices.shape[1]
    rows, columns = (
        taps.get(number - 1) or _picking(np.arange(addresses.shape[number]), width)
        for number in plane
    )
    image = np.moveaxis(addresses, plane, (0, 1))
    source = builder.place(image.reshape(*image.shape[:2], -1), x.site)
    size = len(rows.indices), len(columns.indices)
    output = builder.emit(Resize, [source], (*size, source.channels), rows=rows, columns=columns)
    result = builder.addresses(output).reshape(*size, *image.shape[2:])
    return View(np.moveaxis(result, (0, 1), plane)[0])


def _plane_with(builder: Builder, addresses: Array, axis: int) -> list[int]:
    """The axis and a neighbour, as the rows and columns of the tensor that holds them if it can."""
    if tensor := whole(builder, addresses):
        for plane in ([axis - 1, axis], [axis, axis + 1]):
            if addresses.shape[plane[0] : plane[1] + 1] == tensor.shape[:2]:
                return plane
    return [0, axis]


def _extrapolate(op: Operation, x: View, axes: Sequence[_Axis]) -> View:
    addresses = x.addresses.copy()
    fill = op.builder.constant(np.array(op.get("extrapolation_value", 0.0)))
    for number, axis in enumerate(axes):
        if axis.changes:
            at = _coordinates(op, axis)
            np.moveaxis(addresses, number, 0)[(at < 0) | (at > axis.length - 1)] = fill
    return View(addresses)


CONVERTERS = {"Resize": Converter(_resize), "Upsample": Converter(_resize)}
