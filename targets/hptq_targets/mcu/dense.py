"""The loop nest of dense convolutions: tiles of pixels, and for each, all the channels.

A tile's patches are staged before any of its outputs is written, so the output may follow closely
behind the input in memory. A grouped convolution is one such pass for each group.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hptq_tvm import ir
from hptq_tvm.backend import Kernel, KernelRequest, Operands, tir
from hptq_tvm.backend.tir import Pointer, Value

from ..sizes import bytes_of, ceil_div, lay_out
from .epilogue import split
from .microkernels import Dense, InstructionSet, PatchLayout, Tile, fills, is_one_pixel
from .patches import Patches, PixelPosition

# One call of a microkernel computes fewer channels where their sums, or their unpacked 4-bit
# weights, need scratch memory. These limits trade that memory against the number of calls.
_MOST_BUFFERED_SUMS, _MOST_BUFFERED_OF_ONE_PIXEL = 32, 128
_FEWEST_UNPACKED, _MOST_UNPACKED_BYTES = 4, 512

# Patches this small are staged with no loop over the pixels, which trades code size for speed.
_MOST_UNROLLED_BYTES = 16


def dense_kernel(isa: InstructionSet, request: KernelRequest) -> Kernel | None:
    tile = isa.dense_tile(request)
    if tile is None or not fills(request, tile.channels):
        return None
    return _DenseNest(isa, request, tile).kernel()


def _needed(tile: Tile, request: KernelRequest) -> tuple[int, ...]:
    """The pixel counts of the microkernels that some band of rows can need."""
    rows, columns, _ = request.output.shape
    counts = []
    for count in tile.pixels:
        if count <= rows * columns:
            counts.append(count)
            if all(number % count == 0 for number in (columns, *counts)):
                break
    return tuple(counts)


def _largest_divisor(total: int, unit: int, most: int) -> int:
    return max(n for n in range(unit, max(unit, most) + 1, unit) if total % n == 0)


class _DenseNest:
    def __init__(self, isa: InstructionSet, request: KernelRequest, tile: Tile) -> None:
        node, x = request.node, request.inputs[0]
        assert isinstance(node, ir.IntConv)
        self._isa, self._request, self._groups = isa, request, node.groups
        self._patches = Patches(x, node, isa.overrun)
        self._nibbles = isa.nibbles if node.weight_bits <= 4 else None
        self._layer = self._plan(node, replace(tile, pixels=_needed(tile, request)))
        generator = isa.dense(self._layer)
        self._microkernels = {n: generator.microkernel(n) for n in self._layer.tile.pixels}
        self._records = records = generator.records
        self._stored = self._nibbles.pack(records) if self._nibbles else records
        self._records_a_call = self._layer.channels // tile.channels
        offsets = lay_out(*self._scratch_sizes())
        self._staged, self._bounce, self._sums, self._unpacked, self._scratch = offsets

    def _plan(self, node: ir.IntConv, tile: Tile) -> Dense:
        request = self._request
        weight = node.weight.reshape(len(node.weight), -1)
        weight = np.pad(weight, ((0, -len(weight) % tile.channels), (0, 0)))
        fused, self._unfused = split(request, len(weight), self._isa.lanes, with_residual=True)
        buffered = _MOST_BUFFERED_OF_ONE_PIXEL if tile.pixels == (1,) else _MOST_BUFFERED_SUMS
        most = buffered if self._unfused else len(weight)
        if self._nibbles:
            most = min(most, max(_FEWEST_UNPACKED, _MOST_UNPACKED_BYTES // weight.shape[1]))
        channels = _largest_divisor(len(weight) // node.groups, tile.channels, most)
        return Dense(
            weight=weight,
            weight_bits=node.weight_bits,
            dtype=request.inputs[0].grid.dtype,
            fused=fused,
            tile=tile,
            channels=channels,
            output_stride=bytes_of(fused.dtype) * (channels if self._unfused else len(weight)),
            residual_stride=bytes_of(fused.residual_dtype) * request.output.channels,
            is_aligned=is_one_pixel(request) or self._patches.size % 4 == 0,
        )

    def _scratch_sizes(self) -> Iterator[int]:
        """Size the staged patches, the bounce buffer, the sums and the unpacked weights."""
        patches, overrun, layer = self._patches, self._isa.overrun, self._layer
        layouts = {pixels: each.staging for pixels, each in self._microkernels.items()}
        plain = {n: 0 if patches.are_in_place else n * patches.size + overrun for n in layouts}
        yield max(layout.size if layout else plain[n] for n, layout in layouts.items())
        bounces = any(map(self._needs_bounce_buffer, layouts.values()))
        yield patches.size + overrun if bounces else 0
        yield layer.tile.pixels[0] * layer.output_stride if self._unfused else 0
        unpacked = self._records_a_call * self._records.size
        yield unpacked + 2 * self._nibbles.block if self._nibbles else 0

    def _needs_bounce_buffer(self, staging: PatchLayout | None) -> bool:
        """Whether a patch must be put together first, since staging cannot take it in pieces."""
        if staging is None or self._patches.are_in_place:
            return False
        return self._patches.pixel_size % staging.granule != 0

    def kernel(self) -> Kernel:
        tile, unfused = self._layer.tile, self._unfused
        constants = {"records": self._stored.flat(), **self._patches.constants}
        kernel = Kernel(
            name=f"conv_{self._isa.name}_{tile.pixels[0]}x{tile.channels}",
            body=self._body,
            constants=constants | (unfused.constants if unfused else {}),
            scratch=self._scratch,
            lag=self._lag() if self._groups == 1 else None,
            # A part-filled tile reads a residual, of up to 2 bytes, for its idle channels too.
            overread=self._isa.overrun + tile.channels * 2 * bool(unfused),
        )
        aligned = self._layer.is_aligned or not self._patches.are_in_place
        return self._isa.completed(kernel, self._microkernels.values(), aligned)

    def _lag(self) -> int:
        """A tile that spans rows may still read for its first row while it writes to its last."""
        pixels, columns = self._layer.tile.pixels[0], self._request.output.shape[1]
        unstaged = self._patches.are_in_place and self._microkernels[pixels].staging is None
        if columns % pixels and (unstaged or len(self._request.inputs) > 1):
            return ceil_div(pixels - 1, columns)
        return 0

    def _body(self, operands: Operands) -> None:
        with tir.loop(self._groups, name="group") as group:
            self._group(operands, group)

    def _group(self, operands: Operands, group: Value) -> None:
        patches, position, columns = self._patches, None, self._request.output.shape[1]
        if not patches.are_in_place:
            x, first = operands.inputs[0].view("uint8", "x"), group * patches.pixel_size
            padding = operands.constants["padding"] + first if patches.constants else None
            position = patches.start(x, first, padding, operands.begin)
        if is_one_pixel(self._request):
            self._tile(operands, group, 1, 0, position)
            return
        pixel = tir.register("pixel", operands.begin * columns)
        stop = tir.let("stop", operands.end * columns)
        left = stop - operands.begin * columns
        for pixels in self._microkernels:
            if isinstance(left, int):
                tiles, left = divmod(left, pixels)
                if not tiles:
                    continue
            with tir.while_(pixel.value <= stop - pixels):
                self._tile(operands, group, pixels, pixel.value, position)
                pixel.value += pixels

    def _tile(
        self, operands: Operands, group: Value, pixels: int, pixel: Value, at: PixelPosition | None
    ) -> None:
        staging, patches = self._microkernels[pixels].staging, self._patches
        staged = operands.scratch + self._staged
        if at is None:
            first = operands.inputs[0].view("uint8", "x") + pixel * patches.size
            if staging:
                self._restage(staging, staged, first, pixels)
            else:
                staged = first
        else:
            with tir.loop(pixels, name="lane") as lane:
                self._gather(operands.scratch, staging, lane, at)
                patches.advance(at)
        parts = len(self._layer.weight) // self._groups // self._layer.channels
        with tir.loop(parts, name="part") as part:
            self._multiply(operands, pixels, staged, pixel, group * parts + part)

    def _restage(self, staging: PatchLayout, staged: Pointer, first: Pointer, pixels: int) -> None:
        size = self._patches.size
        unroll = pixels if size <= _MOST_UNROLLED_BYTES else 1
        with tir.loop(0, pixels, unroll, name="lane") as start:
            for lane in (start + number for number in range(unroll)):
                staging.write(staged, lane, 0, first + lane * size, size)

    def _gather(
        self, scratch: Pointer, staging: PatchLayout | None, lane: Value, position: PixelPosition
    ) -> None:
        patches, bounces = self._patches, self._needs_bounce_buffer(staging)
        staged = scratch + self._staged
        patch = scratch + self._bounce if bounces else staged + lane * patches.size

        def take(offset: Value, source: Pointer, size: int) -> None:
            if staging and not bounces:
                staging.write(staged, lane, offset, source, size)
            else:
                self._isa.copy(patch + offset, source, size, patches.aligned)

        patches.gather(position, take)
        if staging and bounces:
            staging.write(staged, lane, 0, patch, patches.size)

    def _multiply(
        self, operands: Operands, pixels: int, staged: Pointer, pixel: Value, part: Value
    ) -> None:
        layer, microkernel = self._layer, self._microkernels[pixels]
        records = operands.constants["records"] + part * (self._records_a_call * self._stored.size)
        if self._nibbles:
            unpacked = operands.scratch + self._unpacked
            self._nibbles.unpack(self._records, self._records_a_call, unpacked, records)
            records = unpacked
        first = part * layer.channels
        start = pixel * self._request.output.channels + first
        residual = [operands.inputs[1] + start] if layer.has_residual else []
        if self._unfused:
            sums = (operands.scratch + self._sums).view("int32", "sums")
            microkernel.run(staged, records, sums, *residual)
            self._unfused(operands, sums, (pixels, layer.channels), pixel, first)
        else:
            microkernel.run(staged, records, operands.output + start, *residual)
