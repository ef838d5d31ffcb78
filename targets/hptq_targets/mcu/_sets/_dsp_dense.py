"""Dense steps with SMLAD, which multiplies two pairs of 16-bit numbers and adds both products.

A word of weights holds two places of two channels, and SXTB16 takes out the even channel's.
Where the sums have 8 bits to spare, each half of the word is `256 * odd + even` and is multiplied
as it is. Taking away the even channel's sum then leaves 256 times the odd channel's.

r0 walks the input and r1 the records. The sums start at r2.
"""

from __future__ import annotations

import numpy as np

from hptq_tvm.backend import tir

from .._records import Records, as_words
from .._steps import Dense, Staging, Step, width
from .._sweep import sweep
from ._assembly import Routine, peel
from ._dsp_finish import Finisher, Sums

_MOST_INSTRUCTIONS_A_TURN = 200  # 800 bytes, which the smallest flash caches still hold


class DenseSteps:
    def __init__(self, layer: Dense) -> None:
        self._layer, channels = layer, layer.tile.channels
        self._pairs_a_word = 2 // width(layer.dtype)
        weight = layer.padded_weight(2 * self._pairs_a_word).astype(np.int64)
        if self._pairs_a_word == 2:  # widening a word gives its bytes 0 and 2, then 1 and 3
            weight = weight.reshape(len(weight), -1, 2, 2).swapaxes(2, 3).reshape(weight.shape)
        self._pairs = weight.shape[1] // 2
        even, odd = weight[0::2], weight[1::2]

        finish, halves = layer.finish, 256 * odd + even
        scaled = finish.scaled(np.arange(len(weight)) % 2 * 8)
        bias = finish.bias
        self._entangled = False
        if scaled and layer.weight_bits > 4 and halves.min() >= -(2**15):
            self._entangled, finish, bias = True, scaled, scaled.bias.copy()
            bias[1::2] += bias[0::2]
        else:
            halves = 256 * odd + even % 256
        self._finisher = Finisher(finish, channels)
        words = halves.astype(np.int16).reshape(-1, channels // 2, self._pairs, 2).swapaxes(1, 2)
        self.records = Records.of(words, self._finisher.fields, before=as_words(bias))

    def step(self, pixels: int) -> Step:
        layer, asm = self._layer, Routine()
        channels, has_residual = layer.tile.channels, layer.finish.lift is not None
        sums = [[f"r{2 + p * channels + c}" for p in range(pixels)] for c in range(channels)]
        output, end, residual, x_end = asm.slot(), asm.slot(), asm.slot(), asm.slot()
        if pixels > 1:
            count, stride, cost, multiply = self._pairs, 4 * pixels, 12, self._multiply_staged
        else:
            count, stride, multiply = self._pairs // self._pairs_a_word, 4, self._multiply_one
            cost = 4 * channels
        head, unroll, turns = peel(count, _MOST_INSTRUCTIONS_A_TURN // cost)

        asm.add("r12", "r1", layer.channels // channels * self.records.size)
        asm(f"strd r2, r12, [sp, #{output}]")
        asm.add("r12", "r0", count * stride)
        asm(f"strd r3, r12, [sp, #{residual}]")
        top = asm.label()
        asm.load_many([totals[-1] for totals in sums], "r1")
        for index in range(head):
            multiply(asm, sums, index == 0)
        if turns:
            inner = asm.label()
            for _ in range(unroll):
                multiply(asm, sums, False)
            asm(f"ldr r12, [sp, #{x_end}]", "cmp r0, r12", f"bne {inner}")
        asm.add("r0", "r0", -count * stride)

        self._disentangle(asm, sums)
        if has_residual:
            asm(f"ldr r12, [sp, #{residual}]")
            self._finisher.add_residual(asm, sums, "r12", layer.residual_stride)
            asm(f"str r12, [sp, #{residual}]")
        asm(f"ldrd r12, lr, [sp, #{output}]")
        self._finisher.store(asm, sums, "r12", layer.output_stride)
        asm(f"str r12, [sp, #{output}]", "cmp r1, lr", f"bne {top}")

        purpose = f"{pixels} x {layer.channels} sums of {layer.depth} products"
        parameters = ["x", "records", "output", *["residual"] * has_residual]
        return asm.step("dense_dsp", purpose, parameters, self._staging(pixels))

    def _multiply_staged(self, asm: Routine, sums: Sums, is_first: bool) -> None:
        """One pair of places. At first, only the last pixel's registers hold the biases."""
        asm("ldr r10, [r1], #4", "sxtb16 r11, r10")
        if not self._entangled:
            asm("sxtb16 r10, r10, ror #8")
        for first in range(0, len(sums[0]), 2):
            asm("ldrd r12, lr, [r0], #8")
            for pixel, x in enumerate(("r12", "lr"), first):
                for totals, weights in zip(sums, ("r11", "r10"), strict=True):
                    addend = totals[-1] if is_first else totals[pixel]
                    asm(f"smlad {totals[pixel]}, {x}, {weights}, {addend}")

    def _multiply_one(self, asm: Routine, sums: Sums, is_first: bool) -> None:
        """One word of a single pixel's patch."""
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
                if not self._entangled:
                    asm(f"sxtb16 {word}, {word}, ror #8")
                asm(f"smlad {even}, {x}, r12, {even}", f"smlad {odd}, {x}, {word}, {odd}")

    def _disentangle(self, asm: Routine, sums: Sums) -> None:
        if self._entangled:
            for evens, odds in zip(sums[0::2], sums[1::2], strict=True):
                for even, odd in zip(evens, odds, strict=True):
                    asm(f"sub {odd}, {odd}, {even}")

    def _staging(self, pixels: int) -> Staging | None:
        """As (pair of places, pixel), in 16 bits."""
        pairs, widen = self._pairs_a_word, f"hptq_{widening(self._layer.dtype)}"

        def move(target: tir.Pointer, source: tir.Pointer) -> None:
            word = tir.let("word", source.load(0, "uint32"))
            if pairs == 1:
                target.store(0, word, aligned=True)
            else:
                target.store(0, tir.call("uint32", widen, word), aligned=True)
                target.store(4 * pixels, tir.call("uint32", f"{widen}_odd", word), aligned=True)

        def write(
            staged: tir.Pointer, lane: tir.Value, offset: tir.Value, source: tir.Pointer, size: int
        ) -> None:
            target = staged + offset * (pairs * pixels) + lane * 4
            sweep(-(-size // 4), 8, move, (target, 4 * pairs * pixels), (source, 4))

        return Staging(4 * pixels * self._pairs, write, granule=4) if pixels > 1 else None


def widening(dtype: str) -> str:
    """The instruction that makes bytes 0 and 2 of a word into its halves."""
    return "uxtb16" if dtype == "uint8" else "sxtb16"
