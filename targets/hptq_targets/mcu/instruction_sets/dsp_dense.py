"""Dense microkernels with SMLAD, which adds two products of 16-bit numbers to a register.

A word of weights holds two places of two channels, and SXTB16 takes out the even channel's.
Where the sums have 8 bits to spare, the channels are *combined*: each half of the word is
`256 * odd + even` and is multiplied as it is, which saves the second SXTB16. Taking away the even
channel's sum then leaves 256 times the odd channel's. Such a half wraps where `odd` is -128 and
`even` is negative, so the sums are corrected for the few places where it does.

r0 walks the input and r1 the records. The sums start at r2.
"""

from collections.abc import Sequence

import numpy as np

from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Pointer, Value
from hptq_tvm.ir import Array

from ...sizes import bytes_of, ceil_div
from ..loops import COPIES_A_TRIP, unrolled_loop
from ..microkernels import Dense, Microkernel, PatchLayout
from ..records import Records, as_words
from .assembly import SUFFIXES, Routine, Sums, dense_signature, peel
from .dsp_epilogue import DspEpilogue

_MOST_UNROLLED = 16  # This is about 800 bytes, which the smallest flash caches still hold.
_MOST_UNROLLED_IN_TAIL = 4  # Few pixels are left over after the whole tiles, so size matters more.
_MOST_WRAPS = 2  # A pair of channels has two fields, and each can name one place that wraps.
_LEAST_CORRECTED_DEPTH = 32  # Below this, looking for wraps costs what combining saves.


class DspDense:
    def __init__(self, layer: Dense) -> None:
        self._layer, channels = layer, layer.tile.channels
        self._pairs_a_word = 2 // bytes_of(layer.dtype)
        weight = layer.padded_weight(2 * self._pairs_a_word).astype(np.int64)
        self._pairs = weight.shape[1] // 2
        even, odd = weight[0::2], weight[1::2]
        scaled = layer.fused.scaled(np.arange(len(weight)) % 2 * 8)
        wraps = 256 * odd + even < -(2**15)
        self._corrections = int(wraps.sum(axis=1).max())
        can_correct = self._pairs_a_word == 2 and layer.depth >= _LEAST_CORRECTED_DEPTH
        self._combined = False
        if scaled and layer.weight_bits > 4 and self._corrections <= _MOST_WRAPS * can_correct:
            self._combined, halves, bias = True, 256 * odd + even, scaled.bias.copy()
            bias[1::2] += bias[0::2]
            self._epilogue = DspEpilogue(scaled, channels, **_wrapped_places(wraps))
        else:
            halves, bias = 256 * odd + even % 256, layer.fused.bias
            self._epilogue = DspEpilogue(layer.fused, channels)
        if self._pairs_a_word == 2:  # widening a word gives its bytes 0 and 2, then 1 and 3
            halves = halves.reshape(len(halves), -1, 2, 2).swapaxes(2, 3)
        words = halves.astype(np.int16).reshape(-1, channels // 2, self._pairs, 2).swapaxes(1, 2)
        self.records = Records.of(words, self._epilogue.fields, before=as_words(bias))

    def microkernel(self, pixels: int) -> Microkernel:
        layer, asm = self._layer, Routine()
        channels = layer.tile.channels
        sums = [[f"r{2 + p * channels + c}" for p in range(pixels)] for c in range(channels)]
        # One slot holds the output and the records' end, and one the residual and the input's end.
        output, residual = asm.slot(8), asm.slot(8)
        x_size = 4 * self._pairs * pixels if pixels > 1 else 4 * self._pairs // self._pairs_a_word
        asm.add("r12", "r1", layer.channels // channels * self.records.size)
        asm(f"strd r2, r12, [sp, #{output}]")
        asm.add("r12", "r0", x_size)
        asm(f"strd r3, r12, [sp, #{residual}]")

        asm.comment("For each tile of channels: r0 walks the input, r1 the biases and weights.")
        top = asm.label()
        asm.load_many([totals[-1] for totals in sums], "r1")
        self._multiply(asm, sums, x_end=residual + 4)
        asm.add("r0", "r0", -x_size)
        if self._combined:
            asm.comment("Each odd channel's sum holds the even one's too. Take that out.")
            self._separate(asm, sums)
        self._epilogue.finish_tile(asm, layer, sums, (output, residual), top)
        return asm.microkernel("dense_dsp", *dense_signature(layer, pixels), self._staging(pixels))

    def _multiply(self, asm: Routine, sums: Sums, x_end: int) -> None:
        if len(sums[0]) > 1:
            multiply, count, most = self._multiply_staged, self._pairs, _MOST_UNROLLED
        else:
            multiply, count = self._multiply_one, self._pairs // self._pairs_a_word
            is_tail = self._layer.tile.pixels[0] > 1
            most = _MOST_UNROLLED_IN_TAIL if is_tail else _MOST_UNROLLED
        head, unroll, trips = peel(count, most)
        for index in range(head):
            multiply(asm, sums, index == 0)
        if trips:
            top = asm.label()
            for _ in range(unroll):
                multiply(asm, sums, False)
            asm(f"ldr r12, [sp, #{x_end}]", "cmp r0, r12", f"bne {top}")

    def _multiply_staged(self, asm: Routine, sums: Sums, is_first: bool) -> None:
        """Multiply one pair of places. At first, only the last pixel's sums hold the biases."""
        asm("ldr r10, [r1], #4", "sxtb16 r11, r10")
        if not self._combined:
            asm("sxtb16 r10, r10, ror #8")
        for first in range(0, len(sums[0]), 2):
            asm("ldrd r12, lr, [r0], #8")
            for pixel, x in enumerate(("r12", "lr"), first):
                for totals, weights in zip(sums, ("r11", "r10"), strict=True):
                    addend = totals[-1] if is_first else totals[pixel]
                    asm(f"smlad {totals[pixel]}, {x}, {weights}, {addend}")

    def _multiply_one(self, asm: Routine, sums: Sums, is_first: bool) -> None:
        """Multiply one word of a single pixel's patch."""
        inputs = ("r10", "r11")[: self._pairs_a_word]
        asm("ldr r10, [r0], #4")
        words = [f"r{6 + number}" for number in range(len(inputs) * len(sums) // 2)]
        asm.load_many(words, "r1")
        if self._pairs_a_word == 2:
            widen = widening(self._layer.dtype)
            asm(f"{widen} r11, r10, ror #8", f"{widen} r10, r10")
        remaining = iter(words)
        for x in inputs:
            for (even,), (odd,) in zip(sums[0::2], sums[1::2], strict=True):
                word = next(remaining)
                asm(f"sxtb16 r12, {word}")
                if not self._combined:
                    asm(f"sxtb16 {word}, {word}, ror #8")
                asm(f"smlad {even}, {x}, r12, {even}", f"smlad {odd}, {x}, {word}, {odd}")

    def _separate(self, asm: Routine, sums: Sums) -> None:
        for channel in range(0, len(sums), 2):
            evens, odds = sums[channel], sums[channel + 1]
            for even, odd in zip(evens, odds, strict=True):
                asm(f"sub {odd}, {odd}, {even}")
            for number in range(self._corrections):
                self._epilogue.fetch(asm, "wrapped", channel + number)
                asm("subs r10, #1", "bmi 0f")
                self._correct(asm, odds)
                asm("0:")

    def _correct(self, asm: Routine, odds: Sequence[str]) -> None:
        """Subtract 2**16 times the input at place r10 from each sum."""
        if len(odds) == 1:
            asm(f"ldr{SUFFIXES[self._layer.dtype]} r11, [r0, r10]")
            asm(f"sub {odds[0]}, {odds[0]}, r11, lsl #16")
            return
        # Place k of four staged pixels is at 32 * (k >> 2) + 16 * (k & 1) + (k & 2).
        asm("and r11, r10, #2", "bfi r11, r10, #4, #1", "lsr r10, r10, #2")
        asm("add r10, r11, r10, lsl #5", "add r10, r0")
        for pixel, odd in enumerate(odds):
            asm(f"ldrsh r11, [r10, #{4 * pixel}]", f"sub {odd}, {odd}, r11, lsl #16")

    def _staging(self, pixels: int) -> PatchLayout | None:
        """Patches are widened to 16 bits, and laid out as (pair of places, pixel)."""
        pairs, widen = self._pairs_a_word, f"hptq_{widening(self._layer.dtype)}"

        def move(target: Pointer, source: Pointer) -> None:
            word = tir.let("word", source.load(0, "uint32"))
            if pairs == 1:
                target.store(0, word, aligned=True)
            else:
                target.store(0, tir.call("uint32", widen, word), aligned=True)
                target.store(4 * pixels, tir.call("uint32", f"{widen}_odd", word), aligned=True)

        def write(staged: Pointer, lane: Value, offset: Value, source: Pointer, size: int) -> None:
            target = staged + offset * (pairs * pixels) + lane * 4
            streams = (target, 4 * pairs * pixels), (source, 4)
            unrolled_loop(ceil_div(size, 4), COPIES_A_TRIP, move, *streams)

        size = 4 * (pixels * self._pairs + pixels - 1)  # to where the last cursor ends
        return PatchLayout(size, write, granule=4) if pixels > 1 else None


def _wrapped_places(wraps: Array) -> dict[str, Array]:
    """A field in which each pair of channels lists its wrapped places, counting from 1."""
    places = np.zeros((len(wraps), _MOST_WRAPS), np.int64)
    for listed, wrapped in zip(places, wraps, strict=True):
        listed[: wrapped.sum()] = np.flatnonzero(wrapped) + 1
    return {"wrapped": places.ravel()} if places.any() else {}


def widening(dtype: str) -> str:
    """The instruction that makes bytes 0 and 2 of a word into its halves."""
    return "uxtb16" if dtype == "uint8" else "sxtb16"
