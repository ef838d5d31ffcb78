"""Channelwise microkernels with the DSP extension, four channels at a time.

r0 walks the input, r1 the records and lr the output. r2 to r5 hold the sums.
"""

from collections.abc import Sequence

import numpy as np

from hptq_tvm import ir

from ...sizes import bytes_of
from ..microkernels import Channelwise, Microkernel, Reads
from ..records import Records, as_words
from .assembly import SUFFIXES, BaseRegister, Routine, channelwise_signature, counted
from .dsp_dense import widening
from .dsp_epilogue import DspEpilogue

_SUMS = ("r2", "r3", "r4", "r5")
_WEIGHTS = ("r6", "r7", "r8", "r9")
_SAVED_BYTES = 36  # `Routine` pushes nine registers, and the fifth argument lies above them.


class DspChannelwise:
    def __init__(self, layer: Channelwise) -> None:
        self._layer, self._epilogue = layer, DspEpilogue(layer.fused, len(_SUMS))
        self._dtype = layer.dtypes[0]
        # Weights are 16 bits. A word holds two taps of a channel, and an odd last tap follows with
        # its channels in the order 0, 2, 1, 3, as widening the input leaves them.
        weight = layer.weight.astype(np.int16)
        tiles, paired = len(weight), weight.shape[1] // 2
        pairs = weight[:, : 2 * paired].reshape(tiles, paired, 2, 4).swapaxes(2, 3)
        odd = weight[:, 2 * paired :, [0, 2, 1, 3]]
        words = np.hstack([part.reshape(tiles, part.size // tiles) for part in (pairs, odd)])
        self.records = Records.of(words, self._epilogue.fields, as_words(layer.fused.bias))

    def microkernel(self, reads: Reads) -> Microkernel:
        layer, asm = self._layer, Routine()
        is_binary = isinstance(layer.node, ir.IntBinary)
        total = layer.channels // len(_SUMS) * self.records.size
        count, end = asm.slot(), asm.slot()
        asm("mov lr, r2")
        asm.add("r12", "r1", total)
        asm(f"strd r3, r12, [sp, #{count}]")
        if is_binary:
            asm(f"ldr r9, [sp, #{end + 4 + _SAVED_BYTES}]")

        asm.comment("For each four channels: r0 walks the input, r1 the constants, lr the output.")
        top, x = asm.label(), BaseRegister(asm, "r0")
        asm.load_many(_SUMS, "r1")
        with counted(asm, "r8", reads.trips):
            self._accumulate(asm, x, reads.taps)
            if reads.trips > 1:
                x.advance(reads.trip_stride)
        x.rebase(-reads.trips * reads.trip_stride)
        x.advance(len(_SUMS) * bytes_of(self._dtype))
        asm.comment("Shift, clamp and store the sums, which are r2 to r5.")
        self._epilogue.store(asm, [[register] for register in _SUMS], "lr", 0)
        asm(f"ldr r12, [sp, #{end}]", "cmp r1, r12", f"bne {top}")

        asm.comment("Go on to the next pixel.")
        asm.add("r1", "r1", -total)
        asm.add("r0", "r0", reads.stride - layer.channels * bytes_of(self._dtype))
        if is_binary:
            asm.add("r9", "r9", layer.second_stride - layer.channels * bytes_of(layer.dtypes[1]))
        asm(f"ldr r12, [sp, #{count}]", "subs r12, #1", f"str r12, [sp, #{count}]", f"bne {top}")
        return asm.microkernel("channelwise_dsp", *channelwise_signature(layer, reads))

    def _accumulate(self, asm: Routine, x: BaseRegister, taps: Sequence[int]) -> None:
        node = self._layer.node
        match node:
            case ir.IntConv():
                for first, second in zip(taps[0::2], taps[1::2], strict=False):
                    self._two_taps(asm, x, first, second)
                if len(taps) % 2:
                    self._one_tap(asm, x, taps[-1])
            case ir.IntPool() if node.weight is not None:
                self._sum(asm, x, taps, node.lift, int(node.weight.flat[0]))
            case ir.IntPool():
                self._maximum(asm, x, taps, node.lift)
            case ir.IntBinary():
                self._binary(asm, x, node)
            case ir.IntMap():
                for channel, total in enumerate(_SUMS):
                    asm(f"ldr{SUFFIXES[self._dtype]} r10, {x.at(channel * bytes_of(self._dtype))}")
                    asm(f"add {total}, {total}, {_shifted('r10', node.lift)}")

    def _two_taps(self, asm: Routine, x: BaseRegister, first: int, second: int) -> None:
        asm.load_many(_WEIGHTS, "r1")
        products = iter(zip(_SUMS, _WEIGHTS, strict=True))

        def multiply(pair: str) -> None:
            total, weights = next(products)
            asm(f"smlad {total}, {pair}, {weights}, {total}")

        for word in range(0, 4 * bytes_of(self._dtype), 4):
            asm(f"ldr r10, {x.at(first + word)}")
            asm(f"ldr r11, {x.at(second + word)}")
            asm("pkhbt r12, r10, r11, lsl #16", "pkhtb r10, r11, r10, asr #16")
            for halves in ("r12", "r10"):
                if self._dtype == "int16":
                    multiply(halves)
                    continue
                for rotation in ("", ", ror #8"):
                    asm(f"{widening(self._dtype)} r11, {halves}{rotation}")
                    multiply("r11")

    def _one_tap(self, asm: Routine, x: BaseRegister, tap: int) -> None:
        asm.load_many(_WEIGHTS[:2], "r1")
        asm(f"ldr r10, {x.at(tap)}")
        if self._dtype == "int16":
            asm(f"ldr r11, {x.at(tap + 4)}")
            inputs = ("r10", "b"), ("r10", "t"), ("r11", "b"), ("r11", "t")
        else:
            widen = widening(self._dtype)
            asm(f"{widen} r11, r10, ror #8", f"{widen} r10, r10")
            inputs = ("r10", "b"), ("r11", "b"), ("r10", "t"), ("r11", "t")
        for channel, (total, (register, half)) in enumerate(zip(_SUMS, inputs, strict=True)):
            weights, weight_half = _WEIGHTS[channel % 2], "bt"[channel // 2]
            asm(f"smla{half}{weight_half} {total}, {register}, {weights}, {total}")

    def _sum(
        self, asm: Routine, x: BaseRegister, taps: Sequence[int], left: int, weight: int
    ) -> None:
        widen = widening(self._dtype)
        asm(f"ldr r10, {x.at(taps[0])}", f"{widen} r6, r10", f"{widen} r7, r10, ror #8")
        widen_and_add = widen.replace("xtb", "xtab")
        for tap in taps[1:]:
            asm(f"ldr r10, {x.at(tap)}")
            asm(f"{widen_and_add} r6, r6, r10", f"{widen_and_add} r7, r7, r10, ror #8")
        asm.set("r11", weight)
        for channel, total in enumerate(_SUMS):
            asm(f"sbfx r10, {_WEIGHTS[channel % 2]}, #{16 * (channel // 2)}, #16")
            asm.shift("r10", left)
            asm(f"mla {total}, r10, r11, {total}")

    def _maximum(self, asm: Routine, x: BaseRegister, taps: Sequence[int], left: int) -> None:
        sign = "u" if self._dtype == "uint8" else "s"
        asm(f"ldr r6, {x.at(taps[0])}")
        for tap in taps[1:]:
            asm(f"ldr r10, {x.at(tap)}", f"{sign}sub8 r11, r6, r10", "sel r6, r6, r10")
        for channel, total in enumerate(_SUMS):
            asm(f"{sign}bfx r10, r6, #{8 * channel}, #8")
            asm(f"add {total}, {total}, {_shifted('r10', left)}")

    def _binary(self, asm: Routine, x: BaseRegister, node: ir.IntBinary) -> None:
        first, second = self._layer.dtypes
        for channel, total in enumerate(_SUMS):
            asm(f"ldr{SUFFIXES[first]} r10, {x.at(channel * bytes_of(first))}")
            asm(f"ldr{SUFFIXES[second]} r11, [r9], #{bytes_of(second)}")
            if node.kind in ("add", "sub"):
                asm(f"add {total}, {total}, {_shifted('r10', node.lifts[0])}")
                asm(f"{node.kind} {total}, {total}, {_shifted('r11', node.lifts[1])}")
                continue
            asm.shift("r10", node.lifts[0])
            asm.shift("r11", node.lifts[1])
            if node.kind == "mul":
                asm(f"mla {total}, r10, r11, {total}")
            else:
                loses = "gt" if node.kind == "min" else "lt"
                asm("cmp r10, r11", f"it {loses}", f"mov{loses} r10, r11", f"add {total}, r10")


def _shifted(register: str, left: int) -> str:
    return f"{register}, {'lsl' if left > 0 else 'asr'} #{abs(left)}" if left else register
