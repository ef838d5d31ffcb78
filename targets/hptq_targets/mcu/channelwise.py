"""The loop nest of depthwise convolutions, pools and elementwise operators.

Each output row is cut into runs of pixels. A microkernel computes a run from a strip of the input.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Operands, tir
from hptq_tvm.backend.tir import Pointer, Value

from ..sizes import bytes_of, lay_out, round_up
from .epilogue import split
from .microkernels import Channelwise, InstructionSet, Reads, Tile
from .strips import Strips

_MOST_WEIGHTED_TAPS = 81  # Taps are unrolled, so this limit of 9 x 9 bounds the size of the code.
_MOST_POOLED_TAPS = 128  # A pool sums its unrolled taps in an int16, and 128 * 255 < 2**15.
_MOST_TAPS_A_TRIP = 32  # Where a pool loops, this trades code size against the loop's overhead.


def channelwise_kernel(isa: InstructionSet, request: KernelRequest) -> Kernel | None:
    commutes = isinstance(request.node, ir.IntBinary) and request.node.kind != "sub"
    if commutes and request.inputs[0].shape != request.output.shape:
        return _with_inputs_swapped(isa, request)
    tile = isa.channelwise_tile(request) if _is_channelwise(request) else None
    if tile is None:
        return None
    nest = _ChannelwiseNest(isa, request, tile)
    # Without multiplications to save, a second pass over the sums would cost more than it gains.
    if nest.unfused and isinstance(request.node, ir.IntMap | ir.IntBinary):
        return None
    return nest.kernel()


def _with_inputs_swapped(isa: InstructionSet, request: KernelRequest) -> Kernel | None:
    """Microkernels can broadcast only their second input, so a smaller first one goes there."""
    node, (first, second) = request.node, request.inputs
    assert isinstance(node, ir.IntBinary)
    if second.shape != request.output.shape:
        return None
    node = replace(node, inputs=node.inputs[::-1], lifts=node.lifts[::-1])
    kernel = channelwise_kernel(isa, replace(request, node=node, inputs=(second, first)))
    if kernel is None:
        return None
    write = kernel.body
    return replace(kernel, body=lambda given: write(replace(given, inputs=given.inputs[::-1])))


def _is_channelwise(request: KernelRequest) -> bool:
    node, shape = request.node, request.output.shape
    match node:
        case ir.IntConv():
            return node.window.taps <= _MOST_WEIGHTED_TAPS
        case ir.IntPool():
            one_weight = node.weight is None or node.weight.min() == node.weight.max()
            fits = _can_loop(node) or node.window.taps <= _MOST_POOLED_TAPS
            return one_weight and fits and request.inputs[0].grid.bits == 8
        case ir.IntBinary():
            first, second = (tensor.shape for tensor in request.inputs)
            return first == shape and second in (shape, (1, 1, shape[2]))
    return isinstance(node, ir.IntMap)


def _can_loop(node: ir.Node) -> bool:
    """Whether a pool can sum in parts. Each part is scaled, which a right shift makes inexact."""
    if not isinstance(node, ir.IntPool) or node.weight is None:
        return False
    return node.lift >= 0 and node.window.size[1] <= _MOST_POOLED_TAPS


def _looped(reads: Reads, columns: int) -> Reads:
    """Roll the taps into a loop if they divide into like trips, each at least a window's row."""
    taps = np.array(reads.taps)
    for count in (*range(min(_MOST_TAPS_A_TRIP, len(taps) - 1), columns, -1), columns):
        if len(taps) % count == 0 and count < len(taps):
            moves = np.diff(taps.reshape(-1, count), axis=0)
            if moves.min() == moves.max():
                trips, stride = len(taps) // count, int(moves.min())
                return replace(reads, taps=reads.taps[:count], trips=trips, trip_stride=stride)
    return reads


class _ChannelwiseNest:
    def __init__(self, isa: InstructionSet, request: KernelRequest, tile: Tile) -> None:
        node, x = request.node, request.inputs[0]
        assert isinstance(node, ir.IntConv | ir.IntPool | ir.IntBinary | ir.IntMap)
        self._isa, self._request = isa, request
        channels = round_up(x.channels, tile.channels)
        fused, self.unfused = split(request, channels, isa.lanes, with_residual=False)
        dtypes = tuple(tensor.grid.dtype for tensor in request.inputs)
        moves = isinstance(node, ir.IntBinary) and request.inputs[1].shape == x.shape
        second_stride = channels * bytes_of(dtypes[1]) if moves else 0
        self._layer = Channelwise(node, dtypes, fused, tile, channels, second_stride)
        window = node.window if isinstance(node, ir.IntConv | ir.IntPool) else ir.Window()
        self._strips = strips = Strips(isa, x, window, _pad_value(request), tile.pixels[0])

        generator = isa.channelwise(self._layer)
        self._records = generator.records
        counts = {pixels for group in strips.runs() for pixels, _, _ in self._cut(group.step)}
        reads = Reads(1, strips.taps, strips.stride)
        if _can_loop(node) and window.taps > 2 * _MOST_TAPS_A_TRIP:
            reads = _looped(reads, window.size[1])
        self._microkernels = {
            n: generator.microkernel(replace(reads, pixels=n)) for n in sorted(counts, reverse=True)
        }
        # The last tile reads its idle channels, and then points to where the next one would start.
        skipped = max(window.strides[1] - window.span[1], 0) * x.channels
        beyond = (channels - x.channels + skipped) * bytes_of(x.grid.dtype)
        self._overread = max(isa.overrun, beyond)
        strip = strips.size + self._overread if strips.size else 0
        sums = max(counts) * self._layer.output_stride if self.unfused else 0
        self._strip, self._sums, self._scratch = lay_out(strip, sums)

    def _cut(self, columns: int) -> Iterator[tuple[int, int, int]]:
        """Cut a run into tiles. For each size, yield the size, the first column and the count."""
        done = 0
        for pixels in self._layer.tile.pixels:
            if tiles := (columns - done) // pixels:
                yield pixels, done, tiles
                done += tiles * pixels

    def kernel(self) -> Kernel:
        node = self._layer.node
        kind = "depthwise" if isinstance(node, ir.IntConv) else node.op.removeprefix("int_")
        constants = {"records": self._records.flat(), **self._strips.constants}
        kernel = Kernel(
            name=f"{kind}_{self._isa.name}_{max(self._microkernels)}x{self._layer.tile.channels}",
            body=self._body,
            constants=constants | (self.unfused.constants if self.unfused else {}),
            scratch=self._scratch,
            lag=0,
            overread=self._overread,
        )
        aligned = all(x.channels * x.grid.bits % 32 == 0 for x in self._request.inputs)
        return self._isa.completed(kernel, self._microkernels.values(), aligned)

    def _body(self, operands: Operands) -> None:
        x = operands.inputs[0].view("uint8", "x")
        room, padding = operands.scratch + self._strip, operands.constants.get("padding")
        with tir.loop(operands.begin, operands.end, name="row") as row:
            for group in self._strips.runs():
                with tir.loop(group.start, group.stop, group.step, name="column") as column:
                    strip = self._strips.fetch(x, room, padding, (row, column), group)
                    pixel = row * self._request.output.shape[1] + column
                    for pixels, first, tiles in self._cut(group.step):
                        source = strip + first * self._strips.stride
                        self._compute(operands, source, pixel + first, pixels, tiles)

    def _compute(
        self, operands: Operands, source: Pointer, pixel: Value, pixels: int, tiles: int
    ) -> None:
        layer, records = self._layer, operands.constants["records"]
        microkernel = self._microkernels[pixels]
        if self.unfused:
            sums = (operands.scratch + self._sums).view("int32", "sums")
            with tir.loop(0, tiles * pixels, pixels, name="first") as first:
                microkernel.run(source + first * self._strips.stride, records, sums, 1)
                self.unfused(operands, sums, (pixels, layer.channels), pixel + first, 0)
            return
        start = pixel * layer.channels
        second = []
        if isinstance(layer.node, ir.IntBinary):
            second.append(operands.inputs[1] + (start if layer.second_stride else 0))
        microkernel.run(source, records, operands.output + start, tiles, *second)


def _pad_value(request: KernelRequest) -> ir.Array:
    node = request.node
    if isinstance(node, ir.IntConv):
        return node.pad_value
    is_maximum = isinstance(node, ir.IntPool) and node.weight is None
    return np.array(request.inputs[0].grid.lowest if is_maximum else 0)
