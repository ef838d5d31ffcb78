"""Armv6-M, as in Cortex-M0+. It leaves all but convolutions to a scalar set.

Its depthwise microkernels take four channels at a time. A signed byte can be loaded only at an
offset that is in a register, so r4 to r7 hold 0 to 3. r0 walks the input, which waits in r12 during
the epilogue, and r1 the records.
"""

from hptq_tvm import ir
from hptq_tvm.backend import KernelRequest

from ..loops import COPY_BLOCK
from ..microkernels import (
    FEW_WEIGHTS,
    Channelwise,
    InstructionSet,
    Microkernel,
    Reads,
    Tile,
    is_one_pixel,
)
from ..records import Records, as_words, nibbles_in_words
from .assembly import BaseRegister
from .linkage import GNU_ASSEMBLY, requirement
from .thumb1_dense import Thumb1Dense
from .thumb1_epilogue import Thumb1Epilogue, Thumb1Routine

CHANNELS = 4
_OFFSETS = ("r4", "r5", "r6", "r7")
_SUMS = ("r8", "r9", "r10", "r11")


class Thumb1Depthwise:
    def __init__(self, layer: Channelwise) -> None:
        self._layer = layer
        self._epilogue = Thumb1Epilogue(layer.fused, as_words(layer.fused.bias), CHANNELS)
        self.records = Records.of(layer.weight, self._epilogue.fields)

    def microkernel(self, reads: Reads) -> Microkernel:
        layer, asm = self._layer, Thumb1Routine()
        output, count, end = asm.slot(), asm.slot(), asm.slot()
        total = layer.channels // CHANNELS * self.records.size
        asm(f"str r2, [sp, #{output}]", f"str r3, [sp, #{count}]")
        asm.set("r2", total)
        asm("adds r2, r1", f"str r2, [sp, #{end}]")
        asm("mov r12, r0", "movs r6, #2", "movs r7, #3")

        asm.comment("For each four channels: r0 walks the input, r1 the weights. r8 to r11 sum.")
        top = asm.label()
        record = self._multiply(asm, reads)
        self._epilogue.store(asm, record, [[register] for register in _SUMS], output, 0)
        asm(f"ldr r2, [sp, #{end}]", "cmp r1, r2")
        asm.repeat_unless_equal(top, far=True)

        asm.comment("Go on to the next pixel.")
        asm.add("r1", "r1", -total)
        asm("mov r0, r12")
        asm.add("r0", "r0", reads.stride - layer.channels)
        asm("mov r12, r0")
        asm(f"ldr r2, [sp, #{count}]", "subs r2, #1", f"str r2, [sp, #{count}]")
        asm.repeat_unless_equal(top, far=True)
        purpose = f"Depthwise sums of {len(reads.taps)} taps in {layer.channels} channels"
        return asm.microkernel("depthwise_thumb1", purpose, ["x", "records", "output", "count"])

    def _multiply(self, asm: Thumb1Routine, reads: Reads) -> BaseRegister:
        """Returns the pointer to the record, counting from its fields."""
        x, record = BaseRegister(asm, "r0"), BaseRegister(asm, "r1")
        asm("mov r0, r12", f"adds r2, r0, #{CHANNELS}", "mov r12, r2")
        asm("movs r4, #0", "movs r5, #1")
        load = "ldrb" if self._layer.dtypes[0] == "uint8" else "ldrsb"
        for number, tap in enumerate(reads.taps):
            x.seek(tap)
            record.seek(number * CHANNELS)
            for offset, total in zip(_OFFSETS, _SUMS, strict=True):
                asm(f"{load} r2, [r0, {offset}]", f"ldrsb r3, [r1, {offset}]")
                asm("muls r2, r3, r2", f"{'add' if number else 'mov'} {total}, r2")
        record.advance(self.records.weights.shape[1])
        return record


class Thumb1(InstructionSet):
    name = "thumb1"
    prelude = (requirement("defined(__thumb__)", "a Cortex-M"), COPY_BLOCK)
    needs = (GNU_ASSEMBLY,)
    nibbles = nibbles_in_words(biased=True)
    dense, channelwise = Thumb1Dense, Thumb1Depthwise

    def dense_tile(self, request: KernelRequest) -> Tile | None:
        assert isinstance(request.node, ir.IntConv)
        is_wide = request.inputs[0].grid.bits > 8
        if is_wide and request.node.weight.size < FEW_WEIGHTS:
            return None  # The scalar set's code is shorter.
        # Six registers are free to hold sums, and pixels of bytes share a multiplication in pairs.
        is_alone = is_one_pixel(request) or is_wide
        return Tile((1,), 4) if is_alone else Tile((6, 2, 1), 1)

    def channelwise_tile(self, request: KernelRequest) -> Tile | None:
        is_suited = isinstance(request.node, ir.IntConv) and request.inputs[0].grid.bits == 8
        return Tile((1,), CHANNELS) if is_suited else None
