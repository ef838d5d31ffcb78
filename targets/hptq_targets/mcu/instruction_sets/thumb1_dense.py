"""Dense microkernels for Armv6-M, which has eight registers that can multiply.

Two pixels share a register, `x0 + (x1 << 16)`, and weights are stored plus 128, so that one
multiplication gives two unsigned 16-bit products. One accumulator sums the whole results and
another their upper halves: the second is pixel 1, and `first - (second << 16)` is pixel 0. Both
start at -128 times the sum of the inputs, which takes the 128 out again. A single pixel has one
accumulator for each channel. If it is deep and has 16 bits, it multiplies a word of four weights as
it is, and shifted right by one, two and three bytes, since a shift is faster than a load. Modulo
2**32, each channel is then its own accumulator less 256 times the next one.

r0 walks the input and r1 the records; r2 to r5 are temporaries, and r12 ends the inner loop.
"""

from collections.abc import Callable

import numpy as np

from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Pointer, Value

from ...sizes import bytes_of
from ..loops import unrolled_loop
from ..microkernels import Dense, Microkernel, PatchLayout
from ..records import WORD, Records, as_words
from .assembly import BaseRegister, Sums, dense_signature, register_list
from .thumb1_epilogue import Thumb1Epilogue, Thumb1Routine, load

_SUMS = ("r6", "r7", "r8", "r9", "r10", "r11")
_INPUTS = ("r3", "r4", "r5")
_UNROLL = 16  # This trades code size for speed, and the loop must fit the 2 KiB that `b` can span.
_STAGING_UNROLL = 5  # This too trades code size for speed.
_DEEPEST_IN_HALVES = 257  # So many bytes add up within 16 bits: 257 * 255 = 2**16 - 1.
_LEAST_DEPTH_IN_WORDS = (
    24  # Below this, parting the channels takes more instructions than it saves.
)


class Thumb1Dense:
    def __init__(self, layer: Dense) -> None:
        self._layer, self._flips = layer, layer.dtype == "int8"
        self._size = bytes_of(layer.dtype)
        # Layers of bytes would gain 4% too, but for more code.
        is_deep = self._size > 1 and layer.depth >= _LEAST_DEPTH_IN_WORDS
        self._in_words = is_deep and layer.tile.channels == WORD
        weight, channels = layer.weight.astype(np.int64), layer.tile.channels
        bias = as_words(layer.fused.bias - 128 * self._flips * weight.sum(axis=1))
        self._epilogue = Thumb1Epilogue(layer.fused, bias, channels)
        biased = (weight + 128).astype(np.uint8).reshape(-1, channels, layer.depth)
        self.records = Records.of(biased.transpose(0, 2, 1), self._epilogue.fields)

    def microkernel(self, pixels: int) -> Microkernel:
        layer, asm = self._layer, Thumb1Routine()
        x, output, residual, end = (asm.slot() for _ in range(4))
        start = asm.slot(4 * len(_SUMS))
        for register, slot in (("r0", x), ("r2", output), ("r3", residual)):
            asm(f"str {register}, [sp, #{slot}]")
        asm.set("r2", layer.channels // layer.tile.channels * self.records.size)
        asm("adds r2, r1")
        asm(f"str r2, [sp, #{end}]")
        if layer.depth >= 2 * _UNROLL:
            stride = 2 * pixels if pixels > 1 else self._size
            asm.set("r2", layer.depth // _UNROLL * _UNROLL * stride)
            asm("adds r2, r0")
            asm("mov r12, r2")
        asm.comment("Sum the inputs, since the weights are stored plus 128.")
        self._sum_inputs(asm, pixels, start)

        asm.comment("For each tile of channels: r0 walks the input, r1 the weights. r6 to r11 sum.")
        top = asm.label()
        sums = self._start(asm, pixels, start)
        asm(f"ldr r0, [sp, #{x}]")
        record = self._multiply(asm, pixels)
        if self._in_words:
            asm.comment("Each channel's sum holds 256 times the next one's. Take that out.")
            _part_channels(asm, start)
        if layer.has_residual:
            self._epilogue.add_residual(asm, record, sums, residual, layer.residual_stride)
        self._epilogue.store(asm, record, sums, output, layer.output_stride)
        asm(f"ldr r2, [sp, #{end}]")
        asm("cmp r1, r2")
        asm.repeat_unless_equal(top, far=True)

        staging = self._staging(pixels)
        return asm.microkernel("dense_thumb1", *dense_signature(layer, pixels), staging)

    def _staging(self, pixels: int) -> PatchLayout | None:
        def move(target: Pointer, source: Pointer) -> None:
            code = source[0] ^ tir.const(128, "uint8") if self._flips else source[0]
            target.store(0, tir.cast(code, "uint16"), aligned=True)

        def write(staged: Pointer, lane: Value, offset: Value, source: Pointer, size: int) -> None:
            target = staged + (offset * pixels + lane) * 2
            unrolled_loop(size, _STAGING_UNROLL, move, (target, 2 * pixels), (source, 1))

        size = 2 * (pixels * self._layer.depth + pixels - 1)  # to where the last cursor ends
        return PatchLayout(size, write) if pixels > 1 else None

    def _over_depth(
        self, asm: Thumb1Routine, pixels: int, weights: int, action: Callable[..., None]
    ) -> BaseRegister:
        """Load each place of the patches, and do `action(record, offset of its weights)`."""
        x, record, depth = BaseRegister(asm, "r0"), BaseRegister(asm, "r1"), self._layer.depth
        trips, rest = divmod(depth, _UNROLL) if depth >= 2 * _UNROLL else (0, depth)

        def run(count: int) -> None:
            for place in range(count):
                if pixels > 1:
                    asm(f"ldm r0!, {register_list(_INPUTS[: pixels // 2])}")
                else:
                    load(asm, "r3", x, place * self._size, "uint8" if self._size == 1 else "int16")
                    if self._flips:
                        asm("adds r3, #128", "uxtb r3, r3")
                action(record, place * weights)

        if trips:
            top = asm.label()
            run(_UNROLL)
            x.advance(_UNROLL * self._size if pixels == 1 else 0)
            record.advance(_UNROLL * weights)
            asm("cmp r0, r12")
            asm.repeat_unless_equal(top)
        run(rest)
        record.rebase(self.records.weights.shape[1] - trips * _UNROLL * weights)
        return record

    def _sum_inputs(self, asm: Thumb1Routine, pixels: int, start: int) -> None:
        """Store the accumulators' first values at `start`."""
        in_halves = self._layer.depth <= _DEEPEST_IN_HALVES
        asm("movs r2, #0")
        for register in _SUMS[:pixels]:
            asm(f"mov {register}, r2")

        def add(record: BaseRegister, offset: int) -> None:
            for pair in range(max(1, pixels // 2)):
                _accumulate(asm, pair, upper=pixels > 1 and not in_halves)

        self._over_depth(asm, pixels, 0, add)
        for lane in range(pixels):
            if lane % 2 and in_halves:
                asm(f"mov r2, {_SUMS[lane - 1]}", "lsrs r2, r2, #16")
            else:
                asm(f"mov r2, {_SUMS[lane]}")
            asm("lsls r2, r2, #7", "rsbs r2, r2, #0")
            asm(f"str r2, [sp, #{start + 4 * ((lane - 2) % pixels)}]")

    def _start(self, asm: Thumb1Routine, pixels: int, start: int) -> Sums:
        """Load the accumulators, and return them by channel and pixel."""
        if pixels == 1:
            sums = _SUMS[: self._layer.tile.channels]
            asm("movs r6, #0" if self._in_words else f"ldr r6, [sp, #{start}]")
            for register in sums[1:]:
                asm(f"mov {register}, r6")
            return [[register] for register in sums]
        carriers = ("r2", "r3", "r4", "r5")[: pixels - 2]
        asm(f"add r0, sp, #{start}")
        asm(f"ldm r0!, {register_list([*carriers, 'r6', 'r7'])}")
        for register, carrier in zip(_SUMS[2:], carriers, strict=False):
            asm(f"mov {register}, {carrier}")
        return [list(_SUMS[:pixels])]

    def _multiply(self, asm: Thumb1Routine, pixels: int) -> BaseRegister:
        """Returns the pointer to the record, counting from its fields."""
        channels = self._layer.tile.channels

        def one_pixel(record: BaseRegister, offset: int) -> None:
            for channel in range(channels):
                load(asm, "r2", record, offset + channel, "uint8")
                asm("muls r2, r3, r2", f"add {_SUMS[channel]}, r2")

        def one_word(record: BaseRegister, offset: int) -> None:
            word = "r5" if offset % (2 * WORD) else "r4"
            if word == "r4":  # After an odd last place, this loads a word of the fields too.
                asm("ldm r1!, {r4, r5}")
                record.rebase(-2 * WORD)
            for channel in range(1, channels):
                asm(f"lsrs r2, {word}, #{8 * channel}", "muls r2, r3, r2")
                asm(f"add {_SUMS[channel]}, r2")
            asm(f"muls {word}, r3, {word}", f"add {_SUMS[0]}, {word}")

        def pairs(record: BaseRegister, offset: int) -> None:
            load(asm, "r2", record, offset, "uint8")
            for pair in range(pixels // 2):
                asm(f"muls {_INPUTS[pair]}, r2, {_INPUTS[pair]}")
                _accumulate(asm, pair, upper=True)

        action = pairs if pixels > 1 else one_word if self._in_words else one_pixel
        record = self._over_depth(asm, pixels, channels, action)
        for lane in range(0, pixels - 1, 2):
            if lane == 0:
                asm("lsls r2, r7, #16", "subs r6, r2")
            else:
                asm(f"mov r2, {_SUMS[lane + 1]}", "lsls r2, r2, #16", "rsbs r2, r2, #0")
                asm(f"add {_SUMS[lane]}, r2")
        return record


def _part_channels(asm: Thumb1Routine, start: int) -> None:
    """Turn the sums of shifted words into the channels' own, and add their first value."""
    asm("lsls r2, r7, #8", "subs r6, r2")
    asm("mov r2, r8", "lsls r2, r2, #8", "subs r7, r2")
    asm("mov r2, r9", "lsls r2, r2, #8", "rsbs r2, r2, #0", "add r8, r2")
    asm(f"ldr r2, [sp, #{start}]", *(f"add {total}, r2" for total in _SUMS[:WORD]))


def _accumulate(asm: Thumb1Routine, pair: int, *, upper: bool) -> None:
    value = _INPUTS[pair]
    asm(f"add {_SUMS[2 * pair]}, {value}")
    if upper:
        asm(f"lsrs {value}, {value}, #16", f"add {_SUMS[2 * pair + 1]}, {value}")
