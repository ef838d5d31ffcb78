"""Moves that repeat a short pattern: concats, slices, channel shuffles, space to depth and back.

The compiler knows where each code of the pattern comes from, so each register of the output is a
constant shuffle of a few loads.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Operands, tir
from hptq_tvm.backend.tir import Pointer, Value
from hptq_tvm.ir import Array

from ._isa import Isa
from ._vectors import bytes_of, load, part, type_of

_MOST_LOADS = 160  # of one pattern
_MOST_REPEATS = 8  # the rows or columns of a pattern


@dataclass(frozen=True)
class _Pattern:
    """The output is (band, step, code). A code comes from `source`, at `index` plus strides."""

    bands: int
    steps: int
    #: By code of the pattern. The source after the last input is the fill.
    source: Array
    index: Array
    band_stride: Array
    step_stride: Array


@dataclass(frozen=True)
class _Load:
    source: int
    index: int
    band_stride: int
    step_stride: int


def move_kernel(isa: Isa, request: KernelRequest) -> Kernel | None:
    node, output = request.node, request.output
    assert isinstance(node, ir.IntMove)
    width = isa.width // bytes_of(output.grid.dtype)
    found = _find_pattern(node, output, width)
    if found is None:
        return None
    pattern, rows_per_band = found
    period = len(pattern.source)
    lanes = min(width, period)
    starts = [min(start, period - lanes) for start in range(0, period, lanes)]
    recipes = [_recipe(pattern, range(start, start + lanes), width) for start in starts]
    if sum(len(loads) for loads, _ in recipes) > min(_MOST_LOADS, period // 2):
        return None
    constants = {}
    if node.fill is not None:
        fill = np.clip(node.fill, output.grid.lowest, output.grid.highest)
        constants["fill"] = np.resize(fill, output.channels + width).astype(output.grid.dtype)

    def read(operands: Operands, wanted: _Load, band: Value, step: Value) -> Value:
        if wanted.source == len(node.inputs):
            return load(operands.constants["fill"], wanted.index, width)
        at = wanted.index + band * wanted.band_stride + step * wanted.step_stride
        codes = load(operands.inputs[wanted.source], at, width)
        return _requantize(
            codes, operands.inputs[wanted.source], node.shifts[wanted.source], output.grid
        )

    def body(operands: Operands) -> None:
        with (
            tir.loop(operands.begin, operands.end, name="band") as band,
            tir.loop(pattern.steps, name="step") as step,
        ):
            place = tir.let("place", (band * pattern.steps + step) * period)
            for start, (loads, order) in zip(starts, recipes, strict=True):
                vectors = [read(operands, wanted, band, step) for wanted in loads]
                operands.output.store(place + start, part(_pick(vectors, order, width), 0, lanes))

    tasks = None if rows_per_band == 1 else pattern.bands
    return Kernel(f"move_{isa.name}", body, constants, overread=2 * isa.width, tasks=tasks)


def _requantize(codes: Value, source: Pointer, shift: int, grid: ir.Quantizer) -> Value:
    if not shift and source.dtype == grid.dtype:
        return codes
    wide = "int16" if bytes_of(source.dtype) == 1 and -7 <= shift <= 14 else "int32"
    value, dtype = tir.cast(codes, wide), type_of(wide, tir.lanes_of(codes))
    if shift > 0:
        value = (value + tir.const(1 << (shift - 1), dtype)) >> tir.const(shift, dtype)
    else:
        value = value << tir.const(-shift, dtype)
    return tir.let("codes", tir.cast(tir.clamp(value, grid.lowest, grid.highest), grid.dtype))


def _pick(vectors: list[Value], order: Array, width: int) -> Value:
    """Shuffle in one vector after another: LLVM does well with two at a time."""
    order = np.pad(order, (0, width - len(order)), "edge")
    owner, lane = np.divmod(order, width)
    result, placed = vectors[0], lane
    for number, vector in enumerate(vectors[1:], 1):
        result = tir.let(
            "picked", tir.shuffle([result, vector], np.where(owner == number, width + lane, placed))
        )
        placed = np.arange(width)
    return tir.shuffle([result], placed)


def _recipe(pattern: _Pattern, codes: range, width: int) -> tuple[list[_Load], Array]:
    """The loads for some codes of the pattern, and each code's lane among them."""
    loads: list[_Load] = []
    order = np.empty(len(codes), int)
    fields = pattern.source, pattern.band_stride, pattern.step_stride, pattern.index
    keys = sorted((*(int(field[code]) for field in fields), code) for code in codes)
    for source, band_stride, step_stride, index, code in keys:
        last = loads[-1] if loads else None
        same = last and (last.source, last.band_stride, last.step_stride) == (
            source,
            band_stride,
            step_stride,
        )
        if not (last and same and index < last.index + width):
            loads.append(_Load(source, index, band_stride, step_stride))
        order[code - codes.start] = (len(loads) - 1) * width + index - loads[-1].index
    return loads, order


def _find_pattern(node: ir.IntMove, output: ir.Tensor, width: int) -> tuple[_Pattern, int] | None:
    source = np.full(output.size, len(node.inputs))
    index = np.arange(output.size) % output.channels
    for piece in node.pieces:
        read, written = piece.indices()
        source[written], index[written] = piece.source, read
    rows, columns, channels = output.shape
    for pixels in _pattern_sizes(columns, channels, width):
        pattern = _as_pattern(source, index, rows, columns // pixels)
        if pattern:
            return pattern, 1
    return None


def _pattern_sizes(columns: int, channels: int, width: int) -> Iterator[int]:
    """The pixels that a pattern might have, those first that fill registers best."""
    most = max(_MOST_REPEATS, 4 * width // channels)
    sizes = [n for n in range(1, min(most, columns) + 1) if columns % n == 0]
    yield from sorted(
        sizes, key=lambda n: -(-n * channels // width) / n + n * channels / width**2 / 16
    )


def _as_pattern(source: Array, index: Array, bands: int, steps: int) -> _Pattern | None:
    source, index = source.reshape(bands, steps, -1), index.reshape(bands, steps, -1)
    first = index[0, 0]
    band_stride, step_stride = (
        index[min(1, bands - 1), 0] - first,
        index[0, min(1, steps - 1)] - first,
    )
    expected = (
        first
        + np.arange(bands)[:, None, None] * band_stride
        + np.arange(steps)[:, None] * step_stride
    )
    if np.any(source != source[0, 0]) or np.any(index != expected):
        return None
    return _Pattern(bands, steps, source[0, 0], first, band_stride, step_stride)
