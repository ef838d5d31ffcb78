"""The product of a matrix and one pixel of 16-bit inputs, at three instructions for four MACs.

A word of weights holds two places of two channels, and each half is `256 * odd + even + 128`.
SMLALD multiplies the halves as they are into a 64-bit sum, and SMLAD their low bytes into a 32-bit
one. Both start at -128 times the sum of the inputs. So the short sum ends as the even channel's,
and the long sum exceeds it by 256 times the odd channel's.

r0 walks the input and r1 the records. r2 to r7 hold the sums.
"""

import numpy as np

from ..microkernels import Dense, Microkernel, Tile
from ..records import Records, as_bytes, as_words
from .assembly import Routine, counted, dense_signature, peel, register_list
from .dsp_epilogue import DspEpilogue

CHANNELS = 4
#: For each pair of channels: the short sum, and the low and the high word of the long sum.
_SUMS = (("r2", "r3", "r4"), ("r5", "r6", "r7"))
_INPUTS, _WEIGHTS = ("r8", "r9"), ("r10", "r11", "r12", "lr")
_SUMMED = ("r5", "r6", "r7", "r8", "r9", "r10", "r11")  # These are free before the first tile.
_MOST_UNROLLED = 14  # This is about 800 bytes, which the smallest flash caches still hold.
_LEAST_DEPTH = 12  # Below this, starting and parting the sums costs what the products save.


def suits(layer: Dense) -> bool:
    """Four-bit weights are unpacked as signed bytes, and so cannot have the 128 added."""
    is_wide = layer.dtype == "int16" and layer.weight_bits > 4
    return is_wide and layer.tile == Tile((1,), CHANNELS) and layer.depth >= _LEAST_DEPTH


class DspVector:
    def __init__(self, layer: Dense) -> None:
        self._layer, self._epilogue = layer, DspEpilogue(layer.fused, CHANNELS)
        weight = layer.weight.astype(np.int16)
        halves = np.pad(256 * weight[1::2] + (weight[0::2] + 128), ((0, 0), (0, layer.depth % 2)))
        self._words, tiles = halves.shape[1] // 2, len(weight) // CHANNELS
        words = halves.reshape(tiles, len(_SUMS), self._words, 2).swapaxes(1, 2)
        after = np.hstack(
            [as_bytes(as_words(layer.fused.bias), tiles), self._epilogue.fields.bytes]
        )
        self.records = Records(np.zeros((tiles, 0), np.uint8), as_bytes(words, tiles), after)

    def microkernel(self, pixels: int) -> Microkernel:
        layer, asm = self._layer, Routine()
        # The first slot holds the sums' first values. Of the others, one holds the output and the
        # records' end, and one the residual and the input's end.
        _, output, residual = asm.slot(24), asm.slot(8), asm.slot(8)
        asm.add("r12", "r1", layer.channels // CHANNELS * self.records.size)
        asm(f"strd r2, r12, [sp, #{output}]")
        asm.add("r12", "r0", 4 * self._words)
        asm(f"strd r3, r12, [sp, #{residual}]")
        self._sum_inputs(asm)
        asm("mov r2, r3", "stm sp, {r2-r4}", "add r5, sp, #12", "stm r5, {r2-r4}")

        top = asm.label()
        asm.add("r0", "r0", -4 * self._words)
        asm("ldm sp, {r2-r7}")
        self._multiply(asm, x_end=residual + 4)
        sums = [[register] for register in self._separate(asm)]
        self._epilogue.finish_tile(asm, layer, sums, (output, residual), top)
        return asm.microkernel("vector_dsp", *dense_signature(layer, pixels))

    def _load_inputs(self, asm: Routine, registers: tuple[str, ...]) -> None:
        if self._layer.is_aligned and registers:
            asm.load_many(registers, "r0")
            return
        for register in registers:
            asm.load_many([register], "r0")

    def _sum_inputs(self, asm: Routine) -> None:
        """Leave -128 times the sum of the inputs in r3 and r4."""
        asm("movs r3, #0", "movs r4, #0")
        asm.set("lr", 0xFF80FF80)

        def add(registers: tuple[str, ...]) -> None:
            self._load_inputs(asm, registers)
            for register in registers:
                asm(f"smlald r3, r4, {register}, lr")

        trips, rest = divmod(self._layer.depth // 2, len(_SUMMED))
        if trips:
            with counted(asm, "r12", trips):
                add(_SUMMED)
        add(_SUMMED[:rest])
        if self._layer.depth % 2:
            asm("ldr r5, [r0], #4", "smlalbb r3, r4, r5, lr")

    def _multiply(self, asm: Routine, x_end: int) -> None:
        steps, rest = divmod(self._words, len(_INPUTS))
        head, unroll, trips = peel(steps, _MOST_UNROLLED)
        for words in [rest] * bool(rest) + [len(_INPUTS)] * head:
            self._step(asm, words)
        if trips:
            top = asm.label()
            for _ in range(unroll):
                self._step(asm, len(_INPUTS))
            asm(f"ldr r12, [sp, #{x_end}]", "cmp r0, r12", f"bne {top}")

    def _step(self, asm: Routine, words: int) -> None:
        """Multiply so many words of the input."""
        self._load_inputs(asm, _INPUTS[:words])
        asm.load_many(_WEIGHTS[: words * len(_SUMS)], "r1")
        weights = iter(_WEIGHTS)
        for x in _INPUTS[:words]:
            for (short, low, high), word in zip(_SUMS, weights, strict=False):
                asm(f"smlald {low}, {high}, {x}, {word}", f"uxtb16 {word}, {word}")
                asm(f"smlad {short}, {x}, {word}, {short}")

    def _separate(self, asm: Routine) -> list[str]:
        """Return the registers of the four channels' sums, with their biases."""
        totals = []
        for short, low, high in _SUMS:
            # Both sums have the same low byte, so each may drop it before the subtraction.
            asm(f"lsr {low}, {low}, #8", f"orr {low}, {low}, {high}, lsl #24")
            asm(f"sub {low}, {low}, {short}, asr #8")
            totals += [short, low]
        asm(f"ldm r1!, {register_list(_WEIGHTS)}")
        asm(*(f"add {total}, {bias}" for total, bias in zip(totals, _WEIGHTS, strict=True)))
        return totals
