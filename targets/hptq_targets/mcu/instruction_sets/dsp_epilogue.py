"""The epilogue in Thumb-2, on sums in registers that already hold their bias."""

from collections.abc import Sequence

from hptq_tvm.ir import Array

from ...sizes import bytes_of
from ..epilogue import FusedEpilogue
from ..microkernels import Dense
from ..records import Fields
from .assembly import SIZE_SUFFIXES, SUFFIXES, BaseRegister, Routine, Sums

_SATURATIONS = {"uint8": "usat {}, #8", "int8": "ssat {}, #8", "int16": "ssat {}, #16"}


class DspEpilogue:
    """r1 points to a record's fields throughout. r10 and r11 are temporaries."""

    def __init__(self, fused: FusedEpilogue, tile: int, **others: Array) -> None:
        """`others` are more arrays to keep among the fields."""
        self._fused = fused
        arrays = fused.clamps | others
        # A saturation can shift by a constant for free.
        self._shift = int(fused.shift[0]) if fused.shift.min() == fused.shift.max() else None
        if self._shift is None:
            arrays["shift"] = fused.shift
        if fused.residual_shift is not None:
            arrays["factor"] = 1 << fused.residual_shift
        self.fields = Fields(arrays, len(fused.bias), tile)

    def fetch(self, asm: Routine, name: str, channel: int) -> None:
        """Load a field of a channel into r10."""
        offset, dtype = self.fields.place(name, channel)
        asm(f"ldr{SUFFIXES[dtype]} r10, [r1, #{offset}]")

    def finish_tile(
        self, asm: Routine, layer: Dense, sums: Sums, slots: tuple[int, int], top: str
    ) -> None:
        """End a tile of a dense layer, and branch to `top` unless it was the last.

        The first slot of the stack holds the output and the records' end, the second the residual.
        """
        output, residual = slots
        if layer.has_residual:
            asm.comment("Add the residual.")
            asm(f"ldr r12, [sp, #{residual}]")
            self._add_residual(asm, sums, "r12", layer.residual_stride)
            asm(f"str r12, [sp, #{residual}]")
        asm(f"ldrd r12, lr, [sp, #{output}]")
        asm.comment("Shift, clamp and store, and go on to the next channels.")
        self.store(asm, sums, "r12", layer.output_stride)
        asm(f"str r12, [sp, #{output}]", "cmp r1, lr", f"bne {top}")

    def _add_residual(self, asm: Routine, sums: Sums, register: str, stride: int) -> None:
        """Add the residual at `register` to the sums, and move it on to the next channels."""
        dtype, residual = self._fused.residual_dtype, BaseRegister(asm, register)
        for channel, totals in enumerate(sums):
            self.fetch(asm, "factor", channel)
            for pixel, total in enumerate(totals):
                place = residual.at(pixel * stride + channel * bytes_of(dtype))
                asm(f"ldr{SUFFIXES[dtype]} r11, {place}", f"mla {total}, r11, r10, {total}")
        residual.advance(len(sums) * bytes_of(dtype))

    def store(self, asm: Routine, sums: Sums, register: str, stride: int) -> None:
        """Store the codes at `register`. It moves to the next channels, r1 to the next record."""
        size, output = bytes_of(self._fused.dtype), BaseRegister(asm, register)
        for channel, totals in enumerate(sums):
            self._requantize(asm, channel, totals)
        for pixel in range(len(sums[0])):
            for channel, totals in enumerate(sums):
                place = output.at(pixel * stride + channel * size)
                asm(f"str{SIZE_SUFFIXES[size]} {totals[pixel]}, {place}")
        output.advance(len(sums) * size)
        asm.add("r1", "r1", self.fields.size)

    def _requantize(self, asm: Routine, channel: int, totals: Sequence[str]) -> None:
        fused, shift = self._fused, min(self._shift or 0, 31)
        if self._shift is None:
            self.fetch(asm, "shift", channel)
        for total in totals:
            asm.shift(total, fused.left)
            if self._shift is None:
                asm(f"asr {total}, {total}, r10")
            if fused.saturates:
                saturate = _SATURATIONS[fused.dtype].format(total)
                asm(f"{saturate}, {total}" + f", asr #{shift}" * bool(shift))
            else:
                asm.shift(total, -shift)
        for name in fused.clamps:
            self.fetch(asm, name, channel)
            beyond = "lt" if name == "low" else "gt"
            for total in totals:
                asm(f"cmp {total}, r10", f"it {beyond}", f"mov{beyond} {total}, r10")
