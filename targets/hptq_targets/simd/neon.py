"""The instructions of NEON, and of its dot-product and matrix extensions."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Pointer, Value

from .isa import Dot, Isa, accumulate
from .vectors import element_of, load, wrapping_sum

# In a smaller layer, staging two planes and adding their sums cost about what they save.
_FEWEST_CHANNELS, _LEAST_DEPTH = 8, 16


def _widening(name: str, total: Value, x: Value, w: Value) -> Value:
    return wrapping_sum(total, tir.intrinsic("int32x4", name, w, x))


def _sdot(total: Value, x: Value, w: Value) -> Value:
    return tir.intrinsic("int32x4", "llvm.aarch64.neon.sdot", total, w, x)


class Armv7(Isa):
    name = "armv7"
    lanes = 4
    registers = 14  # Two of the 16 stay free, as LLVM loads the weights of a whole trip at once
    load_cycles = 1.0
    exposed = 0.75
    address_cycles = 0.5
    _multiply = "llvm.arm.neon.vmulls"
    _to_signed = "llvm.arm.neon.vqmovns"
    _to_unsigned = "llvm.arm.neon.vqmovnsu"

    def dot(self, dtype: str) -> Dot:
        return Dot(
            "vmlal", "int16", "int16", 1, partial(_widening, self._multiply), groups_a_load=4
        )

    def narrow(self, vectors: Sequence[Value], dtype: str) -> Value:
        if element_of(vectors[0]) == "int32":
            quarters = [tir.intrinsic("int16x4", self._to_signed, vector) for vector in vectors]
            if dtype == "int16":
                return tir.concatenate(quarters)
            vectors = [tir.concatenate(quarters[:2]), tir.concatenate(quarters[2:])]
        name = self._to_signed if dtype == "int8" else self._to_unsigned
        return tir.concatenate([tir.intrinsic(f"{dtype}x8", name, vector) for vector in vectors])


class Neon(Armv7):
    """AArch64."""

    name = "neon"
    registers = 32
    permute_entries = 64  # TBX reads four registers.
    most_permuted = 512
    _multiply = "llvm.aarch64.neon.smull"
    _to_signed = "llvm.aarch64.neon.sqxtn"
    _to_unsigned = "llvm.aarch64.neon.sqxtun"

    def dot(self, dtype: str) -> Dot:
        step = partial(_widening, self._multiply)
        return Dot("smlal", "int16", "int16", 1, step, temporaries=1, groups_a_load=8)

    def permute(self, table: Pointer, entries: int, index: Sequence[Value]) -> Value:
        pages = []
        for page in range(0, entries, 256):
            found = tir.const(0, "uint8x16")
            for start in range(0, min(entries - page, 256), 64):
                pieces = [load(table, page + start + at, 16) for at in range(0, 64, 16)]
                within = index[0] ^ tir.const(start, "uint8x16")
                found = tir.intrinsic("uint8x16", "llvm.aarch64.neon.tbx4", found, *pieces, within)
            pages.append(found)
        if len(pages) == 1:
            return pages[0]
        return tir.select(index[1] == tir.const(0, "uint8x16"), *pages)


class DotProduct(Neon):
    name = "dotprod"
    load_cycles = 0.5
    latency = 2
    exposed = 0.25
    l1_bytes = 48 << 10

    def dot(self, dtype: str) -> Dot:
        if dtype == "int16":
            return super().dot(dtype)
        return Dot("sdot", "int8", "int8", 4, _sdot, cycles=0.5, temporaries=1, groups_a_load=4)

    def dense_dots(self, dtype: str, weight_shape: tuple[int, ...]) -> list[Dot]:
        """Two dot products of bytes do the work of four SMLALs, and need no wider weights."""
        channels, depth = weight_shape[0], math.prod(weight_shape[1:])
        dots, on_bytes = [self.dot(dtype)], self.dot("int8")
        if dtype == "int16" and channels >= _FEWEST_CHANNELS and depth >= _LEAST_DEPTH:
            dots.append(replace(on_bytes, name=f"{on_bytes.name}_planes", planes=2))
        return dots


class I8mm(DotProduct):
    name = "i8mm"

    def lanewise_dot(self, dtype: str) -> Dot:
        return super().dot(dtype)

    def dot(self, dtype: str) -> Dot:
        if dtype == "int16":
            return super().dot(dtype)
        name = "smmla" if dtype == "int8" else "usmmla"
        step = partial(accumulate, f"llvm.aarch64.neon.{name}")
        return Dot(name, dtype, "int8", 8, step, 0.5, temporaries=2, groups_a_load=2, pairs=True)
