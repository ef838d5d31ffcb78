"""Helium's loads and stores, and its epilogue on vectors of four sums."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from hptq_tvm.ir import Array

from ...sizes import bytes_of
from ..epilogue import FusedEpilogue
from ..records import Fields
from .assembly import BaseRegister, Routine
from .linkage import Comment, Saving

_SIZE_SUFFIXES = {1: "b", 2: "h", 4: "w"}


class HeliumRoutine(Routine):
    """Widening loads and narrowing stores can take their address only from r0 to r7."""

    def load(
        self, q: str, base: BaseRegister, offset: int, dtype: str, bits: int, moving: bool = False
    ) -> None:
        """Load elements of `dtype` into lanes of `bits` bits. `moving` leaves the base there."""
        sign = "u" if dtype.startswith("u") else "s"
        address = _address(base, offset, dtype, moving)
        self(f"vldr{_SIZE_SUFFIXES[bytes_of(dtype)]}.{sign}{bits} {q}, {address}")

    def store(
        self, q: str, base: BaseRegister, offset: int, dtype: str, bits: int, moving: bool = False
    ) -> None:
        address = _address(base, offset, dtype, moving)
        self(f"vstr{_SIZE_SUFFIXES[bytes_of(dtype)]}.{bits} {q}, {address}")

    def shift(self, target: str, left: int) -> None:
        if left:
            self(f"{'vshl.i32' if left > 0 else 'vshr.s32'} {target}, {target}, #{abs(left)}")

    def _savings(self) -> list[Saving]:
        """The vector registers from q4 on belong to the caller."""
        code = " ".join(line for line in self.lines if not isinstance(line, Comment))
        last = max(int(number) for number in re.findall(r"\bq(\d)", code))
        halves, listed = tuple(f"d{n}" for n in range(8, 2 * last + 2)), f"{{d8-d{2 * last + 1}}}"
        vectors = Saving(f"vpush {listed}", f"vpop {listed}", halves)
        return [*super()._savings(), *[vectors] * bool(halves)]


def _address(base: BaseRegister, offset: int, dtype: str, moving: bool) -> str:
    """Offsets span 127 elements either way. A base moves to -124, which keeps word alignment."""
    size = bytes_of(dtype)
    return (base.move_to if moving else base.at)(offset, -124 * size, 127 * size, size)


class HeliumEpilogue:
    def __init__(self, fused: FusedEpilogue, bias: Array, tile: int, order: Array) -> None:
        """`order` lists the channels as the lanes hold them."""
        self._fused = fused
        # VSHL shifts either way, so one signed count does the work of both shifts.
        arrays = replace(fused, shift=fused.left - fused.shift).arrays(bias)
        self.fields = Fields({name: a[order] for name, a in arrays.items()}, len(bias), tile)

    def fetch(
        self, asm: HeliumRoutine, record: BaseRegister, lane: int, registers: Sequence[str]
    ) -> dict[str, str]:
        """Load the fields of four lanes. `record` counts from the fields."""
        fetched = dict(zip(self.fields.names, registers, strict=False))
        for name, register in fetched.items():
            asm.load(register, record, *self.fields.place(name, lane), 32)
        return fetched

    def add_residual(
        self,
        asm: HeliumRoutine,
        sums: str,
        residual: BaseRegister,
        offset: int,
        fetched: Mapping[str, str],
    ) -> None:
        """The fields must be in the registers from q1 on. It uses the next one."""
        skip = f"q{1 + len(fetched)}"
        asm.load(skip, residual, offset, self._fused.residual_dtype, 32)
        asm(f"vshl.s32 {skip}, {skip}, {fetched['lift']}", f"vadd.i32 {sums}, {sums}, {skip}")

    def apply(self, asm: Routine, sums: str, fetched: Mapping[str, str]) -> None:
        """Add the bias, shift and clamp. The caller adds any residual, and saturates."""
        order = {"bias": "vadd.i32", "shift": "vshl.s32", "low": "vmax.s32", "high": "vmin.s32"}
        for name, instruction in order.items():
            if name in fetched:
                asm(f"{instruction} {sums}, {sums}, {fetched[name]}")

    def narrow(self, asm: Routine, even: str, odd: str | None = None) -> None:
        """Saturate in place. The lanes of `odd` go between those of `even`."""
        dtype = self._fused.dtype
        if odd is None and not self._fused.saturates:
            return
        instruction = "vqmovun" if dtype == "uint8" else "vqmovn"
        asm(f"{instruction}b.s32 {even}, {even}")
        if odd:
            asm(f"{instruction}t.s32 {even}, {odd}")
        if bytes_of(dtype) == 1 and self._fused.saturates:
            asm(f"vqmovnb.{'u' if dtype == 'uint8' else 's'}16 {even}, {even}")
