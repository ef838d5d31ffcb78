"""Moves that repeat a short pattern: concats, slices, channel shuffles, space to depth and back.

The compiler knows where each code of the pattern comes from, so each register of the output is a
constant shuffle of a few loads.
"""

from typing import NamedTuple

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Operands, tir
from hptq_tvm.backend.tir import Value
from hptq_tvm.ir import Array

from ..sizes import bytes_of, ceil_div
from .isa import Isa
from .vectors import element_of, load, part, shifted, type_of

# A pattern is unrolled, so these limits on it trade code size against the moves that qualify. It
# may have more pixels if they fill fewer than four registers.
_MOST_LOADS, _MOST_PIXELS = 160, 8


class _Origin(NamedTuple):
    """Where a code of the pattern comes from. The source after the last input is the fill."""

    source: int
    row_stride: int
    repeat_stride: int
    offset: int


def move_kernel(isa: Isa, request: KernelRequest) -> Kernel | None:
    node, output = request.node, request.output
    assert isinstance(node, ir.IntMove)
    width = isa.width // bytes_of(output.grid.dtype)
    pattern = _find_pattern(node, output, width)
    if pattern is None:
        return None
    period, lanes = len(pattern), min(width, len(pattern))
    repeats = output.shape[1] * output.channels // period
    starts = [min(start, period - lanes) for start in range(0, period, lanes)]
    plans = [_plan_loads(pattern[start : start + lanes], width) for start in starts]
    if sum(len(loads) for loads, _ in plans) > min(_MOST_LOADS, period // 2):
        return None
    constants = {}
    if node.fill is not None:
        fill = np.clip(node.fill, output.grid.lowest, output.grid.highest)
        constants["fill"] = np.resize(fill, output.channels + width).astype(output.grid.dtype)

    def read(operands: Operands, origin: _Origin, row: Value, repeat: Value) -> Value:
        if origin.source == len(node.inputs):
            return load(operands.constants["fill"], origin.offset, width)
        at = origin.offset + row * origin.row_stride + repeat * origin.repeat_stride
        codes = load(operands.inputs[origin.source], at, width)
        return _requantize(codes, node.shifts[origin.source], output.grid)

    def body(operands: Operands) -> None:
        with (
            tir.loop(operands.begin, operands.end, name="row") as row,
            tir.loop(repeats, name="repeat") as repeat,
        ):
            place = tir.let("place", (row * repeats + repeat) * period)
            for start, (loads, order) in zip(starts, plans, strict=True):
                vectors = [read(operands, origin, row, repeat) for origin in loads]
                operands.output.store(place + start, part(_pick(vectors, order, width), 0, lanes))

    return Kernel(f"move_{isa.name}", body, constants, overread=2 * isa.width)


def _requantize(codes: Value, shift: int, grid: ir.Quantizer) -> Value:
    if not shift and element_of(codes) == grid.dtype:
        return codes
    # Within these shifts, a byte stays inside int16: 255 << 7 and 255 + 2**13 are below 2**15.
    wide = "int16" if bytes_of(element_of(codes)) == 1 and -7 <= shift <= 14 else "int32"
    half = tir.const(1 << shift >> 1 if shift > 0 else 0, type_of(wide, tir.lanes_of(codes)))
    value = shifted(tir.cast(codes, wide) + half, -shift)
    return tir.let("codes", tir.cast(tir.clamp(value, grid.lowest, grid.highest), grid.dtype))


def _pick(vectors: list[Value], order: Array, width: int) -> Value:
    """Shuffle in one vector after another: LLVM does well with two at a time."""
    owner, lane = np.divmod(np.pad(order, (0, width - len(order)), "edge"), width)
    result, placed = vectors[0], lane
    for number, vector in enumerate(vectors[1:], 1):
        chosen = np.where(owner == number, width + lane, placed)
        result, placed = tir.let("picked", tir.shuffle([result, vector], chosen)), np.arange(width)
    return tir.shuffle([result], placed)


def _plan_loads(origins: list[_Origin], width: int) -> tuple[list[_Origin], Array]:
    """The loads that hold these codes, and each code's lane among them."""
    loads: list[_Origin] = []
    lanes = {}
    for origin in sorted(set(origins)):
        in_step = loads and loads[-1]._replace(offset=origin.offset) == origin
        if not in_step or origin.offset >= loads[-1].offset + width:
            loads.append(origin)
        lanes[origin] = (len(loads) - 1) * width + origin.offset - loads[-1].offset
    return loads, np.array([lanes[origin] for origin in origins])


def _find_pattern(node: ir.IntMove, output: ir.Tensor, width: int) -> list[_Origin] | None:
    source = np.full(output.size, len(node.inputs))
    index = np.arange(output.size) % output.channels
    for piece in node.pieces:
        read, written = piece.indices()
        source[written], index[written] = piece.source, read
    rows, columns, channels = output.shape
    for pixels in _pattern_sizes(columns, channels, width):
        shape = rows, columns // pixels, pixels * channels
        if pattern := _as_pattern(source.reshape(shape), index.reshape(shape)):
            return pattern
    return None


def _pattern_sizes(columns: int, channels: int, width: int) -> list[int]:
    """List the pixel counts that a pattern might have, with those that fill registers first."""

    def cost(pixels: int) -> float:
        registers = ceil_div(pixels * channels, width)
        return registers / pixels + registers / width / 16  # the second term favours short code

    most = min(max(_MOST_PIXELS, 4 * width // channels), columns, _MOST_LOADS * width // channels)
    return sorted((n for n in range(1, most + 1) if columns % n == 0), key=cost)


def _as_pattern(source: Array, index: Array) -> list[_Origin] | None:
    """The arrays are (row, repeat, code of the pattern)."""
    rows, repeats, _ = index.shape
    first = index[0, 0]
    row_stride = index[min(1, rows - 1), 0] - first
    repeat_stride = index[0, min(1, repeats - 1)] - first
    row, repeat = np.arange(rows)[:, None, None], np.arange(repeats)[:, None]
    expected = first + row * row_stride + repeat * repeat_stride
    if np.any(source != source[0, 0]) or np.any(index != expected):
        return None
    fields = np.stack([source[0, 0], row_stride, repeat_stride, first], axis=1)
    return [_Origin(*own) for own in fields.tolist()]
