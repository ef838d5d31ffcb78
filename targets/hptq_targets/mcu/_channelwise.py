"""The loop nest of depthwise convolutions, pools and elementwise operators.

Steps read runs of pixels straight from the input. A pixel whose window holds padding is gathered
into a patch first.
"""

from __future__ import annotations

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Operands, tir

from ._epilogue import split
from ._patches import Patches
from ._scratch import Scratch
from ._steps import Channelwise, InstructionSet, Reads, Step, Tile, width

# Steps unroll their taps. A pool's sum of 8-bit codes must also fit 15 bits and a sign.
_MOST_WEIGHTED_TAPS = 81
_MOST_POOLED_TAPS = 128


def channelwise_kernel(isa: InstructionSet, request: KernelRequest) -> Kernel | None:
    tile = isa.channelwise_tile(request) if _is_channelwise(request) else None
    if tile is None:
        return None
    nest = _ChannelwiseNest(isa, request, tile)
    # Without multiplications to save, a second pass over the sums would cost more than it gains.
    if nest.aftermath and isinstance(request.node, ir.IntMap | ir.IntBinary):
        return None
    return nest.kernel()


def _is_channelwise(request: KernelRequest) -> bool:
    node, shape = request.node, request.output.shape
    match node:
        case ir.IntConv():
            return node.is_depthwise and node.window.taps <= _MOST_WEIGHTED_TAPS
        case ir.IntPool():
            one_weight = node.weight is None or node.weight.min() == node.weight.max()
            narrow = request.inputs[0].grid.bits == 8
            return one_weight and narrow and node.window.taps <= _MOST_POOLED_TAPS
        case ir.IntBinary():
            first, second = (tensor.shape for tensor in request.inputs)
            return first == shape and second in (shape, (1, 1, shape[2]))
    return isinstance(node, ir.IntMap)


class _ChannelwiseNest:
    def __init__(self, isa: InstructionSet, request: KernelRequest, tile: Tile) -> None:
        node, x = request.node, request.inputs[0]
        assert isinstance(node, ir.IntConv | ir.IntPool | ir.IntBinary | ir.IntMap)
        self._isa, self._request = isa, request
        channels = x.channels + -x.channels % tile.channels
        finish, self.aftermath = split(request, channels, with_residual=False)
        dtypes = tuple(tensor.grid.dtype for tensor in request.inputs)
        moves = isinstance(node, ir.IntBinary) and request.inputs[1].shape == x.shape
        second_stride = channels * width(dtypes[1]) if moves else 0
        self._layer = Channelwise(node, dtypes, finish, tile, channels, second_stride)
        window = node.window if isinstance(node, ir.IntConv | ir.IntPool) else ir.Window()
        self._patches = patches = Patches(x, window, _pad_value(request), isa.overrun)

        steps = isa.channelwise(self._layer)
        self._records = steps.records
        inner = len(patches.inner_columns) if patches.inner_rows else 0
        self._pixels = next((count for count in tile.pixels if count <= inner), 1)
        #: The output columns that inner rows compute without gathering.
        self._run = patches.inner_columns[: inner - inner % self._pixels]
        self._direct = self._gathered = None
        if self._run:
            stride = window.strides[1] * patches.pixel_size
            self._direct = steps.step(Reads(self._pixels, patches.taps, stride))
        if (len(patches.inner_rows), len(self._run)) != request.output.shape[:2]:
            taps = tuple(range(0, patches.size, patches.pixel_size))
            self._gathered = steps.step(Reads(1, taps, 0))

        self._overread = max(isa.overrun, (channels - x.channels) * width(x.grid.dtype))
        self._scratch = scratch = Scratch()
        self._patch = scratch.reserve(patches.size + self._overread if self._gathered else 0)
        sums = self._pixels * self._layer.output_stride
        self._sums = scratch.reserve(sums if self.aftermath else 0)

    def kernel(self) -> Kernel:
        node, steps = self._layer.node, filter(None, (self._direct, self._gathered))
        kind = "depthwise" if isinstance(node, ir.IntConv) else node.op.removeprefix("int_")
        constants = {"records": self._records.flat(), **self._patches.constants}
        return Kernel(
            name=f"{kind}_{self._isa.name}_{self._pixels}x{self._layer.tile.channels}",
            body=self._body,
            constants=constants | (self.aftermath.constants if self.aftermath else {}),
            scratch=self._scratch.size,
            lag=0,
            overread=self._overread,
            prelude=(*self._isa.prelude, *(piece for step in steps for piece in step.prelude)),
        )

    def _body(self, operands: Operands) -> None:
        x = operands.inputs[0].view("uint8", "x")
        with tir.loop(operands.begin, operands.end, name="row") as row:
            if not self._gathered:
                self._inner_run(operands, x, row)
                return
            column = tir.register("column", 0)
            with tir.while_(column.value < self._request.output.shape[1]):
                starts = self._direct is not None and column.value == self._run.start
                with tir.when(tir.all_of(starts, self._patches.is_inner(0, row))):
                    self._inner_run(operands, x, row)
                    column.value = self._run.stop
                with tir.otherwise():
                    self._edge_pixel(operands, x, row, column.value)
                    column.value += 1

    def _inner_run(self, operands: Operands, x: tir.Pointer, row: tir.Value) -> None:
        if self._direct is None:
            return
        run, pixels = self._run, self._pixels
        # The sums of only one tile have room in scratch memory.
        tiles = 1 if self.aftermath else len(run) // pixels
        with tir.loop(run.start, run.stop, tiles * pixels, name="first") as column:
            source = x + self._patches.corner(row, column)
            self._compute(operands, self._direct, source, (row, column), (tiles, pixels))

    def _edge_pixel(
        self, operands: Operands, x: tir.Pointer, row: tir.Value, column: tir.Value
    ) -> None:
        assert self._gathered
        patch, patches = operands.scratch + self._patch, self._patches

        def take(offset: tir.Value, source: tir.Pointer, size: int) -> None:
            self._isa.copy(patch + offset, source, size, patches.aligned)

        padding = operands.constants.get("padding")
        patches.gather(x, padding, (row, column), take, mostly_inner=False)
        self._compute(operands, self._gathered, patch, (row, column), (1, 1))

    def _compute(
        self,
        operands: Operands,
        step: Step,
        source: tir.Pointer,
        place: tuple[tir.Value, tir.Value],
        amount: tuple[int, int],
    ) -> None:
        """`amount` is the number of tiles, and of pixels in each."""
        _, columns, channels = self._request.output.shape
        layer, records = self._layer, operands.constants["records"]
        pixel, (tiles, pixels) = place[0] * columns + place[1], amount
        second = []
        if isinstance(layer.node, ir.IntBinary):
            second.append(operands.inputs[1] + (pixel * channels if layer.second_stride else 0))
        if self.aftermath:
            sums = (operands.scratch + self._sums).view("int32", "sums")
            step.run(source, records, sums, tiles, *second)
            self.aftermath(operands, sums, (pixels, layer.channels), pixel)
        else:
            step.run(source, records, operands.output + pixel * channels, tiles, *second)


def _pad_value(request: KernelRequest) -> ir.Array:
    node = request.node
    if isinstance(node, ir.IntConv):
        return node.pad_value
    is_maximum = isinstance(node, ir.IntPool) and node.weight is None
    return np.array(request.inputs[0].grid.lowest if is_maximum else 0)
