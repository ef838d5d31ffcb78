"""Channelwise microkernels with Helium, eight channels at a time.

Inputs are loaded into 16-bit lanes. The even channels' sums are in q0 and the odd ones' in q1;
a second pixel's are in q2 and q3. r0 walks the input, r1 the records, r2 the output, and r4 the
second input of a binary operator.
"""

import numpy as np

from hptq_tvm import ir

from ...sizes import bytes_of
from ..microkernels import Channelwise, Microkernel, Reads
from ..records import Records, as_words
from .assembly import BaseRegister, channelwise_signature, counted
from .helium_epilogue import HeliumEpilogue, HeliumRoutine

CHANNELS = 8
_BINARY = {
    "add": "vadd.i32",
    "sub": "vsub.i32",
    "mul": "vmul.i32",
    "min": "vmin.s32",
    "max": "vmax.s32",
}
_SAVED_BYTES = 36 + 64  # A binary operator pushes nine registers and q4 to q7 below its arguments.
# A low-overhead loop can be 4 KiB long. A tap takes about 44 bytes, and more to move pointers.
_MOST_LOOPED_TAPS = 49


class HeliumChannelwise:
    def __init__(self, layer: Channelwise) -> None:
        self._layer, self._dtype = layer, layer.dtypes[0]
        order = np.arange(layer.channels).reshape(-1, CHANNELS // 2, 2).swapaxes(1, 2).ravel()
        self._epilogue = HeliumEpilogue(layer.fused, as_words(layer.fused.bias), CHANNELS, order)
        self.records = Records.of(layer.weight, self._epilogue.fields)

    def microkernel(self, reads: Reads) -> Microkernel:
        layer, asm, node = self._layer, HeliumRoutine(), self._layer.node
        x, record, output, second = (BaseRegister(asm, r) for r in ("r0", "r1", "r2", "r4"))
        is_binary, tiles = isinstance(node, ir.IntBinary), layer.channels // CHANNELS
        if is_binary:
            asm(f"ldr r4, [sp, #{_SAVED_BYTES}]")
        # These pointers trail by a tile, and their first access moves them on for free.
        record.seek(-self.records.size)
        output.seek(-CHANNELS * bytes_of(layer.fused.dtype))
        asm.comment("For each eight channels: r0 walks the input, r1 the constants, r2 the output.")
        top = asm.label()
        with counted(asm, "lr" if len(reads.taps) <= _MOST_LOOPED_TAPS else "r6", tiles):
            match node:
                case ir.IntConv():
                    self._convolve(asm, x, record, reads)
                case ir.IntBinary():
                    self._binary(asm, x, second, node)
                case _ if reads.trips > 1:
                    self._pool_in_loop(asm, x, reads)
                case _:
                    self._pool(asm, x, reads)
            record.rebase(self.records.weights.shape[1])
            asm.comment("Add the bias, shift, clamp and store.")
            self._store(asm, record, output, reads.pixels)
            x.advance(CHANNELS * bytes_of(self._dtype))
        asm.comment("Go on to the next pixels.")
        asm.add("r0", "r0", reads.pixels * reads.stride - layer.channels * bytes_of(self._dtype))
        asm.add("r1", "r1", -tiles * self.records.size)
        asm.add("r2", "r2", (reads.pixels - 1) * layer.output_stride)
        if is_binary:
            asm.add("r4", "r4", layer.second_stride - layer.channels * bytes_of(layer.dtypes[1]))
        asm("subs r3, #1", f"bne {top}")
        return asm.microkernel("channelwise_helium", *channelwise_signature(layer, reads))

    def _convolve(
        self, asm: HeliumRoutine, x: BaseRegister, record: BaseRegister, reads: Reads
    ) -> None:
        loaded = None  # one pixel's last input is often its neighbour's next
        for number, tap in enumerate(reads.taps):
            asm.load("q4", record, number * CHANNELS, "int8", 16, moving=number == 0)
            for pixel in range(reads.pixels):
                offset = tap + pixel * reads.stride
                if offset != loaded:
                    asm.load("q5", x, offset, self._dtype, 16, moving=True)
                    loaded = offset
                for parity, half in enumerate("bt"):
                    sums = f"q{2 * pixel + parity}"
                    if number == 0:
                        asm(f"vmull{half}.s16 {sums}, q5, q4")
                    else:
                        asm(f"vmull{half}.s16 q6, q5, q4", f"vadd.i32 {sums}, {sums}, q6")

    def _pool(self, asm: HeliumRoutine, x: BaseRegister, reads: Reads) -> None:
        """This serves a map too, which is the maximum of one tap."""
        node = self._layer.node
        assert isinstance(node, ir.IntPool | ir.IntMap)
        weight = node.weight if isinstance(node, ir.IntPool) else None
        asm.load("q0", x, reads.taps[0], self._dtype, 16)
        for tap in reads.taps[1:]:
            asm.load("q1", x, tap, self._dtype, 16, moving=True)
            asm(f"{'vmax.s16' if weight is None else 'vadd.i16'} q0, q0, q1")
        _widen(asm, "q0", "q1", node.lift)
        if weight is not None:
            asm.set("r5", int(weight.flat[0]))
            asm("vmul.i32 q0, q0, r5", "vmul.i32 q1, q1, r5")

    def _pool_in_loop(self, asm: HeliumRoutine, x: BaseRegister, reads: Reads) -> None:
        asm("vmov.i32 q2, #0", "vmov.i32 q3, #0")
        with counted(asm, "r7", reads.trips):
            self._pool(asm, x, reads)
            asm("vadd.i32 q2, q2, q0", "vadd.i32 q3, q3, q1")
            x.advance(reads.trip_stride)
        x.rebase(-reads.trips * reads.trip_stride)
        asm("vmov q0, q2", "vmov q1, q3")

    def _binary(
        self, asm: HeliumRoutine, x: BaseRegister, second: BaseRegister, node: ir.IntBinary
    ) -> None:
        dtype, instruction = self._layer.dtypes[1], _BINARY[node.kind]
        asm.load("q0", x, 0, self._dtype, 16)
        _widen(asm, "q0", "q1", node.lifts[0])
        asm.load("q6", second, 0, dtype, 16)
        _widen(asm, "q6", "q7", node.lifts[1])
        second.advance(CHANNELS * bytes_of(dtype))
        asm(f"{instruction} q0, q0, q6", f"{instruction} q1, q1, q7")

    def _store(
        self, asm: HeliumRoutine, record: BaseRegister, output: BaseRegister, pixels: int
    ) -> None:
        epilogue, dtype = self._epilogue, self._layer.fused.dtype
        for parity in range(2):
            fetched = epilogue.fetch(asm, record, parity * CHANNELS // 2, ("q4", "q5", "q6", "q7"))
            for pixel in range(pixels):
                epilogue.apply(asm, f"q{2 * pixel + parity}", fetched)
        for pixel in range(pixels):
            even, odd = f"q{2 * pixel}", f"q{2 * pixel + 1}"
            offset = pixel * self._layer.output_stride
            if dtype == "int32":
                output.seek(offset)
                asm(*(f"vst2{part}.32 {{{even}, {odd}}}, [r2]" for part in range(2)))
            else:
                epilogue.narrow(asm, even, odd)
                asm.store(even, output, offset, dtype, 16, moving=pixel == 0)
        record.seek(-self.records.weights.shape[1])
        record.rebase(epilogue.fields.size)
        output.seek(0)


def _widen(asm: HeliumRoutine, even: str, odd: str, left: int) -> None:
    """Spread the 16-bit lanes of `even` over two vectors, and shift them left."""
    if 0 < left <= 16:
        asm(f"vshllt.s16 {odd}, {even}, #{left}", f"vshllb.s16 {even}, {even}, #{left}")
        return
    asm(f"vmovlt.s16 {odd}, {even}", f"vmovlb.s16 {even}, {even}")
    asm.shift(even, left)
    asm.shift(odd, left)
