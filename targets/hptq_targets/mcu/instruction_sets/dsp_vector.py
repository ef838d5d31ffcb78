"""The product of a matrix and one pixel of 16-bit inputs, at three instructions for four MACs.

A word of weights holds two places of two channels, and each half is `256 * odd + even + 128`.
One SMLAD multiplies the halves as they are, and another their high bytes, which gives the odd
channel's sum. The first sum wraps, but it is exact modulo 2**32. Less 256 times the second, and
less 128 times the sum of the inputs, it is the even channel's.

r0 walks the input and r1 the records. r2 to r5 hold the sums.
"""

import numpy as np

from ..microkernels import FEW_WEIGHTS, Dense, Microkernel, Tile
from ..records import Records, as_words
from .assembly import Routine, counted, dense_signature, peel
from .dsp_epilogue import DspEpilogue

CHANNELS = 4
_SUMS = ("r2", "r3", "r4", "r5")
_PAIRS = (_SUMS[:2], _SUMS[2:])
_INPUTS, _WEIGHTS = ("r6", "r7"), ("r8", "r9", "r10", "r11")
_SUMMED = (*_SUMS[2:], *_INPUTS, *_WEIGHTS)  # These are free before the first tile.
_MOST_UNROLLED = 15  # This is about 800 bytes, which the smallest flash caches still hold.
_MOST_UNROLLED_IF_SMALL = 5
_LEAST_DEPTH = 7  # Below this, parting the sums costs what the products save.


def suits(layer: Dense) -> bool:
    """Four-bit weights are unpacked as signed bytes, and so cannot have the 128 added."""
    is_wide = layer.dtype == "int16" and layer.weight_bits > 4
    return is_wide and layer.tile == Tile((1,), CHANNELS) and layer.depth >= _LEAST_DEPTH


class DspVector:
    def __init__(self, layer: Dense) -> None:
        self._layer, self._epilogue = layer, DspEpilogue(layer.fused, CHANNELS)
        weight, bias = layer.weight.astype(np.int16), layer.fused.bias.copy()
        halves = np.pad(256 * weight[1::2] + (weight[0::2] + 128), ((0, 0), (0, layer.depth % 2)))
        bias[0::2] += 256 * bias[1::2]
        self._words = halves.shape[1] // 2
        words = halves.reshape(-1, len(_PAIRS), self._words, 2).swapaxes(1, 2)
        self.records = Records.of(words, self._epilogue.fields, before=as_words(bias))

    def microkernel(self, pixels: int) -> Microkernel:
        layer, asm = self._layer, Routine()
        # One slot holds the output and the records' end, and one the residual and the inputs' sum.
        output, residual = asm.slot(8), asm.slot(8)
        asm.add("r12", "r1", layer.channels // CHANNELS * self.records.size)
        asm(f"strd r2, r12, [sp, #{output}]")
        asm.comment("Sum the inputs, since the even weights are stored plus 128.")
        self._sum_inputs(asm)
        asm(f"strd r3, r2, [sp, #{residual}]")

        asm.comment("For each four channels: r0 walks the input, r1 the biases and weights.")
        top = asm.label()
        asm.add("r0", "r0", -4 * self._words)
        asm.load_many(_SUMS, "r1")
        self._multiply(asm)
        asm.comment("Take the odd channels and the 128 out of the even channels' sums.")
        asm(f"ldr r12, [sp, #{residual + 4}]")
        for even, odd in _PAIRS:
            asm(f"sub {even}, {even}, {odd}, lsl #8", f"sub {even}, {even}, r12, lsl #7")
        self._epilogue.finish_tile(
            asm, layer, [[total] for total in _SUMS], (output, residual), top
        )
        return asm.microkernel("vector_dsp", *dense_signature(layer, pixels))

    def _load_inputs(self, asm: Routine, registers: tuple[str, ...]) -> None:
        if self._layer.is_aligned and registers:
            asm.load_many(registers, "r0")
            return
        for register in registers:
            asm.load_many([register], "r0")

    def _sum_inputs(self, asm: Routine) -> None:
        """Leave their sum in r2. It must not hold the code past them, which may change."""
        asm("movs r2, #0", "mov lr, #0x00010001")

        def add(registers: tuple[str, ...]) -> None:
            self._load_inputs(asm, registers)
            for register in registers:
                asm(f"smlad r2, {register}, lr, r2")

        trips, rest = divmod(self._layer.depth // 2, len(_SUMMED))
        if trips:
            with counted(asm, "r12", trips):
                add(_SUMMED)
        add(_SUMMED[:rest])
        if self._layer.depth % 2:
            asm("ldr r4, [r0], #4", "sxtah r2, r2, r4")

    def _multiply(self, asm: Routine) -> None:
        most = _MOST_UNROLLED_IF_SMALL if self._layer.weight.size < FEW_WEIGHTS else _MOST_UNROLLED
        steps, rest = divmod(self._words, len(_INPUTS))
        head, unroll, trips = peel(steps, most)
        for words in [rest] * bool(rest) + [len(_INPUTS)] * head:
            self._step(asm, words)
        if trips:
            with counted(asm, "r12", trips):
                for _ in range(unroll):
                    self._step(asm, len(_INPUTS))

    def _step(self, asm: Routine, words: int) -> None:
        """Multiply so many words of the input."""
        self._load_inputs(asm, _INPUTS[:words])
        asm.load_many(_WEIGHTS[: words * len(_PAIRS)], "r1")
        weights = iter(_WEIGHTS)
        for x in _INPUTS[:words]:
            for (even, odd), word in zip(_PAIRS, weights, strict=False):
                asm(f"smlad {even}, {x}, {word}, {even}", f"sxtb16 {word}, {word}, ror #8")
                asm(f"smlad {odd}, {x}, {word}, {odd}")
