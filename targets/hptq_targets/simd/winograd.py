"""3 x 3 convolutions by Winograd's method, in 2.25 or 4 times fewer products.

    for each band of patches:          transform its input
        for each block of channels:    transform its taps, multiply, and transform the sums

Both factors need 16 bits, so this pays where the step takes 16-bit operands anyway. The package
holds the plain taps. `winograd_schemes.py` has the mathematics.
"""

from dataclasses import dataclass, replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Operands, tir
from hptq_tvm.backend.tir import Pointer, Value

from ..sizes import ceil_div, lay_out, round_up
from .conv_plan import ConvPlan
from .epilogue import VectorEpilogue
from .products import Products, Weights
from .staging import Staging
from .vectors import cover, load, type_of, view
from .winograd_schemes import SCHEMES, Line, Scheme, transform
from .work import FEWEST_TASKS, piece_start, stepping_back

_LEAST_CHANNELS = 16  # The input's transform takes whole registers, of up to 16 int16 lanes.
#: These are the sizes of a transformed input, a transformed tap, and a sum of their products.
_ITEM_BYTES = {"inputs": 2, "taps": 2, "products": 4}
_BAND_PATCHES = 48  # This is enough to make the transform of the weights negligible.
#: The cost model charges this for each point of a register that it transforms, by a patch's side.
_TRANSFORM_CYCLES = {2: 1.25, 4: 1.75}


@dataclass(frozen=True)
class _Patching:
    """A tile's pixels are patches here. Where a length does not divide, the last steps back."""

    plan: ConvPlan
    scheme: Scheme

    @property
    def rows(self) -> int:
        return ceil_div(self.plan.shape[0], self.scheme.side)

    @property
    def columns(self) -> int:
        return ceil_div(self.plan.shape[1], self.scheme.side)

    @property
    def band(self) -> int:
        """Its rows of patches."""
        return ceil_div(self.rows, max(self.rows * self.columns // _BAND_PATCHES, 1))

    def cycles(self) -> float:
        plan, points, patches = self.plan, self.scheme.points, self.band * self.columns
        steps = ceil_div(plan.input_channels, plan.dot.group)
        registers = plan.input_channels / (2 * plan.isa.lanes)
        each = points * _TRANSFORM_CYCLES[self.scheme.side]
        products = points * ceil_div(patches, plan.pixels) * (steps + 2) * plan.step_cycles()
        block = products + each * (registers * plan.width + 2 * patches * plan.vectors)
        return self.rows / self.band * (plan.blocks * block + each * registers * patches)


def winograd_kernel(direct: ConvPlan, cycles: float, request: KernelRequest) -> Kernel | None:
    """Return None unless it is exact for any input, and takes a tenth less than `cycles`."""
    node, x, window = direct.node, request.inputs[0], direct.node.window
    suits = (
        (window.size, window.strides, window.dilations) == ((3, 3), (1, 1), (1, 1))
        and (node.groups, x.grid.bits, direct.dot.operand) == (1, 8, "int16")
        and min(x.channels, request.output.channels) >= _LEAST_CHANNELS
    )
    if not suits:
        return None
    bound = _bound(node, x)
    exact = [s for s in SCHEMES if s.side <= min(direct.shape[:2]) and bound < 2 ** (31 - s.shift)]
    plans = (replace(direct, merged=1, pixels=p, vectors=v) for p in range(3, 9) for v in (2, 4))
    ways = (_Patching(plan, scheme) for plan in plans if plan.fits() for scheme in exact)
    best = min(ways, key=_Patching.cycles, default=None)
    if best is None or best.cycles() > 0.9 * cycles:
        return None
    return _WinogradNest(best, request).kernel()


def _bound(node: ir.IntConv, x: ir.Tensor) -> int:
    """Bound the sum of the products. Unsigned inputs cannot make all weights pull one way."""
    weight = node.weight.reshape(len(node.weight), -1)
    up, down = (side.sum(axis=1, dtype=np.int64) for side in (weight.clip(0), weight.clip(max=0)))
    return int((up - down if x.grid.signed else np.maximum(up, -down)).max()) * x.grid.magnitude


class _WinogradNest:
    def __init__(self, patching: _Patching, request: KernelRequest) -> None:
        self.plan, self.scheme = plan, scheme = patching.plan, patching.scheme
        self.rows, self.columns, self.band = patching.rows, patching.columns, patching.band
        self.register = 2 * plan.isa.lanes
        self.slots = round_up(self.band * self.columns, plan.pixels)
        self.depth = round_up(plan.input_channels, plan.dot.group * plan.dot.groups_a_load)
        self.by_blocks = plan.blocks >= FEWEST_TASKS and self.band == self.rows
        self.epilogue = VectorEpilogue(plan.isa, request)
        self.staging = Staging(plan, request.inputs[0], scheme.side * self.band * plan.columns)
        taps = np.pad(plan.node.weight, [(0, 0)] * 3 + [(0, self.depth - plan.input_channels)])
        by_tap = plan.in_blocks(taps).reshape(plan.blocks, 9, -1, self.register)
        blocks = by_tap.transpose(0, 2, 1, 3).reshape(plan.blocks, -1)
        self.weights = Weights(blocks, plan.node.weight_bits, plan.isa.width)
        # Each point's part is a cache line longer, so that they do not all share a cache set.
        self.strides = {
            "inputs": round_up(self.slots * self.depth, 64) + 32,
            "taps": round_up(self.depth * plan.lanes, 64) + 32,
            "products": round_up(self.slots * plan.lanes, 32) + 16,
        }
        sizes = (scheme.points * size * self.strides[name] for name, size in _ITEM_BYTES.items())
        _, *self.starts = lay_out(self.weights.scratch, *sizes)

    def kernel(self) -> Kernel:
        plan = self.plan
        return Kernel(
            name=f"winograd{self.scheme.side}_{plan.name}",
            body=self.body,
            constants=self.weights.constants | self.staging.constants | self.epilogue.constants,
            scratch=self.starts[-1] + self.staging.scratch,
            overread=2 * plan.isa.width,
            tasks=plan.channels // plan.width
            if self.by_blocks
            else plan.shape[0] // self.scheme.side,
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
            rows = stepping_back(operands, plan.shape[0], self.scheme.side)
        with tir.loop(*rows, self.band, name="band") as band:
            count = tir.let("count", tir.minimum(rows[1] - band, self.band))
            first, stop = self._row(band), self._row(band + count - 1) + self.scheme.side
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
        return tir.let("row", piece_start(patch_row, self.scheme.side, self.plan.shape[0]))

    def _column(self, patch_column: Value) -> Value:
        return tir.let("column", piece_start(patch_column, self.scheme.side, self.plan.shape[1]))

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
            offsets = (
                i * down + j * across for i, j in np.ndindex(self.scheme.span, self.scheme.span)
            )
            pixels = [load(patch, offset, self.register) for offset in offsets]
            slot = tir.let("slot", inputs + (row * self.columns + column) * self.depth + channel)
            for point, value in enumerate(transform(_held(self.scheme.input_line), pixels)):
                slot.store(point * self.strides["inputs"], value)

    def _transform_taps(self, weights: Pointer, taps: Pointer) -> None:
        with tir.loop(0, self.depth * self.plan.lanes, self.register) as at:
            source = tir.let("own", weights + 9 * at)
            nine = (load(source, n * self.register, self.register) for n in range(9))
            widened = [tir.cast(tap, "int16") for tap in nine]
            for point, value in enumerate(transform(_held(self.scheme.weight_line), widened)):
                taps.store(point * self.strides["taps"] + at, value)

    def _multiply(self, inputs: Pointer, taps: Pointer, products: Pointer, patches: Value) -> None:
        plan, lanes = self.plan, self.plan.isa.lanes
        trip = plan.dot.group * plan.dot.groups_a_load
        zeros = [[tir.const(0, type_of("int32", lanes))] * plan.vectors] * plan.pixels
        with (
            tir.loop(self.scheme.points, name="point") as point,
            tir.loop(0, patches, plan.pixels) as slot,
        ):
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
        """The columns of a patch are transformed in place, and then each row, for the epilogue."""
        plan, scheme, lanes = self.plan, self.scheme, self.plan.isa.lanes
        stride, line = self.strides["products"], _held(scheme.output_line)
        with tir.loop(count) as row, tir.loop(self.columns) as column:
            own = products + (row * self.columns + column) * plan.lanes
            own, down = own.view("uint32", "own"), scheme.span * stride  # These sums wrap.
            with tir.loop(scheme.span) as j, tir.loop(0, plan.lanes, lanes) as lane:
                top = tir.let("top", own + j * stride + lane)
                for i, sums in enumerate(
                    line([load(top, n * down, lanes) for n in range(scheme.span)])
                ):
                    top.store(i * down, sums)
            corner = tir.let("corner", self._row(band + row) * plan.columns + self._column(column))
            with tir.loop(scheme.side) as i:
                place = tir.let("place", (corner + i * plan.columns) * plan.channels + channel)
                places = [place + j * plan.channels for j in range(scheme.side)]
                tile = self.epilogue.start(operands, channel, places, plan.vectors)
                left = tir.let("left", own + i * down)
                for v in range(plan.vectors):
                    points = [load(left, n * stride + v * lanes, lanes) for n in range(scheme.span)]
                    for totals, scaled in zip(tile, line(points), strict=True):
                        sums = view(
                            scaled * tir.const(scheme.inverse, tir.dtype_of(scaled)), "int32"
                        )
                        totals[v] = tir.let("total", totals[v] + (sums >> scheme.shift))
                self.epilogue.store(operands, tile, channel, places, plan.width)


def _held(line: Line) -> Line:
    """Each result is a variable, or the second pass would repeat the first one's expressions."""
    return lambda values: [tir.let("value", value) for value in line(values)]
