"""The product of a matrix and one pixel of 16-bit inputs, with one load for 16 weights.

A load that widens weights takes only eight. So the input is staged as bytes, in blocks of 16 low
bytes less 128 and then their 16 high bytes. Each channel has a sum for either kind, and the bias
makes up for the 128.

All eight even registers hold sums. r1 walks the records, r3 the output, r5 the residual and r9 the
input. r7 and r11 count the trips of the loops.
"""

from dataclasses import replace

import numpy as np

from hptq_tvm.backend import tir
from hptq_tvm.backend.tir import Pointer, Value

from ...sizes import bytes_of, ceil_div
from ..microkernels import Dense, Microkernel, PatchLayout
from ..records import Records, as_words
from .assembly import BaseRegister, counted, dense_signature, peel, register_list
from .helium_dense import CHANNELS, VECTOR
from .helium_epilogue import HeliumEpilogue, HeliumRoutine

_LOW_SUMS, _HIGH_SUMS = ("r0", "r2", "r4", "r6"), ("r8", "r10", "r12", "lr")
_BLOCK = 2 * VECTOR
_MOST_UNROLLED = 16  # This is about 900 bytes.
_BLOCKS_A_TRIP = 4  # In staging, this trades code size against the loop's overhead.
# With fewer channels, staging costs what it saves. With fewer inputs, adding the two sums does.
_FEWEST_CHANNELS, _LEAST_DEPTH = 24, 57

_SPLIT = """\
/* Stores 8 low bytes less 128, and their high bytes 16 places later. Both pointers move on. */
#define hptq_split_vector(target, source) \\
  __asm__ volatile("vldrh.16 q0, [%1], #16\\n veor q0, q0, %q2\\n vstrb.16 q0, [%0], #8\\n" \\
                   "vshr.u16 q0, q0, #8\\n vstrb.16 q0, [%0, #8]" \\
                   : "+l"(target), "+r"(source) : "w"(vdupq_n_u16(128)) : "q0", "memory")"""


def suits(layer: Dense) -> bool:
    is_large = len(layer.weight) >= _FEWEST_CHANNELS and layer.depth >= _LEAST_DEPTH
    return layer.dtype == "int16" and layer.tile.pixels == (1,) and is_large


def _stage(staged: Pointer, lane: Value, offset: Value, source: Pointer, size: int) -> None:
    to, origin = tir.cursor("to", staged + offset), tir.cursor("origin", source)

    def split(vectors: int) -> None:
        for number in range(vectors):
            tir.do(tir.call("void", "hptq_split_vector", to, origin))
            to.advance(VECTOR * (number % 2))

    trips, rest = divmod(ceil_div(size, VECTOR), 2 * _BLOCKS_A_TRIP)
    with tir.repeat(trips):
        split(2 * _BLOCKS_A_TRIP)
    split(rest)


class HeliumVector:
    def __init__(self, layer: Dense) -> None:
        self._layer, weight = layer, layer.padded_weight(VECTOR)
        self._blocks = weight.shape[1] // VECTOR
        bias = as_words(layer.fused.bias + 128 * weight.sum(axis=1, dtype=np.int64))
        self._epilogue = HeliumEpilogue(layer.fused, bias, CHANNELS, np.arange(len(bias)))
        vectors = weight.reshape(-1, CHANNELS, self._blocks, VECTOR).swapaxes(1, 2)
        self.records = Records.of(vectors, self._epilogue.fields)

    def microkernel(self, pixels: int) -> Microkernel:
        layer, asm = self._layer, HeliumRoutine()
        head, unroll, trips = peel(self._blocks, _MOST_UNROLLED)
        # The products need q0 to q3. The epilogue needs q0, one a field and one for a residual.
        # The other vector registers keep the first inputs from tile to tile.
        busy = max(4, 1 + len(self._epilogue.fields.names) + layer.has_residual)
        kept = [f"q{number}" for number in range(busy, 8)][: 2 * head]
        asm(*["mov r5, r3"] * layer.has_residual, "mov r3, r2", "mov r9, r0")
        for register in kept:
            asm(f"vldrb.8 {register}, [r9], #{VECTOR}")
        asm.comment("For each four channels: r1 walks the weights, r9 the low and high bytes.")
        with counted(asm, "r7", layer.channels // CHANNELS):
            for block in range(head):
                self._multiply(asm, kept[2 * block : 2 * block + 2], is_first=block == 0)
            if trips:
                with counted(asm, "r11", trips):
                    for _ in range(unroll):
                        self._multiply(asm, [], is_first=False)
            asm.add("r9", "r9", len(kept) * VECTOR - self._blocks * _BLOCK)
            self._store(asm)
        staging = PatchLayout(self._blocks * _BLOCK, _stage, granule=_BLOCK)
        routine = asm.microkernel("vector_helium", *dense_signature(layer, pixels), staging)
        return replace(routine, prelude=(_SPLIT, *routine.prelude))

    def _multiply(self, asm: HeliumRoutine, kept: list[str], *, is_first: bool) -> None:
        """Multiply a block. `kept` holds its low bytes, or both kinds, or neither."""
        inputs = [*kept, *("q2", "q3")[len(kept) :]]
        for channel, totals in enumerate(zip(_LOW_SUMS, _HIGH_SUMS, strict=True)):
            weights = f"q{channel % 2}"
            asm(f"vldrb.8 {weights}, [r1], #{VECTOR}")
            for total, x in zip(totals, inputs, strict=True):
                if channel == 0 and x not in kept:
                    asm(f"vldrb.8 {x}, [r9], #{VECTOR}")
                asm(f"vmladav{'' if is_first else 'a'}.s8 {total}, {x}, {weights}")

    def _store(self, asm: HeliumRoutine) -> None:
        fused, epilogue, buffer = self._layer.fused, self._epilogue, asm.slot(VECTOR)
        record, output, residual = (BaseRegister(asm, register) for register in ("r1", "r3", "r5"))
        asm.comment("Join the sums of the two bytes. Add the bias, shift, clamp and store at r3.")
        for low, high in zip(_LOW_SUMS, _HIGH_SUMS, strict=True):
            asm(f"add {low}, {low}, {high}, lsl #8")
        asm(f"stm sp, {register_list(_LOW_SUMS)}")
        fetched = epilogue.fetch(asm, record, 0, [f"q{number}" for number in range(1, 7)])
        asm(f"vldrw.u32 q0, [sp, #{buffer}]")
        if self._layer.has_residual:
            epilogue.add_residual(asm, "q0", residual, 0, fetched)
            residual.advance(CHANNELS * bytes_of(fused.residual_dtype))
        epilogue.apply(asm, "q0", fetched)
        epilogue.narrow(asm, "q0")
        asm.store("q0", output, 0, fused.dtype, 32)
        output.advance(CHANNELS * bytes_of(fused.dtype))
        record.advance(epilogue.fields.size)
