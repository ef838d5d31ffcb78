"""The instructions of AVX2 and AVX-512."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Pointer, Value

from ..sizes import bytes_of, ceil_div
from .isa import Dot, Isa, accumulate
from .vectors import element_of, load, type_of, view, wrapping_sum

_VPDPBUSD, _VPDPWSSD = "llvm.x86.avx512.vpdpbusd.512", "llvm.x86.avx512.vpdpwssd.512"


def _vpmaddwd(total: Value, x: Value, w: Value) -> Value:
    return wrapping_sum(total, tir.intrinsic("int32x8", "llvm.x86.avx2.pmadd.wd", x, w))


class Avx2(Isa):
    name = "avx2"
    lanes = 8
    registers = 16
    load_cycles = 0.5
    latency = 1
    permute_entries = 16  # VPSHUFB reads within 128 bits.
    most_permuted = 256
    _intrinsic = "llvm.x86.avx2.{}"

    def dot(self, dtype: str) -> Dot:
        return Dot("vpmaddwd", "int16", "int16", 2, _vpmaddwd, cycles=0.6, temporaries=1)

    def saturating_dot(self, dtype: str) -> Dot | None:
        """Its `step` widens the 16-bit sums of `vpmaddubsw`, by multiplying them by ones."""
        return None if dtype == "int16" else Dot("vpmaddubsw", "uint8", "int8", 4, _vpmaddwd)

    def shuffle_bytes(self, codes: Value, order: Value) -> Value:
        return tir.intrinsic("uint8x32", "llvm.x86.avx2.pshuf.b", codes, order)

    def narrow(self, vectors: Sequence[Value], dtype: str) -> Value:
        if element_of(vectors[0]) == "int16":
            return self._in_order(self._pack(vectors, dtype), 2)
        halves = [self._pack(vectors[:2], "int16"), self._pack(vectors[2:], "int16")]
        if dtype == "int16":
            return tir.concatenate([self._in_order(half, 2) for half in halves])
        return self._in_order(self._pack(halves, dtype), 4)

    def _pack(self, pair: Sequence[Value], dtype: str) -> Value:
        name = {"int16": "packssdw", "int8": "packsswb", "uint8": "packuswb"}[dtype]
        result = type_of(dtype, self.width // bytes_of(dtype))
        return tir.intrinsic(result, self._intrinsic.format(name), *pair)

    def _in_order(self, packed: Value, sources: int) -> Value:
        """Packing works within 128-bit lanes, so it leaves its sources interleaved."""
        order = np.arange(self.lanes).reshape(-1, sources, 4 // sources).transpose(1, 0, 2)
        return view(tir.shuffle([view(packed, "int32")], order.ravel()), element_of(packed))

    def permute(self, table: Pointer, entries: int, index: Sequence[Value]) -> Value:
        result = tir.const(0, "uint8x32")
        for start in range(0, entries, 16):
            # Adding 0x70 with saturation sets the top bit, which gives zero, outside these 16.
            within = index[0] ^ tir.const(start, "uint8x32")
            within = tir.intrinsic("uint8x32", "llvm.uadd.sat", within, tir.const(0x70, "uint8x32"))
            piece = tir.concatenate([load(table, start, 16)] * 2)
            result = result | self.shuffle_bytes(piece, within)
        return result


class Vnni(Avx2):
    name = "vnni"
    lanes = 16
    registers = 32
    load_cycles = 1
    latency = 4
    l2_bytes = 384 << 10
    permute_entries = 0
    most_permuted = 0
    _intrinsic = "llvm.x86.avx512.{}.512"

    def dot(self, dtype: str) -> Dot:
        if dtype == "int16":
            return Dot("vpdpwssd", "int16", "int16", 2, partial(accumulate, _VPDPWSSD))
        return Dot("vpdpbusd", "uint8", "int8", 4, partial(accumulate, _VPDPBUSD))

    def saturating_dot(self, dtype: str) -> Dot | None:
        return None


class Vbmi(Vnni):
    """VNNI with byte permutes, which read a table several times faster than loads do."""

    name = "vbmi"
    permute_entries = 128  # VPERMI2B reads two registers.
    most_permuted = 3072

    def permute(self, table: Pointer, entries: int, index: Sequence[Value]) -> Value:
        def choose(first: int, count: int) -> Value:
            if count == 1:
                low, high = (load(table, 128 * first + at, 64) for at in (0, 64))
                name = "llvm.x86.avx512.vpermi2var.qi.512"
                return tir.let("entry", tir.intrinsic("uint8x64", name, low, index[0], high))
            level = (count - 1).bit_length() - 1
            half = 1 << level
            below, above = choose(first, half), choose(first + half, count - half)
            return tir.let("entry", tir.select(is_set(7 + level), above, below))

        def is_set(bit: int) -> Value:
            mask, zero = tir.const(1 << bit % 8, "uint8x64"), tir.const(0, "uint8x64")
            return (index[bit // 8] & mask) != zero

        return choose(0, ceil_div(entries, 128))
