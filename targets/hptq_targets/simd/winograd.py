"""3 x 3 convolutions by Winograd's F(2 x 2, 3 x 3), exactly, in 16 products rather than 36.

A *patch* is 2 x 2 output pixels, and reads 4 x 4 input pixels `d`. With the taps `g`,

    4 y = A' [(G g G') * (B' d B)] A

    B' = [1 0 -1 0; 0 1 1 0; 0 -1 1 0; 0 1 0 -1]    G = [1 0 0; 1 1 1; 1 -1 1; 0 0 1]
    A' = [2 1 1 0; 0 1 -1 -2]

Both factors need 16 bits, so this pays where the step takes 16-bit operands anyway. The package
holds the plain taps, which are transformed a block at a time.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Operands, tir
from hptq_tvm.backend.tir import Pointer, Value

from ..sizes import ceil_div, lay_out, round_up
from .conv_plan import ConvPlan
from .epilogue import VectorEpilogue
from .products import Products, Weights
from .staging import Staging
from .vectors import cover, load, type_of
from .work import FEWEST_TASKS, piece_start, stepping_back

_POINTS = 16  # A transformed patch is 4 x 4.
_LEAST_CHANNELS = 16  # The input's transform takes whole registers, of up to 16 int16 lanes.
#: These are the sizes of a transformed input, a transformed tap, and a sum of their products.
_ITEM_BYTES = {"inputs": 2, "taps": 2, "products": 4}
_BAND_PATCHES = 48  # This is enough to make the transform of the weights negligible.
_TRANSFORM_CYCLES = 20  # The cost model charges this to transform a register at all 16 points.


def _input_line(d: Sequence[Any]) -> list[Any]:
    return [d[0] - d[2], d[1] + d[2], d[2] - d[1], d[1] - d[3]]


def _weight_line(g: Sequence[Any]) -> list[Any]:
    return [g[0], g[0] + g[2] + g[1], g[0] + g[2] - g[1], g[2]]


def _output_line(m: Sequence[Any]) -> list[Any]:
    return [m[0] + m[0] + m[1] + m[2], m[1] - m[2] - m[3] - m[3]]


def _transform(line: Callable[[Sequence[Any]], list[Any]], square: list[Any]) -> list[Any]:
    """Apply `line` along the rows of a square, then down its columns. Squares are flat lists."""
    side = math.isqrt(len(square))
    across = [line(square[start : start + side]) for start in range(0, len(square), side)]
    down = [line(column) for column in zip(*across, strict=True)]
    return [value for row in zip(*down, strict=True) for value in row]


def winograd_kernel(direct: ConvPlan, request: KernelRequest) -> Kernel | None:
    """Return None unless it is exact for any input, and a tenth faster than the `direct` plan."""
    node, x, window = direct.node, request.inputs[0], direct.node.window
    suits = (
        (window.size, window.strides, window.dilations) == ((3, 3), (1, 1), (1, 1))
        and (node.groups, x.grid.bits, direct.dot.operand) == (1, 8, "int16")
        and min(x.channels, request.output.channels) >= _LEAST_CHANNELS
        and min(direct.shape[:2]) >= 2
    )
    if not suits:
        return None
    plans = (replace(direct, merged=1, pixels=p, vectors=v) for p in range(3, 9) for v in (2, 4))
    plan = min(filter(ConvPlan.fits, plans), key=_cycles)
    if _cycles(plan) > 0.9 * direct.cycles() or _bound(node, x) > ir.INT32_MAX:
        return None
    return _WinogradNest(plan, request).kernel()


def _patches(plan: ConvPlan) -> tuple[int, int]:
    """Count the rows and columns of patches. In an odd length, the last steps back by a pixel."""
    return ceil_div(plan.shape[0], 2), ceil_div(plan.shape[1], 2)


def _band_rows(plan: ConvPlan) -> int:
    rows, columns = _patches(plan)
    return ceil_div(rows, max(rows * columns // _BAND_PATCHES, 1))


def _cycles(plan: ConvPlan) -> float:
    (rows, columns), band = _patches(plan), _band_rows(plan)
    steps = ceil_div(plan.input_channels, plan.dot.group)
    registers = plan.input_channels / (2 * plan.isa.lanes)
    products = _POINTS * ceil_div(band * columns, plan.pixels) * (steps + 2) * plan.step_cycles()
    transforms = registers * plan.width + 2 * band * columns * plan.vectors  # of taps and outputs
    block = products + _TRANSFORM_CYCLES * transforms
    return rows / band * (plan.blocks * block + _TRANSFORM_CYCLES * registers * band * columns)


def _bound(node: ir.IntConv, x: ir.Tensor) -> int:
    """Bound every partial sum. An input adds four codes, and `gains` bounds the columns of A'."""
    taps = [node.weight[:, i, j].astype(np.int16) for i, j in np.ndindex(3, 3)]
    sums = [np.abs(point).sum(axis=1, dtype=np.int64) for point in _transform(_weight_line, taps)]
    gains = np.outer([2, 1, 1, 2], [2, 1, 1, 2]).ravel()
    return int((gains @ sums).max()) * 4 * x.grid.magnitude


class _WinogradNest:
    def __init__(self, plan: ConvPlan, request: KernelRequest) -> None:
        self.plan, self.register = plan, 2 * plan.isa.lanes
        self.rows, self.columns = _patches(plan)
        self.band = _band_rows(plan)
        self.slots = round_up(self.band * self.columns, plan.pixels)
        self.depth = round_up(plan.input_channels, plan.dot.group * plan.dot.groups_a_load)
        self.by_blocks = plan.blocks >= FEWEST_TASKS and self.band == self.rows
        self.epilogue = VectorEpilogue(plan.isa, request)
        self.staging = Staging(plan, request.inputs[0], 2 * self.band * plan.columns)
        taps = np.pad(plan.node.weight, [(0, 0)] * 3 + [(0, self.depth - plan.input_channels)])
        by_tap = plan.in_blocks(taps).reshape(plan.blocks, 9, -1, self.register)
        blocks = by_tap.transpose(0, 2, 1, 3).reshape(plan.blocks, -1)
        self.weights = Weights(blocks, plan.node.weight_bits, plan.isa.width)
        # Each point's part is a cache line longer, so that the 16 do not share a cache set.
        self.strides = {
            "inputs": round_up(self.slots * self.depth, 64) + 32,
            "taps": round_up(self.depth * plan.lanes, 64) + 32,
            "products": round_up(self.slots * plan.lanes, 32) + 16,
        }
        sizes = (_POINTS * size * self.strides[name] for name, size in _ITEM_BYTES.items())
        _, *self.starts = lay_out(self.weights.scratch, *sizes)

    def kernel(self) -> Kernel:
        plan = self.plan
        return Kernel(
            name=f"winograd_{plan.name}",
            body=self.body,
            constants=self.weights.constants | self.staging.constants | self.epilogue.constants,
            scratch=self.starts[-1] + self.staging.scratch,
            overread=2 * plan.isa.width,
            tasks=plan.channels // plan.width if self.by_blocks else plan.shape[0] // 2,
        )

    def body(self, operands: Operands) -> None:
        plan = self.plan
        inputs, taps, products = (
            (operands.scratch + start).view(f"int{8 * size}", name)
            for start, (name, size) in zip(self.starts, _ITEM_BYTES.items(), strict=False)
        )
        rows, blocks = (0, self.rows), (0, plan.blocks)
        if self.by_blocks:
            blocks = stepping_back(operands, plan.channels, plan.width)
        else:
            rows = stepping_back(operands, plan.shape[0], 2)
        with tir.loop(*rows, self.band, name="band") as band:
            count = tir.let("count", tir.minimum(rows[1] - band, self.band))
            first, stop = self._row(band), self._row(band + count - 1) + 2
            room = operands.scratch + self.starts[-1]
            source = self.staging.stage(operands, room, first * plan.columns, stop * plan.columns)
            self._transform_inputs(source, inputs, band, count)
            with tir.loop(*blocks, name="block") as block:
                self._transform_taps(self.weights.block(operands, block), taps)
                self._multiply(inputs, taps, products, count * self.columns)
                channel = piece_start(block, plan.width, plan.channels)
                self._transform_outputs(
                    operands, products, band, count, tir.let("channel", channel)
                )

    def _row(self, patch_row: Value) -> Value:
        return tir.let("row", tir.minimum(2 * patch_row, self.plan.shape[0] - 2))

    def _column(self, patch_column: Value) -> Value:
        return tir.let("column", tir.minimum(2 * patch_column, self.plan.shape[1] - 2))

    def _transform_inputs(
        self, source: Pointer, inputs: Pointer, band: Value, count: Value
    ) -> None:
        down, across = self.staging.tap_strides
        with (
            tir.loop(count) as row,
            tir.loop(self.columns) as column,
            cover(0, self.plan.input_channels, self.register) as channel,
        ):
            corner = self._row(band + row) * down + self._column(column) * across + channel
            patch = tir.let("patch", source + corner)
            offsets = (i * down + j * across for i, j in np.ndindex(4, 4))
            pixels = [load(patch, offset, self.register) for offset in offsets]
            slot = tir.let("slot", inputs + (row * self.columns + column) * self.depth + channel)
            for point, value in enumerate(_transform(_input_line, pixels)):
                slot.store(point * self.strides["inputs"], value)

    def _transform_taps(self, weights: Pointer, taps: Pointer) -> None:
        with tir.loop(0, self.depth * self.plan.lanes, self.register) as at:
            source = tir.let("own", weights + 9 * at)
            nine = (load(source, n * self.register, self.register) for n in range(9))
            widened = [tir.cast(tap, "int16") for tap in nine]
            for point, value in enumerate(_transform(_weight_line, widened)):
                taps.store(point * self.strides["taps"] + at, value)

    def _multiply(self, inputs: Pointer, taps: Pointer, products: Pointer, patches: Value) -> None:
        plan, lanes = self.plan, self.plan.isa.lanes
        trip = plan.dot.group * plan.dot.groups_a_load
        zeros = [[tir.const(0, type_of("int32", lanes))] * plan.vectors] * plan.pixels
        with tir.loop(_POINTS, name="point") as point, tir.loop(0, patches, plan.pixels) as slot:
            codes = tir.let("codes", inputs + point * self.strides["inputs"] + slot * self.depth)
            totals = Products(plan.dot, zeros)
            with tir.loop(0, self.depth, trip) as at:
                rows = [load(codes, at + n * self.depth, trip) for n in range(plan.pixels)]
                totals.add(rows, taps + point * self.strides["taps"] + at * plan.lanes)
            own = tir.let("own", products + point * self.strides["products"] + slot * plan.lanes)
            for number, value in enumerate(value for row in totals.tile() for value in row):
                own.store(number * lanes, value)

    def _transform_outputs(
        self, operands: Operands, products: Pointer, band: Value, count: Value, channel: Value
    ) -> None:
        plan, lanes = self.plan, self.plan.isa.lanes
        with tir.loop(count) as row, tir.loop(self.columns) as column:
            corner = self._row(band + row) * plan.columns + self._column(column)
            place = tir.let("place", corner * plan.channels + channel)
            places = [place + (i * plan.columns + j) * plan.channels for i, j in np.ndindex(2, 2)]
            tile = self.epilogue.start(operands, channel, places, plan.vectors)
            own = tir.let("own", products + (row * self.columns + column) * plan.lanes)
            for v in range(plan.vectors):
                offsets = (n * self.strides["products"] + v * lanes for n in range(_POINTS))
                sums = _transform(_output_line, [load(own, at, lanes) for at in offsets])
                for totals, fourfold in zip(tile, sums, strict=True):
                    totals[v] = tir.let("total", totals[v] + (fourfold >> 2))
            self.epilogue.store(operands, tile, channel, places, plan.width)
