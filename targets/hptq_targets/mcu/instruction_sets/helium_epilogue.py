"""Helium's loads and stores, and its epilogue on vectors of four sums."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from hptq_tvm.ir import Array

from ..epilogue import FusedEpilogue
from ..microkernels import width
from ..records import Fields
from .assembly import BaseRegister, Routine

_KINDS = {1: "b", 2: "h", 4: "w"}


class HeliumRoutine(Routine):
    """Widening loads and narrowing stores can take their address only from r0 to r7."""

    def load(
        self,
        target: str,
        pointer: BaseRegister,
        offset: int,
        dtype: str,
        bits: int,
        moving: bool = False,
    ) -> None:
        """Load elements of `dtype` into lanes of `bits` bits."""
        sign = "u" if dtype.startswith("u") else "s"
        place = _operand(pointer, offset, dtype, moving)
        self(f"vldr{_KINDS[width(dtype)]}.{sign}{bits} {target}, {place}")

    def store(
        self,
        source: str,
        pointer: BaseRegister,
        offset: int,
        dtype: str,
        bits: int,
        moving: bool = False,
    ) -> None:
        place = _operand(pointer, offset, dtype, moving)
        self(f"vstr{_KINDS[width(dtype)]}.{bits} {source}, {place}")

    def shift(self, target: str, left: int) -> None:
        if left:
            self(f"{'vshl.i32' if left > 0 else 'vshr.s32'} {target}, {target}, #{abs(left)}")

    def _saved_vectors(self) -> str | None:
        """Those from q4 on belong to the caller."""
        last = max(int(number) for number in re.findall(r"\bq(\d)", " ".join(self.lines)))
        return f"{{d8-d{2 * last + 1}}}" if last >= 4 else None

    def _entry(self) -> list[str]:
        saved = self._saved_vectors()
        return [*super()._entry(), *[f"vpush {saved}"] * bool(saved)]

    def _exit(self) -> list[str]:
        saved = self._saved_vectors()
        return [*[f"vpop {saved}"] * bool(saved), *super()._exit()]


def _operand(pointer: BaseRegister, offset: int, dtype: str, moving: bool) -> str:
    size = width(dtype)
    return (pointer.move_to if moving else pointer.at)(offset, -124 * size, 127 * size, size)


class HeliumEpilogue:
    def __init__(self, fused: FusedEpilogue, bias: Array, tile: int, order: Array) -> None:
        """`order` lists the channels as the lanes hold them."""
        self._fused = fused
        arrays = {"bias": bias, **fused.clamps}
        if (fused.shift != fused.left).any():
            arrays["shift"] = fused.left - fused.shift
        if fused.residual_shift is not None:
            arrays["lift"] = fused.residual_shift
        self.fields = Fields({name: a[order] for name, a in arrays.items()}, len(bias), tile)

    def fetch(
        self, asm: HeliumRoutine, record: BaseRegister, lane: int, registers: Sequence[str]
    ) -> dict[str, str]:
        """Load the fields of four lanes. `record` counts from the fields."""
        fetched = dict(zip(self.fields.names(), registers, strict=False))
        for name, register in fetched.items():
            asm.load(register, record, *self.fields.place(name, lane), 32)
        return fetched

    def apply(self, asm: Routine, sums: str, fetched: Mapping[str, str]) -> None:
        """All but the residual and the saturation."""
        steps = {"bias": "vadd.i32", "shift": "vshl.s32", "low": "vmax.s32", "high": "vmin.s32"}
        for name, instruction in steps.items():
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
        if width(dtype) == 1 and self._fused.saturates:
            asm(f"vqmovnb.{'u' if dtype == 'uint8' else 's'}16 {even}, {even}")
